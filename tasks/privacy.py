"""Keep error messages from Prefect, which stores them: they can name subjects and values."""

from collections.abc import Iterator
from contextlib import contextmanager

from readout.engine.errors import AnalysisError, InputError, ReadoutError, original_of

_KINDS = {
    InputError: "The data do not suit the plan; `readout check` lists the faults.",
    AnalysisError: "An analysis has no trustworthy result.",
}


@contextmanager
def withholding_details(where: str = "The run's audit log") -> Iterator[None]:
    """An error leaves the block as one of its kind that holds it as ``original``."""
    try:
        yield
    except Exception as raised:
        error = original_of(raised)
        assert isinstance(error, Exception)
        kind = next((kind for kind in _KINDS if isinstance(error, kind)), ReadoutError)
        what = _KINDS.get(kind, f"Readout stopped with {type(error).__name__}.")
        withheld = kind(f"{what} {where} has the details, which can name subjects.")
        withheld.original = error
        raise withheld from None
