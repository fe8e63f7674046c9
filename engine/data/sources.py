"""The plan's input files, read once so that what is hashed is what is analysed."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from readout.engine.data.delimited import read_delimited
from readout.engine.data.table import from_frame
from readout.engine.data.trial import Trial
from readout.engine.data.validation import build_trial
from readout.engine.errors import InputError, Problems
from readout.engine.plan.plan import Data, Events, Plan
from readout.engine.steps import Step
from readout.engine.text_files import read_bytes


@dataclass(frozen=True)
class Source:
    """A file's name and content."""

    name: str
    content: bytes

    @property
    def sha256(self) -> str:
        """The hash that identifies the content in the report and the manifest."""
        return hashlib.sha256(self.content).hexdigest()


def read_sources(plan: Plan, *, outcomes: bool = True) -> dict[str, Source]:
    """The ``data`` file, unless ``outcomes`` is false, and the ``event`` file if there is one."""
    problems = Problems()
    if outcomes and plan.data.path is None:
        problems.add("[data] path: this is required unless a DataFrame is given; add it.")
    paths = {
        "data": plan.data.path if outcomes else None,
        "event": plan.events.path if plan.events else None,
    }
    sources = {}
    for kind, path in paths.items():
        if path is not None:
            with problems.gathering():
                sources[kind] = Source(path.name, read_bytes(path, kind))
    problems.stop_if_any()
    return sources


def validation_step(
    plan: Plan, sources: dict[str, Source], frame: pd.DataFrame | None = None
) -> Step[Trial]:
    """The step that gives the trial. It depends on the files' content, not on their folder."""
    if frame is not None and not isinstance(frame, pd.DataFrame):
        raise InputError(f"data must be a pandas DataFrame, not {type(frame).__name__}.")
    return Step(
        "validate data",
        _validate,
        outcomes=sources["data"] if frame is None else frame,
        data=plan.data.model_copy(update={"path": None}),
        covariate_names=tuple(sorted(plan.covariate_names())),
        event_file=sources.get("event"),
        events=plan.events.model_copy(update={"path": Path()}) if plan.events else None,
    )


def _validate(
    outcomes: Source | pd.DataFrame,
    data: Data,
    covariate_names: tuple[str, ...],
    event_file: Source | None,
    events: Events | None,
) -> Trial:
    if isinstance(outcomes, Source):
        table = read_delimited(outcomes.content, outcomes.name, data.subject)
    else:
        table = from_frame(outcomes)
    if not table.rows:
        raise InputError(f"{table.name} has no rows of data under a header. Check the export.")
    event_table = None
    if event_file:
        event_table = read_delimited(event_file.content, event_file.name, data.subject)
    return build_trial(table, data, covariate_names, event_table, events)
