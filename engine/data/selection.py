"""Decide who is in the trial and which rows count: the subjects file, ``where``, ADaM's rules."""

import json
import re
from dataclasses import dataclass
from math import isfinite

from readout.engine.data.table import Table, label_key, natural_order, number
from readout.engine.data.trial import RowCount
from readout.engine.errors import InputError, Problems, counted, listed
from readout.engine.plan.data import Data

# Derived rows of these kinds summarise observations. Any other DTYPE is taken as an imputation.
_SUMMARIES = ("", "AVERAGE", "MEAN", "MEDIAN", "MINIMUM", "MAXIMUM", "SUM")
# These describe a record even in a file that happens to hold one value for each subject.
_RECORD_LEVEL = re.compile(r"DTYPE|ABLFL|ANL\d\dFL|PARAM.*|PARCAT.*|AVISITN?", re.IGNORECASE)


@dataclass(frozen=True)
class Selection:
    """The trial's ``subjects`` in canonical order, and those ``excluded`` from it.

    ``population`` has all outcome rows of the trial's subjects, ``records`` those selected, and
    ``roster`` their rows of the subjects file, if there is one.
    """

    subjects: tuple[str, ...]
    excluded: frozenset[str]
    population: Table
    records: Table
    roster: Table | None
    removed: tuple[RowCount, ...]
    warnings: tuple[str, ...]


def is_imputed(derivation: str) -> bool:
    """Whether a row with this DTYPE is no observation."""
    return derivation.upper() not in _SUMMARIES


def ids_of(table: Table, subject: str) -> list[str]:
    """Each row's subject."""
    return table.labels(table.require("[data] subject", subject))


def is_subject_level(table: Table, subject: str, column: str) -> bool:
    """Whether no subject has two values in the column, blank being one."""
    subjects = ids_of(table, subject)
    return len(set(zip(subjects, table.labels(column), strict=True))) == len(set(subjects))


def of_subjects(table: Table, subject: str, kept: set[str]) -> Table:
    """The rows of these subjects, and any that name none."""
    return table.take(
        row for row, name in enumerate(ids_of(table, subject)) if name in kept or not name
    )


def select(table: Table, roster: Table | None, data: Data) -> Selection:
    """A subject-level column selects subjects; any other selects rows."""
    subject = data.subject
    everybody = set(ids_of(table, subject)) - {""}
    kept, removed, warnings = everybody, [], []
    population = table

    def keep(subjects: set[str], why: str) -> None:
        nonlocal kept, population, roster
        fate = f"{why} ({counted(len(kept - subjects), 'subject')})"
        kept = kept & subjects
        before, population = population, of_subjects(population, subject, kept)
        removed.append(RowCount(table.name, fate, len(before) - len(population)))
        if roster is not None:
            before, roster = roster, of_subjects(roster, subject, kept)
            removed.append(RowCount(roster.name, fate, len(before) - len(roster)))

    if roster is not None:
        listed_ids = _check_roster(roster, table, subject)
        if strangers := sorted(everybody - listed_ids, key=natural_order):
            warnings.append(
                f"{table.name} has rows for subject {listed(strangers)}, whom {roster.name} does "
                "not list. They are not analysed."
            )
        kept = everybody = everybody | listed_ids
        if strangers:
            keep(listed_ids, f"Not in {roster.name}")

    on_rows = {}
    for name, values in data.where.items():
        if roster is not None and (column := roster.find(name)):
            source = roster
        else:
            source, column = population, table.require("[data] where", name)
            if _RECORD_LEVEL.fullmatch(column) or not is_subject_level(table, subject, column):
                on_rows[column] = values
                continue
        failing = set(ids_of(source, subject)) - set(
            ids_of(matching(source, column, values), subject)
        )
        keep(kept - failing, _fate(column, values))
    records = population
    for column, values in on_rows.items():
        before, records = records, matching(records, column, values)
        removed.append(RowCount(table.name, _fate(column, values), len(before) - len(records)))
    if roster is not None:
        removed = [
            *(r for r in removed if r.rows or r.file == table.name),
            RowCount(roster.name, "Selected", len(roster)),
        ]
    subjects = tuple(sorted(kept, key=natural_order))
    return Selection(
        subjects,
        frozenset(everybody - kept),
        population,
        records,
        roster,
        tuple(removed),
        tuple(warnings),
    )


def check_adam_rows(records: Table, data: Data, problems: Problems) -> list[str]:
    """Note several parameters, or imputed rows that the plan does not ask for; gives warnings."""
    parameter, derivation = records.find("PARAMCD"), records.find("DTYPE")
    if (
        parameter
        and len(codes := sorted(set(records.labels(parameter)) - {""})) > 1
        and not _names(data, parameter)
    ):
        problems.add(
            f"{records.name} holds the parameters {listed(codes)}. Choose one under [data]: "
            f"{_where_line(data, parameter, codes[0])}"
        )
    kinds = (
        sorted({kind for kind in records.labels(derivation) if is_imputed(kind)})
        if derivation
        else []
    )
    if not derivation or not kinds:
        return []
    found = f"{records.name} has imputed rows ({derivation} is {listed(kinds)})"
    if _names(data, derivation):
        return [f"{found}, which the plan keeps on purpose. They count as observed."]
    problems.add(
        f"{found}, which would count as observed. Leave them out under [data]: "
        f"{_where_line(data, derivation, '')}; or list them there to keep them on purpose."
    )
    return []


def matching(
    table: Table, column: str, values: tuple[str, ...], key: str = "[data] where"
) -> Table:
    """The rows with one of these values, in any case; one that never occurs is an error."""
    cells = table.labels(column)
    keys = {cell: _value_key(cell) for cell in set(cells)}
    wanted = {_value_key(value) for value in values}
    rows = [row for row, cell in enumerate(cells) if keys[cell] in wanted]
    absent = [f'"{v}"' for v in values if v and _value_key(v) not in keys.values()]
    if absent or not rows:
        present = listed(f'"{cell}"' for cell in sorted(keys))
        raise InputError(
            f"{table.name}: {column} is never {listed(absent) or 'blank'} in the rows selected so "
            f"far; it is {present}. Correct {key}."
        )
    return table.take(rows)


def _check_roster(roster: Table, table: Table, subject: str) -> set[str]:
    ids = ids_of(roster, subject)
    problems = Problems()
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(ids):
        rows.setdefault(name, []).append(row)
    if "" in rows:
        problems.add(
            f"{roster.name}: {subject} is blank at {roster.place(rows.pop(''))}. Give every row "
            "its subject."
        )
    if repeated := [f"{name} ({roster.place(at)})" for name, at in rows.items() if len(at) > 1]:
        problems.add(
            f"{roster.name} has several rows for subject {listed(repeated, most=5)}. A subjects "
            "file has one for each."
        )
    with_rows = set(ids_of(table, subject)) - {""}
    lookalike = {label_key(name).lstrip("0"): name for name in rows.keys() - with_rows}
    pairs = [
        f'"{name}" / "{lookalike[key]}"'
        for name in sorted(with_rows - rows.keys())
        if (key := label_key(name).lstrip("0")) in lookalike
    ]
    if pairs or not with_rows & rows.keys():
        problems.add(
            f"{table.name} and {roster.name} spell their subjects differently: "
            f"{listed(pairs, most=4) or 'no id is in both'}. Make {subject} the same in both."
        )
    problems.stop_if_any()
    return set(rows)


def _names(data: Data, column: str) -> bool:
    return column.casefold() in {name.casefold() for name in data.where}


def _where_line(data: Data, column: str, value: str) -> str:
    """The plan's ``where`` with one more condition."""
    conditions = {**data.where, column: (value,)}
    parts = (
        f"{name} = {json.dumps(v[0] if len(v) == 1 else v, ensure_ascii=False)}"
        for name, v in conditions.items()
    )
    return f"where = {{ {', '.join(parts)} }}"


def _fate(column: str, values: tuple[str, ...]) -> str:
    return f"Not selected: {column} is not {' or '.join(value or 'blank' for value in values)}"


def _value_key(text: str) -> float | str:
    """Numbers match by value, but a code with leading zeros is text."""
    value = number(text)
    return value if isfinite(value) and not re.match(r"0\d", text) else label_key(text)
