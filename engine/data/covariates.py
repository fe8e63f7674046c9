"""Turn a column into one value for each subject, or for each subject and visit."""

import re
from dataclasses import dataclass, replace

import numpy as np

from readout.engine.arrays import Flags, Floats, Integers
from readout.engine.data.selection import Selection, ids_of, is_subject_level
from readout.engine.data.table import Table, is_missing, label_key, natural_order, number
from readout.engine.data.trial import Covariate
from readout.engine.errors import InputError, counted, listed

_LEADING_ZEROS = re.compile(r"0\d+")


@dataclass(frozen=True)
class Grid:
    """Where each selected row belongs: its subject's position, and its visit's or -1."""

    subject_column: str
    subjects: tuple[str, ...]
    visits: tuple[str, ...]
    subject: Integers
    visit: Integers

    def spread(self, values: Floats) -> Floats:
        """(n, J): the rows' values in their places, NaN elsewhere."""
        cells = np.full((len(self.subjects), len(self.visits)), np.nan)
        placed = self.visit >= 0
        cells[self.subject[placed], self.visit[placed]] = values[placed]
        return cells

    def owners(self, table: Table) -> Integers:
        """The position of each row's subject, or -1."""
        index = {name: at for at, name in enumerate(self.subjects)}
        return np.array(
            [index.get(name, -1) for name in ids_of(table, self.subject_column)], dtype=int
        )

    def named(self, flags: Flags) -> str:
        """The flagged subjects, for a message."""
        names = [self.subjects[index] for index in np.flatnonzero(flags)]
        return f"subject{'s' * (len(names) > 1)} {listed(names)}"


@dataclass(frozen=True)
class Kind:
    """A column is a factor if ``factor``, or if it holds no number and need not be ``numeric``."""

    factor: bool = False
    numeric: bool = False
    subject_level: bool = False


def read_covariate(
    selection: Selection, grid: Grid, column: str, kind: Kind
) -> tuple[Covariate, str, list[str]]:
    """The covariate, NaN for subjects without it; the file that it came from; and warnings.

    The subjects file comes first, except for the baseline, which belongs to the parameter.
    """
    records, roster = selection.records, selection.roster
    own, shared = records.find(column), roster.find(column) if roster is not None else None
    if roster is not None and shared and not (own and kind.numeric):
        if own:
            _check_agreement(records, roster, grid, own, shared)
        table, column, owners, placed = roster, shared, grid.owners(roster), 0
    else:
        table, owners = _with_unselected_subjects(selection, grid, column)
        placed = len(records)
    values, levels, warnings = _read(table, column, kind)
    low, high = np.full((2, len(grid.subjects)), np.nan)
    np.fmin.at(low, owners[owners >= 0], values[owners >= 0])
    np.fmax.at(high, owners[owners >= 0], values[owners >= 0])
    if (changing := low < high).any():
        if kind.subject_level:
            first = np.flatnonzero(owners == changing.argmax()).tolist()
            seen = listed(dict.fromkeys(f'"{cell}"' for cell in table.take(first).labels(column)))
            raise InputError(
                f"{table.name}: {column} changes between the rows of {grid.named(changing)} "
                f"({seen} at {table.place(first)}). "
                "It must have one value for each subject."
            )
        return Covariate(grid.spread(values[:placed]), levels), table.name, warnings
    if placed and (
        blank := int(
            (np.isnan(values[:placed]) & (grid.visit >= 0) & ~np.isnan(low[grid.subject])).sum()
        )
    ):
        warnings.append(
            f"{column} is blank in {counted(blank, 'row')}, where the value in the subject's "
            "other rows is used."
        )
    return Covariate(low[:, None], levels), table.name, warnings


def _read(table: Table, column: str, kind: Kind) -> tuple[Floats, tuple[str, ...], list[str]]:
    if kind.numeric or (not kind.factor and table.holds_numbers(column)):
        remedy = "" if kind.numeric else f"; if {column} is a category, add it to [data] factors"
        coded = not kind.numeric and any(map(_LEADING_ZEROS.fullmatch, set(table.text(column))))
        warning = (
            f"{column} has leading zeros but is taken as a number. If it is a code, add it to "
            "[data] factors."
        )
        return table.numbers(column, remedy), (), [warning] * coded
    table.check_spelling(column)
    cells = table.labels(column)
    levels = tuple(sorted(set(cells) - {""}, key=natural_order))
    code = {level: float(index) for index, level in enumerate(levels)} | {"": np.nan}
    warnings = [
        f'{column} has the value "{level}", which is taken as a category. If it means missing, '
        "leave it blank."
        for level in levels
        if is_missing(level)
    ]
    return np.array([code[cell] for cell in cells]), levels, warnings


def _with_unselected_subjects(
    selection: Selection, grid: Grid, column: str
) -> tuple[Table, Integers]:
    """The selected rows, then those of subjects who have none if the column is subject-level."""
    records, population = selection.records, selection.population
    lacking = np.setdiff1d(np.arange(len(grid.subjects)), grid.subject)
    if (
        not len(lacking)
        or column not in population.header
        or not is_subject_level(population, grid.subject_column, column)
    ):
        return records, grid.subject
    owners = grid.owners(population)
    extra = np.flatnonzero(np.isin(owners, lacking))
    rows = [*records.rows, *(population.rows[row] for row in extra.tolist())]
    return replace(population, rows=rows), np.append(grid.subject, owners[extra])


def _check_agreement(records: Table, roster: Table, grid: Grid, own: str, shared: str) -> None:
    """ADaM requires a variable that is in both files to have the same values."""
    listed_value = dict(zip(grid.owners(roster).tolist(), roster.labels(shared), strict=True))
    differing = np.zeros(len(grid.subjects), dtype=bool)
    for subject, cell in set(zip(grid.subject.tolist(), records.labels(own), strict=True)):
        other = listed_value.get(subject, "")
        close = abs(number(cell, True) - number(other, True)) <= 1e-9 * abs(number(other, True))
        differing[subject] |= bool(
            cell and other and label_key(cell) != label_key(other) and not close
        )
    if differing.any():
        raise InputError(
            f"{own} differs between {records.name} and {roster.name} for {grid.named(differing)}. "
            "Correct one file, or rename the column in one."
        )
