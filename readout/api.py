"""``analyse`` and ``run``, and the checks that come before any flow."""

import os
import shlex
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from readout.engine.audit.log import Log
from readout.engine.audit.private_files import check_vacant
from readout.engine.audit.request import (
    FORMATS,
    Inputs,
    Occasion,
    parse_formats,
    read_inputs,
    study_folder,
)
from readout.engine.audit.run import Run, logged_attempt
from readout.engine.data.sources import validation_step
from readout.engine.errors import InputError
from readout.engine.plan.plan import Plan
from readout.engine.plan.toml_file import PlanError, dump_plan, load_plan
from readout.engine.programme import Programme, draw_up, read_and_draw_up
from readout.engine.report.pdf import require_pango
from readout.engine.results import Results
from readout.engine.steps import InMemory
from readout.flows.launch import Launch, Launcher, launcher

__all__ = ["Run", "analyse", "run"]

OUTPUTS = Path("outputs")

PathLike = str | os.PathLike[str]


def analyse(plan: PathLike | Plan, data: pd.DataFrame | None = None) -> Results:
    """Run a plan's analyses in memory, without Prefect, the cache or any file written.

    ``data`` takes the place of the plan's ``[data] path``. Raises ``InputError`` for a fault in
    plan or data, and ``AnalysisError`` if an analysis has no trustworthy result.
    """
    if data is not None and not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
    if not isinstance(plan, Plan):
        try:
            plan = load_plan(plan)
        except PlanError as error:
            raise _with_data_faults(error, data) from None
    return read_and_draw_up(plan, data).carry_out(InMemory())


def run(
    plan: PathLike | Plan,
    out: PathLike | None = None,
    *,
    formats: str | Sequence[str] = FORMATS,
    cache: bool = True,
    reason: str | None = None,
    server: str | None = None,
    dask: str | None = None,
) -> Run:
    """Run the readout as a Prefect flow, into ``out`` or a new folder under ``outputs``.

    The keywords are the options of ``readout run``.
    """
    chosen = parse_formats(formats if isinstance(formats, str) else list(formats))
    launch = Launch(
        Occasion(f"readout.run in {shlex.quote(sys.argv[0] or 'python')}", reason),
        server=server,
        dask=dask,
    )
    folder = None if out is None else Path(out).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(plan, Plan):
            path = Path(scratch, "plan.toml")
            path.write_text(dump_plan(plan), encoding="utf-8")
        else:
            path = Path(plan).absolute()
        preflight(path, folder, chosen, launch.occasion)
        with launcher(launch) as flows:
            return start_readout(flows, path, folder, chosen, cache)


def check(path: Path) -> tuple[Inputs, Programme]:
    """Read and validate a plan file and its data; an InputError lists every fault."""
    try:
        inputs = read_inputs(path)
    except PlanError as error:
        raise _with_data_faults(error, None) from None
    return inputs, draw_up(inputs.plan, InMemory()(validation_step(inputs.plan, inputs.sources)))


def check_destination(out: Path | None, formats: tuple[str, ...]) -> None:
    """Refuse, before any computing, a folder that is taken or a PDF that cannot be made."""
    if out:
        check_vacant(out)
    if "pdf" in formats:
        require_pango()


def preflight(path: Path, out: Path | None, formats: tuple[str, ...], occasion: Occasion) -> None:
    """Find what would stop a run before Prefect is started, and log it as a failed run."""
    check_destination(out, formats)
    try:
        check(path)
    except InputError:
        study = None
        with suppress(InputError):
            study = load_plan(path).study.id
        if study is None:
            raise
        with logged_attempt(
            Log(out.parent if out else study_folder(OUTPUTS, study)), path, occasion
        ):
            raise


def start_readout(
    flows: Launcher, path: Path, out: Path | None, formats: tuple[str, ...], cache: bool
) -> Run:
    """Call the flow."""
    found: Run = flows.call(
        "readout:readout_flow",
        plan=str(path),
        out=out and str(out),
        outputs=str(OUTPUTS.absolute()),
        formats=list(formats),
        cache=cache,
    )
    return found


def _with_data_faults(error: PlanError, data: pd.DataFrame | None) -> InputError:
    """The plan's faults, and those that its sound part finds in the data."""
    try:
        if error.sound_part:
            read_and_draw_up(error.sound_part, data)
    except InputError as more:
        return InputError(*error.problems, *more.problems)
    return InputError(*error.problems)
