"""Bring the outcome rows to the form that validation reads: long, with change and baseline."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from readout.engine.data.selection import ids_of
from readout.engine.data.table import Table, cell_text, is_missing, label
from readout.engine.data.visits import baseline_flags, is_baseline_label
from readout.engine.errors import InputError, Problems, counted, listed
from readout.engine.plan.data import Data


def from_wide(table: Table, data: Data) -> tuple[Table, Data]:
    """One row for each subject and visit, from a table with a column for each visit.

    The columns hold ``value`` if the plan names it, and otherwise ``outcome``.
    """
    problems = Problems()
    columns: list[str] = []
    cells: list[str] = []
    for name in data.wide.values():
        with problems.gathering():
            columns.append(table.require("[data] wide", name))
            cells += map(cell_text, table.numbers(columns[-1]).tolist())
    if len(set(columns)) < len(columns):
        problems.add("[data] wide names a column for two visits. Give each visit its own.")
    problems.stop_if_any()
    visits, source = tuple(map(label, data.wide)), table
    long = replace(
        table,
        column=lambda index: source.text(source.header[index]) * len(visits),
        lines=[table.lines[row] for row in table.rows] * len(visits),
        rows=range(len(table) * len(visits)),
    )
    long = long.with_column(
        table.find(data.visit) or data.visit, [v for v in visits for _ in table.rows]
    )
    target = data.value or data.outcome
    long = long.with_column(table.find(target) or target, cells)
    return long, data.model_copy(update={"visits": data.visits or visits})


def value_column(table: Table, data: Data) -> str | None:
    """The column of values from which change is to be computed, if the file has no change."""
    if data.outcome_is != "change":
        return None
    value = table.require("[data] value", data.value) if data.value else table.find("AVAL")
    outcome = table.find(data.outcome)
    absent = outcome is None or all(map(is_missing, table.text(outcome)))
    # Any other name might stand for another measure, such as percent change.
    return value if absent and (data.value or data.outcome.upper() == "CHG") else None


def with_baseline(records: Table, data: Data, value: str, name: str) -> Table:
    """The rows with a column ``name`` that holds the value of each subject's baseline row."""
    flags = baseline_flags(records)
    if not any(flags):
        flags = [
            is_baseline_label(visit)
            for visit in records.labels(records.require("[data] visit", data.visit))
        ]
    rows = records.take(np.flatnonzero(flags).tolist())
    if not len(rows):
        raise InputError(
            f"{records.name} has no column {name} and no baseline rows among those that [data] "
            "where selects. Keep those rows, set [data] baseline to the column of baseline "
            f'values, or outcome = "{value}" with outcome_is = "value".'
        )
    found: dict[str, set[str]] = {}
    for subject, number in zip(
        ids_of(rows, data.subject), rows.numbers(value).tolist(), strict=True
    ):
        found.setdefault(subject, set()).update({cell_text(number)} - {""})
    if several := [subject for subject, values in found.items() if len(values) > 1]:
        raise InputError(
            f"{records.name} has several baseline values for subject {listed(several)}. Flag one "
            "with ABLFL."
        )
    return records.with_column(
        name, [min(found.get(s) or {""}) for s in ids_of(records, data.subject)]
    )


def change_from(values: list[float], baseline: list[float]) -> list[float]:
    """Differences taken in decimal, so that they equal those that a file would hold."""
    return [
        float(Decimal(repr(y)) - Decimal(repr(b))) for y, b in zip(values, baseline, strict=True)
    ]


def unused_values_warning(records: Table, data: Data, outcome: str) -> list[str]:
    """A warning where change is blank at analysed rows although the value is there."""
    value = records.find(data.value or "AVAL")
    if data.outcome_is != "change" or value in (None, outcome):
        return []
    cells = zip(records.text(outcome), records.text(str(value)), strict=True)
    rows = [
        row
        for row, (change, found) in enumerate(cells)
        if is_missing(change) and not is_missing(found)
    ]
    return [
        f"{records.name}: {outcome} is missing in {counted(len(rows), 'row')} where {value} has a "
        f"value ({records.place(rows)}). Those outcomes count as missing."
    ] * bool(rows)
