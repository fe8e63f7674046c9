"""Read measurements, with the plan's codes for missing, and notice codes that it does not name."""

import re

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.data.remarks import Remarks
from readout.engine.data.table import Table, label_key, number
from readout.engine.errors import InputError, counted, listed
from readout.engine.plan.data import Data

_USUAL_CODE = re.compile(r"-9|-?(9+[6-9]|88+|77+)(\.9+)?")
# Squares of larger numbers would overflow, and no trial measures them.
_LARGEST = 1e30
# With fewer distinct values, the others' range says too little.
_LEAST_DISTINCT = 5
_MOST_CODES = 4


def codes_of(column: str, data: Data) -> tuple[str, ...]:
    """What the plan says stands for missing in a column."""
    if not isinstance(data.missing_values, dict):
        return data.missing_values or ()
    by_column = {name.casefold(): codes for name, codes in data.missing_values.items()}
    return by_column.get(column.casefold(), ())


def coded_rows(table: Table, column: str, data: Data) -> list[int]:
    """The rows in which the column holds one of the plan's codes."""
    if not (codes := codes_of(column, data)):
        return []
    cells, numbers, words = table.text(column), set(map(number, codes)), set(map(label_key, codes))
    coded = {
        cell
        for cell in set(cells)
        if label_key(cell) in words or any(number(cell, True) == code for code in numbers)
    }
    return [row for row, cell in enumerate(cells) if cell in coded]


def without_codes(table: Table, column: str, data: Data, remarks: Remarks) -> Table:
    """The table with the plan's codes blanked in a column."""
    if not (rows := coded_rows(table, column, data)):
        return table
    cells = table.text(column)
    found = listed(sorted({cells[row] for row in rows}))
    remarks.notes.append(
        f"{column} is {found} in {counted(len(rows), 'row')} of {table.name}, which the plan "
        "takes as missing."
    )
    for row in rows:
        cells[row] = ""
    return table.with_column(column, cells)


def measurements(
    table: Table, column: str, data: Data, remarks: Remarks, remedy: str = ""
) -> Floats:
    """A column as numbers, NaN where missing. What looks like a code not named is an error."""
    table = without_codes(table, column, data, remarks)
    values = table.numbers(column, remedy)
    largest = np.abs(np.nan_to_num(values)).max(initial=0)
    if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
        raise InputError(
            f"{table.name}: {column} has values as large as {largest:g}. Check them, or change "
            "the unit."
        )
    _check_far_values(table, column, values, data, remarks, remedy)
    return values


def _check_far_values(
    table: Table, column: str, values: Floats, data: Data, remarks: Remarks, remedy: str
) -> None:
    """Look at the values that lie further from all others than those are from each other."""
    subjects = np.array(table.labels(table.require("[data] subject", data.subject)))
    far, (low, high) = _far_values(np.unique(values[~np.isnan(values)]))
    certain, doubtful = [], []
    for value in far:
        is_usual = _is_usual_code(value)
        is_repeated = len(set(subjects[values == value])) > 1
        is_remote = max(low - value, value - high) > 3 * (high - low)
        if is_usual + is_repeated + is_remote >= 2 and (is_usual or data.missing_values is None):
            certain.append(value)
        elif is_usual or is_repeated or is_remote:
            doubtful.append(value)
    if data.missing_values == () or not (certain or doubtful):
        return
    shown = [f"{value:.12g}" for value in certain or doubtful]
    rows = np.flatnonzero(np.isin(values, certain or doubtful)).tolist()
    found = (
        f"{table.name}: {column} is {listed(shown)} at {table.place(rows)}, far outside its other "
        f"values, {low:g} to {high:g}. If that stands for missing, write missing_values = "
        f"[{', '.join([*codes_of(column, data), *shown])}] under [data]; if it is a true value, "
        f"write missing_values = []{remedy}."
    )
    if certain:
        raise InputError(found)
    remarks.warnings.append(found)


def _is_usual_code(value: float) -> bool:
    return _USUAL_CODE.fullmatch(f"{value:.12g}") is not None


def _far_values(distinct: Floats) -> tuple[list[float], tuple[float, float]]:
    """Up to a few of the ascending ``distinct`` values at each end, and the others' range."""
    far: list[float] = []
    span = (np.nan, np.nan)
    for below in range(_MOST_CODES + 1):
        for above in range(_MOST_CODES + 1):
            others = len(distinct) - below - above
            if others < 2:
                continue
            low, high = distinct[below], distinct[-1 - above]
            ends = np.append(distinct[:below], distinct[len(distinct) - above :])
            if others < _LEAST_DISTINCT * len(ends) and not all(map(_is_usual_code, ends.tolist())):
                continue
            if len(ends) > len(far) and (np.maximum(low - ends, ends - high) > high - low).all():
                far, span = ends.tolist(), (float(low), float(high))
    return far, span
