"""``verify``, ``rerun``, ``diff`` and ``cache``."""

from pathlib import Path

from readout import api
from readout.commands import terminal
from readout.commands.terminal import say, say_all
from readout.engine.audit.comparison import TOLERANCE, Comparison, compare_runs, intact_manifest
from readout.engine.audit.log import Log
from readout.engine.audit.manifest import read_manifest
from readout.engine.audit.request import parse_formats, recorded_inputs
from readout.engine.audit.run import Run, logged_attempt
from readout.engine.audit.store import Store
from readout.engine.audit.verification import verify_run
from readout.engine.errors import InputError, ReadoutError, counted
from readout.flows.launch import launcher

_VERDICTS = {
    "identical": "The results are identical, byte for byte.",
    "equal": (
        f"The results are equal within {TOLERANCE:g} of each number's size plus its standard error."
    ),
    "different": "The results are different.",
}


def verify(folder: Path) -> None:
    """Fail, naming each fault, unless all is as it was written."""
    found = verify_run(folder)
    for note in found.notes:
        say(note)
    if found.faults:
        raise ReadoutError("\n- ".join([f"{folder} fails verification:", *found.faults]))
    say(f"{folder} is as it was written.", "bold green")


def rerun(
    folder: Path,
    data: list[Path],
    out: Path | None,
    formats: str | None,
    reason: str | None,
    server: str | None,
    dask: str | None,
) -> None:
    """Fail if the results differ by more than the tolerance."""
    folder, out = folder.resolve(), out and out.resolve()
    chosen = parse_formats(read_manifest(folder).formats if formats is None else formats)
    api.check_destination(out, chosen)
    with terminal.launch_from_terminal(reason, server, dask) as launch:
        intact_manifest(folder)
        try:
            recorded_inputs(folder, tuple(data))
        except InputError:
            with logged_attempt(Log((out or folder).parent), folder / "plan.toml", launch.occasion):
                raise
        with launcher(launch) as flows:
            places = [str(place.absolute()) for place in data]
            new: Run = flows.call(
                "readout:rerun_flow",
                run=str(folder),
                data=places,
                out=out and str(out),
                formats=list(chosen),
            )
    comparison = compare_runs(folder, new.folder)
    say(f"\nRerun: {new.folder}")
    _show(comparison)
    if comparison.verdict == "different":
        raise ReadoutError("The rerun does not reproduce the run.")


def diff(first: Path, second: Path) -> None:
    """Differences are no failure."""
    comparison = compare_runs(first, second)
    for title, lines in (("Plan", comparison.plan), ("Data", comparison.data)):
        say_all(title, lines or ["no change"])
    _show(comparison)


def cache(clear: bool) -> None:
    """Run folders do not depend on the cache, so clearing it loses only time."""
    store = Store.default()
    entries = store.entries()
    size = sum(path.stat().st_size for path in entries)
    if clear:
        for path in entries:
            path.unlink(missing_ok=True)
    say(
        f"{'Removed' if clear else 'The cache holds'} {counted(len(entries), 'result')}, "
        f"{size / 1e6:.1f} MB, in {store.folder}"
    )


def _show(comparison: Comparison) -> None:
    say_all("Versions", comparison.versions)
    say_all("Results", comparison.results)
    say_all("CONCLUSION CHANGED", comparison.conclusions, "bold red")
    say(
        f"\n{_VERDICTS[comparison.verdict]}"
        + " No conclusion changed."
        * (comparison.verdict == "different" and not comparison.conclusions),
        "bold",
    )
