"""Run the engine's steps as Prefect tasks: in turn here, or side by side on Dask."""

from collections.abc import Iterable
from typing import Any, TypeVar

from prefect.futures import PrefectFuture

from readout.engine.audit.manifest import TaskRecord
from readout.engine.audit.store import Store
from readout.engine.steps import Step
from readout.flows.progress import Progress
from readout.tasks.cached import Job, Receipt, Withheld, run_step
from readout.tasks.keys import Keys

Result = TypeVar("Result")


class TaskExecutor:
    """Steps with the same key are one task. Every result is read back from the store."""

    def __init__(self, seed: int, cache: bool, parallel: bool, progress: Progress) -> None:
        self._keys, self._store = Keys(seed), Store.default()
        self._cache, self._parallel, self._progress = cache, parallel, progress
        self._futures: dict[str, PrefectFuture[Any]] = {}
        self._ended: dict[str, TaskRecord | Exception] = {}

    def __call__(self, step: Step[Result], /) -> Result:
        """The result of ``step``."""
        self._finish(step)
        result: Result = self._store.get(self._keys.of(step))
        return result

    def expect(self, steps: Iterable[Step[Any]], /) -> None:
        """On a cluster, start all these steps now."""
        for step in steps if self._parallel else ():
            self._submit(step)

    def records(self) -> list[TaskRecord]:
        """The steps that have succeeded."""
        return [record for record in self._ended.values() if isinstance(record, TaskRecord)]

    def _job(self, step: Step[Any]) -> Job:
        upstream = {name: self._keys.of(earlier) for name, earlier in step.upstream.items()}
        return Job(step, self._keys.of(step), upstream, self._store, refresh=not self._cache)

    def _submit(self, step: Step[Any]) -> PrefectFuture[Any]:
        key = self._keys.of(step)
        if key not in self._futures:
            earlier = [
                self._submit(s)
                for s in step.upstream.values()
                if self._keys.of(s) not in self._ended
            ]
            self._futures[key] = _named(step).submit(self._job(step), wait_for=earlier)
        return self._futures[key]

    def _final_state(self, key: str, step: Step[Any]) -> Any:
        if key not in self._futures:
            return _named(step)(self._job(step), return_state=True)
        self._futures[key].wait()
        return self._futures[key].state

    def _finish(self, step: Step[Any]) -> None:
        key = self._keys.of(step)
        if key not in self._ended:
            for earlier in step.upstream.values():
                self._finish(earlier)
            self._progress.started(step.name)
            try:
                receipt: Receipt = self._final_state(key, step).result()
                self._ended[key] = record = TaskRecord(
                    name=step.name,
                    key=key,
                    seconds=round(receipt.seconds, 3),
                    cached=receipt.cached,
                )
                self._progress.finished(record)
            except Withheld as withheld:
                self._ended[key] = withheld.error
                self._progress.failed(step.name)
        if isinstance(ended := self._ended[key], Exception):
            raise ended


def _named(step: Step[Any]) -> Any:
    return run_step.with_options(task_run_name=step.name.replace("{", "(").replace("}", ")"))
