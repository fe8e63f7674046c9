"""Turn a column into one value for each subject, or for each subject and visit."""

from dataclasses import dataclass

import numpy as np

from readout.engine.arrays import Flags, Floats, Integers
from readout.engine.data.selection import Selection, is_subject_level
from readout.engine.data.table import Table, is_missing, natural_order
from readout.engine.data.trial import Covariate
from readout.engine.errors import InputError, counted, listed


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

    def named(self, flags: Flags) -> str:
        """The flagged subjects, for a message."""
        names = [self.subjects[index] for index in np.flatnonzero(flags)]
        return f"subject{'s' * (len(names) > 1)} {listed(names)}"


def read_covariate(
    selection: Selection, grid: Grid, column: str, *, factor: bool, numeric: bool = False
) -> tuple[Covariate, list[str]]:
    """The column as a covariate, with warnings; text, or ``factor``, makes it categorical."""
    table, rows, grid_rows = _with_unselected_subjects(selection, grid, column)
    warnings = []
    levels: tuple[str, ...] = ()
    if factor or not (numeric or table.holds_numbers(column)):
        values, levels = _factor_codes(table, column)
        warnings += [
            f'{column} has the value "{level}", which is taken as a category. '
            "If it means missing, leave it blank."
            for level in levels
            if is_missing(level)
        ]
    else:
        remedy = "" if numeric else f"; if {column} is a category, add it to [data] factors"
        values = table.numbers(column, remedy)
    low, high = np.full((2, len(grid.subjects)), np.nan)
    np.fmin.at(low, rows, values)
    np.fmax.at(high, rows, values)
    if np.isnan(low).any():
        raise InputError(
            f"{table.name}: {column} is missing for {grid.named(np.isnan(low))}. "
            "Supply it, or take those subjects out of the data or the column out of the plan."
        )
    if (low != high).any():
        return Covariate(grid.spread(values[:grid_rows]), levels), warnings
    if blank := int((np.isnan(values[:grid_rows]) & (grid.visit >= 0)).sum()):
        warnings.append(
            f"{column} is blank in {counted(blank, 'row')}, "
            "where the value in the subject's other rows is used."
        )
    return Covariate(low[:, None], levels), warnings


def subject_values(covariate: Covariate, table: Table, grid: Grid, column: str) -> Covariate:
    """The covariate with one value for each subject, as the arm and the baseline must have."""
    low = np.fmin.reduce(covariate.values, axis=1)
    faulty = low != np.fmax.reduce(covariate.values, axis=1)
    if faulty.any():
        raise InputError(
            f"{table.name}: {column} changes between the rows of {grid.named(faulty)}. "
            "It must have one value for each subject."
        )
    return Covariate(low[:, None], covariate.levels)


def _factor_codes(table: Table, column: str) -> tuple[Floats, tuple[str, ...]]:
    table.check_spelling(column)
    cells = table.labels(column)
    levels = tuple(sorted(set(cells) - {""}, key=natural_order))
    code = {level: float(index) for index, level in enumerate(levels)} | {"": np.nan}
    return np.array([code[cell] for cell in cells]), levels


def _with_unselected_subjects(
    selection: Selection, grid: Grid, column: str
) -> tuple[Table, Integers, int]:
    """The selected rows, then those of subjects who have none if the column is subject-level.

    Also gives each row's subject and the number of selected rows.
    """
    records, population = selection.records, selection.population
    lacking = set(range(len(grid.subjects))) - set(grid.subject.tolist())
    if not lacking or not is_subject_level(population, grid.subject_column, column):
        return records, grid.subject, len(records.rows)
    index = {name: at for at, name in enumerate(grid.subjects)}
    owners = [index.get(name, -1) for name in population.labels(grid.subject_column)]
    extra = [row for row, owner in enumerate(owners) if owner in lacking]
    row_of_line = {line: row for row, line in enumerate(population.lines)}
    table = population.take([*(row_of_line[line] for line in records.lines), *extra])
    return table, np.append(grid.subject, [owners[row] for row in extra]), len(records.rows)
