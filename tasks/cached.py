"""The Prefect task that runs a step, or finds its result in the cache.

Results stay in Readout's own store. Prefect's would unpickle whatever a record asks for and has
no checksum, so Prefect gets only a receipt, and the state ``Cached`` on a hit.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.states import Completed

from readout.engine.audit.environment import installation
from readout.engine.audit.store import Store
from readout.engine.errors import ReadoutError
from readout.engine.steps import Step

Result = TypeVar("Result")


class Withheld(Exception):
    """Carries an ``error`` through Prefect, which stores messages; this one names no subject."""

    error: Exception


def discreetly(work: Callable[[], Result]) -> Result:
    """Do the work, and let Prefect see only the type of any error."""
    try:
        return work()
    except Exception as error:
        withheld = Withheld(
            f"{type(error).__name__}. Readout's own output and audit log have the details."
        )
        withheld.error = error
    raise withheld  # Outside the handler, so that the error is not chained to it.


class Job:
    """A step with its key, and the keys of its ``upstream`` arguments.

    It is no dataclass, so that Prefect does not walk through the data inside it.
    """

    def __init__(
        self, step: Step[Any], key: str, upstream: dict[str, str], store: Store, refresh: bool
    ) -> None:
        own = {name: value for name, value in step.arguments.items() if name not in upstream}
        self.step = Step(step.name, step.function, **own)
        self.key, self.upstream, self.store, self.refresh = key, upstream, store, refresh
        self.installation = installation()


@dataclass(frozen=True)
class Receipt:
    """Says that a step's result is in the store."""

    seconds: float
    cached: bool


@task(name="step", persist_result=False, cache_policy=NO_CACHE, log_prints=False, retries=0)
def run_step(job: Job) -> State[Any]:
    """Make sure that the store holds the step's result."""
    started = time.perf_counter()
    cached = discreetly(lambda: _ensure(job))
    return Completed(
        name="Cached" if cached else "Completed",
        data=Receipt(time.perf_counter() - started, cached),
    )


def _ensure(job: Job) -> bool:
    if not job.refresh and job.store.holds(job.key):
        return True
    if installation() != job.installation:
        raise ReadoutError(
            "A worker has another version of Readout or of a library. Install the same on all."
        )
    earlier = {name: job.store.get(key) for name, key in job.upstream.items()}
    job.store.put(job.key, job.step.compute(job.step.arguments | earlier))
    return False
