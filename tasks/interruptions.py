"""Keep an interruption one, whatever Prefect makes of it."""

from collections.abc import Iterator
from contextlib import contextmanager

from prefect.exceptions import TerminationSignal


@contextmanager
def keeping_interruptions() -> Iterator[None]:
    """A signal that comes while Prefect sets a task up makes it fail with an error of its own."""
    try:
        yield
    except Exception as error:
        earlier = error.__context__
        while earlier and not isinstance(earlier, KeyboardInterrupt | TerminationSignal):
            earlier = earlier.__context__
        if earlier:
            raise earlier from None
        raise
