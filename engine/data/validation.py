"""Validate the data against the plan and assemble the trial."""

from collections import Counter

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.data.covariates import Grid, read_covariate, subject_values
from readout.engine.data.events import read_events
from readout.engine.data.selection import Selection, check_adam_rows, select
from readout.engine.data.table import Table, label_key, natural_order, position
from readout.engine.data.trial import (
    Columns,
    Covariate,
    Events,
    RowCount,
    Trial,
    first_trailing_gap,
)
from readout.engine.data.visits import Schedule, baseline_flags, check_unplaced_rows, schedule
from readout.engine.errors import InputError, Problems, counted, listed
from readout.engine.plan import plan
from readout.engine.plan.messages import suggestion


def build_trial(
    table: Table,
    data: plan.Data,
    covariate_names: tuple[str, ...],
    event_table: Table | None = None,
    event_spec: plan.Events | None = None,
) -> Trial:
    """The trial in ``table``; an InputError lists every fault that can be told apart."""
    problems = Problems()
    columns, covariate_columns = _find_columns(table, data, covariate_names, problems)
    visits = Schedule(())
    selection = None
    with problems.gathering():
        selection = select(table, data, columns.subject)
    if selection is None:
        raise InputError(*problems.found)
    records = selection.records
    check_adam_rows(records, data, problems)
    with problems.gathering():
        records.check_spelling(columns.visit)
        visits = schedule(records, data, columns.visit)
    with problems.gathering():
        check_unplaced_rows(records, data, columns.visit, columns.outcome)
    grid = _place_rows(selection, columns, visits, problems)

    outcome = np.full((len(grid.subjects), len(grid.visits)), np.nan)
    with problems.gathering():
        outcome = _read_outcome(records, grid, columns.outcome)
    warnings = [*table.notes, *visits.warnings]
    factors = {label_key(name) for name in data.factors}
    covariates = {}
    for column in [columns.arm, *covariate_columns]:
        with problems.gathering():
            covariate, notes = read_covariate(
                selection,
                grid,
                column,
                factor=column == columns.arm or label_key(column) in factors,
                numeric=column == columns.baseline,
            )
            if column in (columns.arm, columns.baseline) and grid.visits:
                covariate = subject_values(covariate, records, grid, column)
            _check_known_where_observed(covariate, outcome, records, grid, column)
            covariates[column] = covariate
            warnings += notes
    arms: tuple[str, ...] = ()
    if columns.arm in covariates:
        with problems.gathering():
            arms = _order_arms(covariates[columns.arm].levels, data.control, table, columns.arm)
    events = None
    if event_table and event_spec and grid.visits:
        with problems.gathering():
            event_table = _of_selected_subjects(event_table, table, grid, data, warnings)
            events = read_events(event_table, event_spec, data, grid)
    problems.stop_if_any()

    allocation = covariates.pop(columns.arm)
    arm = np.array([arms.index(level) for level in allocation.levels])
    blank = ("",) * len(grid.subjects)
    return Trial(
        columns=columns,
        subjects=grid.subjects,
        arms=arms,
        visits=grid.visits,
        arm=arm[allocation.values[:, 0].astype(int)],
        outcome=outcome,
        covariates=covariates,
        events=events or Events(first_trailing_gap(~np.isnan(outcome)), blank, blank),
        row_counts=_count_rows(selection, grid, visits, columns.visit, outcome),
        warnings=tuple(warnings),
    )


def _find_columns(
    table: Table, data: plan.Data, covariate_names: tuple[str, ...], problems: Problems
) -> tuple[Columns, list[str]]:
    """The columns that the plan names. Without one of the four that give the layout, stop."""

    def find(key: str, *names: str) -> str:
        with problems.gathering():
            return table.require(key, *names)
        return ""

    columns = Columns(
        subject=find("[data] subject", data.subject),
        arm=find("[data] arm", *([data.arm] if data.arm else ["TRT01P", "TRTP"])),
        visit=find("[data] visit", data.visit),
        outcome=find("[data] outcome", data.outcome),
        baseline=find("[data] baseline", data.baseline) if data.baseline else table.find("BASE"),
    )
    if data.visit_order:
        find("[data] visit_order", data.visit_order)
    for name in data.factors:
        find("[data] factors", name)
    covariates = [find("terms, adjust or strata", name) for name in covariate_names]
    layout = [columns.subject, columns.arm, columns.visit, columns.outcome]
    for column, count in Counter([*layout, columns.baseline]).items():
        if column and count > 1:
            problems.add(f"[data] gives the column {column} two parts. Name another for one.")
    for column in (columns.subject, columns.outcome):
        if column and column in covariates:
            problems.add(f"{column} cannot be a covariate. Take it out of terms and adjust.")
    if not all(layout) or len(set(layout)) < len(layout):
        problems.stop_if_any()
    wanted = dict.fromkeys([columns.baseline, *covariates])
    return columns, [column for column in wanted if column and column not in layout]


def _place_rows(
    selection: Selection, columns: Columns, visits: Schedule, problems: Problems
) -> Grid:
    records = selection.records
    ids = records.labels(columns.subject)
    if blank := [row for row, name in enumerate(ids) if not name]:
        problems.add(
            f"{records.name}: {columns.subject} is blank at {records.place(blank)}. "
            "Give every row its subject."
        )
    with problems.gathering():
        selection.population.check_spelling(columns.subject)
    everyone = set(selection.population.labels(columns.subject)) - {""}
    if not everyone:
        problems.stop_if_any()
    subjects = tuple(sorted(everyone, key=natural_order))
    subject_at = {name: at for at, name in enumerate(subjects)}
    visit_at = {name: at for at, name in enumerate(visits.visits)}
    places = list(zip(ids, records.labels(columns.visit), strict=True))

    rows_at: dict[tuple[int, int], list[int]] = {}
    for row, (name, visit) in enumerate(places):
        if name and visit in visit_at:
            rows_at.setdefault((subject_at[name], visit_at[visit]), []).append(row)
    repeats = [
        f"subject {subjects[i]} at visit {visits.visits[j]} ({records.place(rows_at[i, j])})"
        for i, j in sorted(place for place, rows in rows_at.items() if len(rows) > 1)
    ]
    if repeats:
        problems.add(
            f"{records.name} has more than one row for {listed(repeats, most=5)}. "
            "Keep one, or select the rows to analyse with [data] where."
        )
    flags = baseline_flags(records)
    if flagged := [
        row for row, (_, visit) in enumerate(places) if flags[row] and visit in visit_at
    ]:
        problems.add(
            f"{records.name}: ABLFL marks a baseline record at an analysed visit, at "
            f"{records.place(flagged)}. Correct the flag, or leave the row or the visit out."
        )
    return Grid(
        columns.subject,
        subjects,
        visits.visits,
        np.array([subject_at.get(name, -1) for name in ids]),
        np.array([visit_at.get(visit, -1) if name else -1 for name, visit in places]),
    )


def _read_outcome(records: Table, grid: Grid, column: str) -> Floats:
    placed = np.flatnonzero(grid.visit >= 0) if grid.visits else np.arange(len(records.rows))
    values = np.full(len(records.rows), np.nan)
    values[placed] = records.take(placed.tolist()).numbers(column)
    outcome = grid.spread(values)
    problems = Problems()
    for visit, at_visit in zip(grid.visits, outcome.T, strict=True):
        seen = at_visit[~np.isnan(at_visit)]
        if not len(seen) or seen.min() == seen.max():
            state = f"is always {seen[0]:g}" if len(seen) else "has no value"
            problems.add(
                f'{records.name}: {column} {state} at visit "{visit}". '
                "Check the data, or list the visits to analyse under [data] visits."
            )
    problems.stop_if_any()
    return outcome


def _check_known_where_observed(
    covariate: Covariate, outcome: Floats, records: Table, grid: Grid, column: str
) -> None:
    unknown = np.isnan(covariate.values) & ~np.isnan(outcome)
    if unknown.any():
        cells = (
            f"subject {grid.subjects[i]} at visit {grid.visits[j]}" for i, j in np.argwhere(unknown)
        )
        raise InputError(
            f"{records.name}: {column} varies over time and is missing for {listed(cells, most=5)}. "
            "Supply it, or take the column out of the plan."
        )


def _order_arms(levels: tuple[str, ...], control: str, table: Table, arm: str) -> tuple[str, ...]:
    at = position(control, levels)
    if at is None:
        raise InputError(
            f'{table.name}: {arm} has no arm "{control}". Set [data] control to an arm of the '
            f"data. {suggestion(control, levels, 'arms')}"
        )
    if len(levels) < 2:
        raise InputError(
            f'{table.name}: {arm} holds only "{levels[0]}", so nothing can be compared. '
            "Check [data] arm and where."
        )
    return (levels[at], *levels[:at], *levels[at + 1 :])


def _of_selected_subjects(
    events: Table, table: Table, grid: Grid, data: plan.Data, warnings: list[str]
) -> Table:
    """The event table less the subjects whom ``where`` took out of the trial."""
    warnings += events.notes
    excluded = set(table.labels(grid.subject_column)) - set(grid.subjects)
    ids = events.labels(events.require("[data] subject", data.subject))
    kept = [row for row, name in enumerate(ids) if name not in excluded]
    if unused := len(ids) - len(kept):
        warnings.append(
            f"{events.name}: {counted(unused, 'event')} of subjects outside the analysis set "
            f"{'is' if unused == 1 else 'are'} not used."
        )
    return events.take(kept)


def _count_rows(
    selection: Selection, grid: Grid, visits: Schedule, visit_column: str, outcome: Floats
) -> tuple[RowCount, ...]:
    """The fate of every row of the file."""
    early = sum(visit in visits.baseline for visit in selection.records.labels(visit_column))
    placed, observed = int((grid.visit >= 0).sum()), int((~np.isnan(outcome)).sum())
    others = [
        RowCount("At baseline or earlier", early),
        RowCount("At no analysed visit", len(grid.visit) - placed - early),
        RowCount("At an analysed visit, outcome missing", placed - observed),
    ]
    return (
        *selection.removed,
        *(count for count in others if count.rows),
        RowCount("At an analysed visit, outcome observed", observed),
    )
