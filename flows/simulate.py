"""The simulation study, as a flow whose chunks of trials are cached tasks."""

from pathlib import Path

from prefect import flow

from readout.engine.audit.request import read_inputs
from readout.engine.data.sources import validation_step
from readout.engine.simulation.own_trial import own_trial_studies
from readout.engine.simulation.performance import Performance
from readout.engine.simulation.scenarios import SCENARIOS
from readout.engine.simulation.study import simulate
from readout.flows.executor import TaskExecutor
from readout.flows.launch import current_launch
from readout.tasks.cached import discreetly


@flow(name="simulate", persist_result=False, log_prints=False, retries=0)
def simulate_flow(what: str, trials: int, seed: int, cache: bool) -> tuple[Performance, ...]:
    """Simulate a named scenario, or trials like that of the plan at the path ``what``."""

    def work() -> tuple[Performance, ...]:
        launch = current_launch()
        execute = TaskExecutor(seed, cache, bool(launch.dask), launch.progress)
        if what in SCENARIOS:
            return simulate([SCENARIOS[what]], trials, seed, execute)
        inputs = read_inputs(Path(what))
        trial = execute(validation_step(inputs.plan, inputs.sources))
        return simulate(own_trial_studies(inputs.plan, trial, execute), trials, seed, execute)

    return discreetly(work)
