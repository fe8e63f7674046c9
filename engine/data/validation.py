"""Validate the data against the plan and assemble the trial."""

from dataclasses import dataclass, field, replace

import numpy as np

from readout.engine import limits
from readout.engine.arrays import Flags, Floats
from readout.engine.data import reshaping
from readout.engine.data.covariates import Grid, Kind, read_covariate
from readout.engine.data.events import read_events
from readout.engine.data.layout import find_columns, place_rows
from readout.engine.data.selection import Selection, check_adam_rows, select
from readout.engine.data.table import Table, position
from readout.engine.data.trial import (
    Columns,
    Covariate,
    Events,
    RowCount,
    Trial,
    first_trailing_gap,
    named_cells,
)
from readout.engine.data.visits import Schedule, check_unplaced_rows, schedule
from readout.engine.errors import InputError, Problems, counted
from readout.engine.plan import data as plan
from readout.engine.plan.messages import suggestion

# Squares of larger numbers would overflow, and no trial measures them.
_LARGEST = 1e30


@dataclass
class _Findings:
    """What validation has to say so far; ``notes`` tell what was derived."""

    problems: Problems = field(default_factory=Problems)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def build_trial(
    tables: dict[str, Table],
    data: plan.Data,
    covariate_names: tuple[str, ...],
    event_spec: plan.Events | None,
) -> Trial:
    """The trial in the ``data``, ``subjects`` and ``event`` tables, or all their faults."""
    found = _Findings(warnings=[warning for table in tables.values() for warning in table.warnings])
    problems, table, roster = found.problems, tables["data"], tables.get("subjects")
    table.require_rows()
    if data.wide:
        table, data = reshaping.from_wide(table, data)
        found.notes.append(
            f"{table.name} has a column for each visit; each of its rows counts once for each."
        )
    columns, covariate_columns = find_columns(table, roster, data, covariate_names, problems)
    selection, value = None, None
    with problems.gathering():
        selection, value = _select(table, roster, data, columns, found)
    if selection is None:
        raise InputError(*problems.found)
    records, visits = selection.records, Schedule(())
    with problems.gathering():
        records.check_spelling(columns.visit)
        visits = schedule(records, data, columns.visit)
    with problems.gathering():
        check_unplaced_rows(records, data, columns.visit, value or columns.outcome)
    found.warnings += visits.warnings
    grid = place_rows(selection, columns, visits, problems)

    outcome = np.full((len(grid.subjects), len(grid.visits)), np.nan)
    with problems.gathering():
        outcome = _read_outcome(records, grid, value or columns.outcome, data, found)
    covariates, kept = _read_covariates(
        selection, grid, columns, covariate_columns, data, ~np.isnan(outcome), found
    )
    if value and columns.baseline in covariates:
        baseline = np.broadcast_to(covariates[columns.baseline].values, outcome.shape)
        outcome = np.reshape(
            reshaping.change_from(outcome.ravel().tolist(), baseline.ravel().tolist()),
            outcome.shape,
        )
    if not problems.found:
        _check_visits_vary(records, grid, columns.outcome, outcome[kept], problems)
    arms: tuple[str, ...] = ()
    if columns.arm in covariates:
        with problems.gathering():
            arms = _order_arms(
                covariates[columns.arm].of(kept).levels, data.control, table, columns.arm
            )

    blank = ("",) * len(grid.subjects)
    events, event_counts = (
        Events(first_trailing_gap(~np.isnan(outcome)), blank, blank),
        list[RowCount](),
    )
    if event_spec and grid.visits:
        with problems.gathering():
            source = tables["event" if "event" in tables else "subjects"]
            events, event_counts, note = read_events(
                source, event_spec, data, selection, grid, ~np.isnan(outcome)
            )
            found.notes += filter(None, [note])
    problems.stop_if_any()

    allocation = covariates.pop(columns.arm).of(kept)
    return Trial(
        columns=columns,
        subjects=tuple(np.array(grid.subjects)[kept].tolist()),
        arms=arms,
        visits=grid.visits,
        arm=np.array([arms.index(level) for level in allocation.levels])[
            allocation.values[:, 0].astype(int)
        ],
        outcome=outcome[kept],
        covariates={name: covariate.of(kept) for name, covariate in covariates.items()},
        events=events.of(kept),
        row_counts=(
            *_count_rows(selection, grid, visits, columns.visit, outcome, kept),
            *event_counts,
        ),
        encodings={source.name: source.encoding for source in tables.values() if source.encoding},
        notes=tuple(found.notes),
        warnings=tuple(found.warnings),
    )


def _select(
    table: Table, roster: Table | None, data: plan.Data, columns: Columns, found: _Findings
) -> tuple[Selection, str | None]:
    """The selection with any derived baseline, and the column of values if change is computed."""
    selection = select(table, roster, data)
    found.warnings += [
        *selection.warnings,
        *check_adam_rows(selection.records, data, found.problems),
    ]
    value, baseline = reshaping.value_column(table, data), columns.baseline
    if baseline and not table.find(baseline) and not (roster is not None and roster.find(baseline)):
        source = value or table.find(data.value or "AVAL") or columns.outcome
        if data.outcome_is == "change" and source == columns.outcome:
            table.require("[data] baseline", baseline)
        selection = replace(
            selection, records=reshaping.with_baseline(selection.records, data, source, baseline)
        )
        found.notes.append(f"{baseline} is {source} in each subject's baseline row.")
    if value:
        found.notes.append(f"{columns.outcome} is computed as {value} minus {baseline}.")
    return selection, value


def _read_outcome(
    records: Table, grid: Grid, column: str, data: plan.Data, found: _Findings
) -> Floats:
    placed = np.flatnonzero(grid.visit >= 0) if grid.visits else np.arange(len(records))
    analysed = records.take(placed.tolist())
    values = np.full(len(records), np.nan)
    values[placed] = analysed.numbers(column)
    _check_magnitude(values, records.name, column)
    found.warnings += reshaping.unused_values_warning(analysed, data, column)
    return grid.spread(values)


def _check_magnitude(values: Floats, file: str, column: str) -> None:
    largest = np.abs(np.nan_to_num(values)).max(initial=0)
    if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
        raise InputError(
            f"{file}: {column} has values as large as {largest:g}. Check them, or change the unit."
        )


def _check_visits_vary(
    records: Table, grid: Grid, column: str, outcome: Floats, problems: Problems
) -> None:
    for visit, at_visit in zip(grid.visits, outcome.T, strict=True):
        seen = at_visit[~np.isnan(at_visit)]
        if not len(seen) or seen.min() == seen.max():
            state = f"is always {seen[0]:g}" if len(seen) else "has no value"
            problems.add(
                f'{records.name}: {column} {state} at visit "{visit}". '
                "Check the data, or list the visits to analyse under [data] visits."
            )


def _read_covariates(
    selection: Selection,
    grid: Grid,
    columns: Columns,
    names: list[str],
    data: plan.Data,
    observed: Flags,
    found: _Findings,
) -> tuple[dict[str, Covariate], Flags]:
    """The arm and the covariates, and the subjects who stay in the trial."""
    factors = {name.casefold() for name in data.factors}
    computed = reshaping.value_column(selection.population, data)
    covariates, kept = {}, np.ones(len(grid.subjects), dtype=bool)
    for column in [columns.arm, *names]:
        is_arm, is_baseline = column == columns.arm, column == columns.baseline
        kind = Kind(is_arm or column.casefold() in factors, is_baseline, is_arm or is_baseline)
        with found.problems.gathering():
            covariate, file, warnings = read_covariate(selection, grid, column, kind)
            _check_magnitude(covariate.values, file, column)
            found.warnings += warnings
            lacking = np.asarray(np.isnan(covariate.values).all(axis=1))
            if covariate.varies_over_time:
                _check_known_where_observed(covariate, observed, grid, f"{file}: {column}")
            elif lacking.any() and grid.visits:
                has_mean = not (covariate.levels or (is_baseline and computed))
                missing = f"{column} is missing for {grid.named(lacking)}"
                policy = "error" if is_arm or lacking.all() else data.missing_covariates
                if policy == "exclude":
                    kept &= ~lacking
                    found.warnings.append(f"{missing}; the plan excludes them from every analysis.")
                elif policy == "mean" and has_mean:
                    mean = float(np.nanmean(covariate.values))
                    covariate = Covariate(np.nan_to_num(covariate.values, nan=mean))
                    found.warnings.append(
                        f"{missing}; as the plan says, the mean of all others, {mean:.6g}, is "
                        "filled in."
                    )
                else:
                    raise InputError(
                        f"{file}: {missing}. Supply it, or {_remedy(is_arm, has_mean)}."
                    )
            covariates[column] = covariate
    return covariates, kept


def _remedy(is_arm: bool, has_mean: bool) -> str:
    if is_arm:
        return "leave those subjects out with [data] where"
    return 'set [data] missing_covariates = "exclude"' + ' or "mean"' * has_mean


def _check_known_where_observed(
    covariate: Covariate, observed: Flags, grid: Grid, name: str
) -> None:
    if (unknown := np.isnan(covariate.values) & observed).any():
        raise InputError(
            f"{name} varies over time and is missing for "
            f"{named_cells(unknown, grid.subjects, grid.visits)}. Supply it, or take the column "
            "out of the plan."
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
            f'{table.name}: {arm} holds only "{levels[0]}", so nothing can be compared. Check '
            "[data] arm and where."
        )
    limits.within(
        len(levels), limits.ARMS, f"{table.name}: {arm} has {{}} arms", "Check [data] arm."
    )
    return (levels[at], *levels[:at], *levels[at + 1 :])


def _count_rows(
    selection: Selection,
    grid: Grid,
    visits: Schedule,
    visit_column: str,
    outcome: Floats,
    kept: Flags,
) -> list[RowCount]:
    """The fate of every row of the outcome file, after those that the selection removed."""
    records, inside = selection.records, kept[grid.subject]
    early = int((np.isin(records.labels(visit_column), visits.baseline) & inside).sum())
    placed, observed = (
        int(((grid.visit >= 0) & inside).sum()),
        int((~np.isnan(outcome[kept])).sum()),
    )
    fates = {
        f"A covariate is missing ({counted(int((~kept).sum()), 'subject')} excluded)": int(
            (~inside).sum()
        ),
        "At baseline or earlier": early,
        "At no analysed visit": int(inside.sum()) - placed - early,
        "At an analysed visit, outcome missing": placed - observed,
        "At an analysed visit, outcome observed": observed,
    }
    counts = [
        *selection.removed,
        *(RowCount(records.name, fate, rows) for fate, rows in fates.items() if rows),
    ]
    return sorted(counts, key=lambda count: count.file != records.name)
