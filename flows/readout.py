"""The readout and its rerun, as flows. Their parameters are paths and settings, never data."""

from pathlib import Path

from prefect import flow

from readout.engine.audit.request import Inputs, read_inputs, recorded_inputs, study_folder
from readout.engine.audit.run import Run, conduct
from readout.flows.executor import TaskExecutor
from readout.flows.launch import Launch, current_launch
from readout.tasks.cached import discreetly


@flow(name="readout", persist_result=False, log_prints=False, retries=0)
def readout_flow(plan: str, out: str | None, outputs: str, formats: list[str], cache: bool) -> Run:
    """Validate the data, run every analysis, and write the run to ``out`` or under ``outputs``."""

    def work() -> Run:
        inputs = read_inputs(Path(plan))
        place = Path(out) if out else study_folder(Path(outputs), inputs.plan.study.id)
        return run_inputs(inputs, place, bool(out), tuple(formats), cache, current_launch())

    return discreetly(work)


@flow(name="rerun", persist_result=False, log_prints=False, retries=0)
def rerun_flow(run: str, data: list[str], out: str | None, formats: list[str]) -> Run:
    """Repeat a run from its recorded inputs, without the cache, into a new folder beside it."""

    def work() -> Run:
        inputs = recorded_inputs(Path(run), tuple(map(Path, data)))
        return run_inputs(
            inputs,
            Path(out) if out else Path(run).parent,
            bool(out),
            tuple(formats),
            False,
            current_launch(),
        )

    return discreetly(work)


def run_inputs(
    inputs: Inputs, place: Path, exact: bool, formats: tuple[str, ...], cache: bool, launch: Launch
) -> Run:
    """Conduct the run with each step as a task of the flow that is running."""
    execute = TaskExecutor(inputs.plan.study.seed, cache, bool(launch.dask), launch.progress)
    return conduct(inputs, place, exact, formats, launch.occasion, execute)
