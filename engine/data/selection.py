"""Apply the plan's ``where``, and refuse ADaM rows that would pass for observations."""

import re
from dataclasses import dataclass
from math import isfinite

from readout.engine.data.table import Table, label_key, number
from readout.engine.data.trial import RowCount
from readout.engine.errors import InputError, Problems, counted, listed
from readout.engine.plan.plan import Data

_IMPUTED = ("LOCF", "BOCF", "WOCF", "BLOCF", "LVCF", "MI", "BC", "WC", "ML")
# These describe a record even in a file that happens to hold one value for each subject.
_RECORD_LEVEL = re.compile(r"DTYPE|ABLFL|ANL\d\dFL", re.IGNORECASE)


@dataclass(frozen=True)
class Selection:
    """``population`` has every row of the trial's subjects; ``records`` those selected."""

    population: Table
    records: Table
    removed: tuple[RowCount, ...]


def is_subject_level(table: Table, subject: str, column: str) -> bool:
    """Whether no subject has two values in the column, blank being one."""
    subjects = table.labels(subject)
    return len(set(zip(subjects, table.labels(column), strict=True))) == len(set(subjects))


def select(table: Table, data: Data, subject: str) -> Selection:
    """A subject-level column selects subjects; any other selects rows."""
    conditions = {table.require("[data] where", name): v for name, v in data.where.items()}
    on_subjects = [
        column
        for column in conditions
        if not _RECORD_LEVEL.fullmatch(column) and is_subject_level(table, subject, column)
    ]
    population = records = table
    removed = []
    for column in sorted(conditions, key=lambda column: column not in on_subjects):
        kept = _matching(records, column, conditions[column])
        wanted = " or ".join(value or "blank" for value in conditions[column])
        fate = f"Not selected: {column} is not {wanted}"
        if column in on_subjects:
            lost = len(set(records.labels(subject))) - len(set(kept.labels(subject)))
            fate += f" ({counted(lost, 'subject')})"
            population = kept
        removed.append(RowCount(fate, len(records.rows) - len(kept.rows)))
        records = kept
    return Selection(population, records, tuple(removed))


def check_adam_rows(records: Table, data: Data, problems: Problems) -> None:
    """Note several parameters, or carried-forward rows that the plan does not ask for."""
    chosen = {name.casefold() for name in data.where}
    parameter, derivation = records.find("PARAMCD"), records.find("DTYPE")
    if parameter and len(codes := sorted(set(records.labels(parameter)) - {""})) > 1:
        problems.add(
            f"{records.name} holds the parameters {listed(codes)}. "
            f'Choose one under [data]: where = {{ {parameter} = "{codes[0]}" }}'
        )
    if derivation and "dtype" not in chosen:
        kinds = sorted({kind for kind in records.labels(derivation) if kind.upper() in _IMPUTED})
        if kinds:
            problems.add(
                f"{records.name} has imputed rows ({derivation} is {listed(kinds)}), which would "
                f'count as observed. Leave them out under [data]: where = {{ {derivation} = "" }}'
            )


def _value_key(text: str) -> float | str:
    value = number(text)
    return value if isfinite(value) and not text.startswith("0") else label_key(text)


def _matching(table: Table, column: str, values: tuple[str, ...]) -> Table:
    cells = table.labels(column)
    keys = {cell: _value_key(cell) for cell in set(cells)}
    wanted = {_value_key(value) for value in values}
    if absent := [f'"{v}"' for v in values if v and _value_key(v) not in keys.values()]:
        raise InputError(_no_match(table, column, listed(absent)))
    rows = [row for row, cell in enumerate(cells) if keys[cell] in wanted]
    if not rows:
        raise InputError(_no_match(table, column, "blank"))
    return table.take(rows)


def _no_match(table: Table, column: str, wanted: str) -> str:
    present = listed(f'"{cell}"' for cell in sorted(set(table.labels(column))))
    return (
        f"{table.name}: {column} is never {wanted} in the rows selected so far; "
        f"it is {present}. Correct [data] where."
    )
