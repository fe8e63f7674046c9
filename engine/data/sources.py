"""The plan's input files, read once so that what is hashed is what is analysed."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from readout.engine.data.readers.detect import Reading, read_table
from readout.engine.data.table import Table, from_frame, position
from readout.engine.data.trial import Trial
from readout.engine.data.validation import Needs, build_trial
from readout.engine.errors import InputError, Problems
from readout.engine.plan.data import Data, Events
from readout.engine.plan.plan import Plan
from readout.engine.plan.toml_file import without_paths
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


def data_paths(plan: Plan) -> dict[str, Path]:
    """The ``data``, ``subjects`` and ``event`` files that the plan names."""
    paths = {
        "data": plan.data.path,
        "subjects": plan.data.subjects,
        "event": plan.events and plan.events.path,
    }
    return {kind: path for kind, path in paths.items() if path}


def read_sources(paths: Mapping[str, Path]) -> dict[str, Source]:
    """The files' contents, by their kind."""
    problems = Problems()
    sources = {}
    for kind, path in paths.items():
        with problems.gathering():
            sources[kind] = Source(path.name, read_bytes(path, kind))
    problems.stop_if_any()
    return sources


def validation_step(
    plan: Plan, sources: Mapping[str, Source], frame: pd.DataFrame | None = None
) -> Step[Trial]:
    """The step that gives the trial. It depends on the files' content, not on their folder."""
    files: dict[str, Source | pd.DataFrame] = {
        k: sources[k] for k in data_paths(plan) if k in sources
    }
    if frame is not None:
        files["data"] = frame
    if "data" not in files:
        raise InputError("[data] path: this is required unless a DataFrame is given; add it.")
    bare = without_paths(plan)
    named, modelled = plan.covariate_names(), plan.modelled_names()
    visit = plan.study.visit
    if visit and position(visit, list(plan.data.averages)) is not None:
        visit = ""  # The file's own rows for the average, if any, are derived ones.
    needs = Needs(
        covariates=tuple(sorted(named)),
        strata=tuple(sorted(set(named) - set(modelled))),
        baseline=plan.uses_baseline(),
        primary_visit=visit,
        groupings=plan.grouping_names(),
        composite=tuple(sorted({reason for a in plan.analysis for reason in a.composite})),
    )
    return Step(
        "validate data", _validate, files=files, data=bare.data, needs=needs, events=bare.events
    )


def read_tables(
    files: Mapping[str, Source | pd.DataFrame], data: Data, events: Events | None
) -> dict[str, Table]:
    """Each file's table."""
    sheets = {"data": data.sheet, "event": events.sheet if events else None}
    problems = Problems()
    tables = {}
    for kind, file in files.items():
        with problems.gathering():
            if isinstance(file, Source):
                tables[kind] = read_table(
                    file.content,
                    file.name,
                    Reading((data.subject,), data.encoding, sheets.get(kind)),
                )
            else:
                tables[kind] = from_frame(file)
    problems.stop_if_any()
    return tables


def _validate(
    files: dict[str, Source | pd.DataFrame],
    data: Data,
    needs: Needs,
    events: Events | None,
) -> Trial:
    return build_trial(read_tables(files, data, events), data, needs, events)
