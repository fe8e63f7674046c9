"""Compare two runs: their numbers, and what differs in plan, data and installation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from readout.engine.audit.manifest import Conclusion, Manifest, read_manifest
from readout.engine.audit.verification import sha256_of
from readout.engine.data.sources import Source, validation_step
from readout.engine.data.trial import Trial
from readout.engine.errors import InputError, ReadoutError, counted, listed
from readout.engine.plan.toml_file import parse_plan, parse_toml
from readout.engine.steps import InMemory

# Relative to a number's size plus its standard error. Fits converge to about this.
TOLERANCE = 1e-6

# The labels as stored runs have them, whatever a later release writes.
_TABLES = {
    "results.csv": ["analysis", "parameter", "arm", "visit", "at"],
    "subgroups.csv": ["analysis", "parameter", "arm", "visit", "at", "subgroup", "level"],
    "tipping.csv": [
        "tipping",
        "analysis",
        "parameter",
        "arm",
        "visit",
        "vary",
        "value",
        "control_delta",
    ],
}
_SIGNIFICANCE = {
    None: "not tested",
    0: "not significant",
    -1: "significantly lower",
    1: "significantly higher",
}


@dataclass(frozen=True)
class Comparison:
    """The ``verdict`` on the numbers, and each kind of change in words."""

    verdict: Literal["identical", "equal", "different"]
    results: tuple[str, ...]
    conclusions: tuple[str, ...]
    plan: tuple[str, ...]
    data: tuple[str, ...]
    versions: tuple[str, ...]


def compare_runs(first: Path, second: Path) -> Comparison:
    """What changed from the first run to the second."""
    old, new = intact_manifest(first), intact_manifest(second)
    tables = [name for name in _TABLES if name in old.outputs or name in new.outputs]
    results = [line for name in tables for line in _table_changes(name, first, second)]
    moved, turned = _conclusion_changes(old, new)
    same_bytes = all(old.outputs.get(name) == new.outputs.get(name) for name in tables)
    plans = [
        dict(_flatten(parse_toml((folder / "plan.toml").read_bytes(), "plan.toml")))
        for folder in (first, second)
    ]
    return Comparison(
        verdict="identical" if same_bytes else "different" if results or turned else "equal",
        results=(*results, *moved),
        conclusions=tuple(turned),
        plan=tuple(_changes(*plans)),
        data=tuple(_data_changes(first, old, second, new)),
        versions=tuple(_changes(old.versions, new.versions)),
    )


def intact_manifest(folder: Path) -> Manifest:
    """A run's manifest, unless the plan or the results beside it were changed."""
    manifest = read_manifest(folder)
    for name in {"plan.toml", *_TABLES} & manifest.outputs.keys():
        if not (folder / name).is_file() or sha256_of(folder / name) != manifest.outputs[name]:
            raise ReadoutError(
                f"{folder / name} is not as the run wrote it. See `readout verify {folder}`."
            )
    return manifest


def find_input(
    folder: Path, manifest: Manifest, kind: str, places: tuple[Path, ...] = ()
) -> Path | None:
    """A file with the hash that the run recorded: among ``places``, in the run, or where it was."""
    wanted = next(file for file in manifest.inputs if file.kind == kind)
    candidates = [
        file
        for place in places
        for file in (sorted(place.rglob("*")) if place.is_dir() else [place])
    ]
    candidates += [*([folder / wanted.kept] if wanted.kept else []), Path(wanted.path)]
    return next(
        (
            path
            for path in candidates
            if path.is_file()
            and path.stat().st_size == wanted.bytes
            and sha256_of(path) == wanted.sha256
        ),
        None,
    )


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for key in dict.fromkeys([*old, *new]):
        if old.get(key) != new.get(key):
            yield f"{key}: {old.get(key, '(absent)')} -> {new.get(key, '(absent)')}"


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield f"{prefix}{key} ids", [entry.get("id") for entry in value]
            for entry in value:
                yield from _flatten(
                    {k: v for k, v in entry.items() if k != "id"}, f'{key} "{entry.get("id")}" '
                )
        else:
            yield prefix + key, value


def _table_changes(name: str, first: Path, second: Path) -> Iterator[str]:
    labels = _TABLES[name]
    if not ((first / name).exists() and (second / name).exists()):
        yield f"{name} is in one run only."
        return
    old, new = (
        pd.read_csv(folder / name, dtype=str, keep_default_na=False)
        .set_index(labels)
        .replace("", "nan")
        .map(float)
        for folder in (first, second)
    )
    for word, rows in (
        ("removed", old.index.difference(new.index)),
        ("added", new.index.difference(old.index)),
    ):
        if len(rows):
            yield (
                f"{name}: {counted(len(rows), 'row')} {word}, of "
                f"{listed(rows.get_level_values(0).unique())}."
            )
    shared, columns = old.index.intersection(new.index), old.columns.intersection(new.columns)
    before, after = (table.loc[shared, columns].to_numpy() for table in (old, new))
    scale = np.nan_to_num(old.loc[shared, ["se"]].to_numpy()) * (columns != "p") + (columns == "p")
    differs = ~np.isclose(
        after, before, rtol=TOLERANCE, atol=TOLERANCE * scale, equal_nan=True
    ).all(axis=1)
    if differs.any():
        analyses = listed(shared[np.flatnonzero(differs)].get_level_values(0).unique())
        yield f"{name}: {differs.sum():,} of {counted(len(shared), 'row')} changed, of {analyses}."


def _conclusion_changes(old: Manifest, new: Manifest) -> tuple[list[str], list[str]]:
    """The comparisons that moved, and those whose conclusion turned."""

    def brief(c: Conclusion) -> str:
        return f"{c.estimate:.5g}" + ("" if c.p is None else f" (p {c.p:.4g})")

    earlier = {(c.analysis, c.parameter, c.arm, c.at): c for c in old.conclusions}
    moved, turned = [], []
    for now in new.conclusions:
        if was := earlier.get((now.analysis, now.parameter, now.arm, now.at)):
            what = f"{now.analysis}, {now.parameter} for {now.arm} at visit {now.visit}"
            if now.at is not None:
                what += f", threshold {now.at:g}"
            if brief(was) != brief(now):
                moved.append(f"{what}: {brief(was)} -> {brief(now)}")
            if was.significant != now.significant:
                turned.append(
                    f"{what}: {_SIGNIFICANCE[was.significant]} -> {_SIGNIFICANCE[now.significant]}"
                )
    return moved, turned


def _data_changes(first: Path, old: Manifest, second: Path, new: Manifest) -> Iterator[str]:
    def facts(manifest: Manifest) -> dict[str, object]:
        return {
            **{
                f"{f.kind} file": f"{f.name} (SHA-256 {f.sha256[:12]})"
                for f in manifest.inputs
                if f.kind != "plan"
            },
            **{f"subjects in {arm}": count for arm, count in manifest.subjects.items()},
            **{
                f"observed in {arm} at {v}": n
                for arm, visits in manifest.observed.items()
                for v, n in visits.items()
            },
        }

    changes = list(_changes(facts(old), facts(new)))
    yield from changes
    if changes:
        before, after = _trial(first, old), _trial(second, new)
        if before and after:
            yield from _value_changes(before, after)
        else:
            yield (
                "Single values were not compared, as a run's input files are gone. [audit] "
                "keep_inputs keeps them."
            )


def _trial(folder: Path, manifest: Manifest) -> Trial | None:
    sources = {}
    for file in manifest.inputs:
        if (path := find_input(folder, manifest, file.kind)) is None:
            return None
        sources[file.kind] = Source(file.name, path.read_bytes())
    try:
        return InMemory()(
            validation_step(parse_plan(sources["plan"].content, folder / "plan.toml"), sources)
        )
    except InputError:
        return None


def _value_changes(before: Trial, after: Trial) -> Iterator[str]:
    def values(trial: Trial) -> dict[str, dict[str, object]]:
        found: dict[str, dict[str, object]] = {}
        for i, subject in enumerate(trial.subjects):
            own = found[subject] = {"arm": trial.arms[trial.arm[i]]}
            own |= {
                f"outcome at {v}": y
                for v, y in zip(trial.visits, trial.outcome[i].tolist(), strict=True)
                if y == y
            }
            for name, covariate in (trial.groupings | trial.covariates).items():
                codes = [c for c in covariate.values[i].tolist() if c == c]
                own[name] = " ".join(
                    covariate.levels[int(c)] if covariate.levels else str(c) for c in codes
                )
        for event in trial.all_events:
            own = found[trial.subjects[event.subject]]
            words = " ".join([trial.visits[event.visit], event.strategy, event.reason]).strip()
            own["event"] = f"{own['event']}; {words}" if "event" in own else words
        return found

    old, new = values(before), values(after)
    for word, subjects in (
        ("removed", [s for s in old if s not in new]),
        ("added", [s for s in new if s not in old]),
    ):
        if subjects:
            yield f"{counted(len(subjects), 'subject')} {word}: {listed(subjects)}"
    changes = [f"subject {s}, {line}" for s in old if s in new for line in _changes(old[s], new[s])]
    yield from changes[:20]
    if len(changes) > 20:
        yield f"... and {counted(len(changes) - 20, 'more changed value')}"
