"""Read intercurrent events from an event file or from the subjects file."""

from collections import Counter
from datetime import date
from typing import get_args

import numpy as np

from readout.engine.arrays import Flags, Floats, Integers
from readout.engine.data.covariates import Grid
from readout.engine.data.selection import Selection, ids_of, matching
from readout.engine.data.table import Table, label_key, position
from readout.engine.data.trial import Events, RowCount, first_trailing_gap, named_cells
from readout.engine.errors import InputError, Problems, listed
from readout.engine.plan import data as plan
from readout.engine.plan.analyses import Strategy, strategy_name


def read_events(
    table: Table,
    spec: plan.Events,
    data: plan.Data,
    selection: Selection,
    grid: Grid,
    observed: Flags,
) -> tuple[Events, list[RowCount], str]:
    """Each subject's event; the fate of each row; and a sentence on how events were placed."""
    columns = _find_columns(table, spec, data)
    counts = []

    def keep(rows: Table, fate: str) -> Table:
        if len(rows) < len(table):
            counts.append(RowCount(f"{table.name}, for events", fate, len(table) - len(rows)))
        return rows

    def cells(key: str) -> list[str]:
        return table.labels(column) if (column := columns[key]) else [""] * len(table)

    inside = [
        row
        for row, name in enumerate(ids_of(table, data.subject))
        if name not in selection.excluded
    ]
    table = keep(table.take(inside), "Subject not in the analysis set")
    for name, values in spec.where.items():
        table = keep(
            matching(table, table.require("[events] where", name), values, "[events] where"),
            f"Not selected by {name}",
        )
    uneventful = {label_key(reason) for reason in spec.no_event}
    described = zip(cells("reason"), cells("visit"), cells("strategy"), strict=True)
    only_dated = columns["date"] and not columns["reason"]
    rows = [
        row
        for row, (parts, when) in enumerate(zip(described, cells("date"), strict=True))
        if (any(parts) or (only_dated and when)) and label_key(parts[0]) not in uneventful
    ]
    table = keep(table.take(rows), "No event")

    problems = Problems()
    owners, reasons = grid.owners(table), cells("reason")
    strategies = _strategies(table, spec, cells("strategy"), reasons, problems)
    _check_subjects(table, ids_of(table, data.subject), owners, problems)
    visits = first_trailing_gap(observed)[owners]
    note = (
        f"{table.name} gives no visit, so an event first affects the visit after the subject's "
        "last value."
    )
    with problems.gathering():
        if columns["visit"]:
            visits, note = _named_visits(table, cells("visit"), grid), ""
        elif columns["date"]:
            visits = _dated_visits(table, columns["date"], spec, selection.records, grid, observed)
            note = (
                f"An event first affects the visit after the last whose {spec.visit_date} is on "
                f"or before {columns['date']}."
            )
    problems.stop_if_any()

    late = visits == len(grid.visits)
    table = keep(table.take(np.flatnonzero(~late).tolist()), "Event after the last visit")
    visit = np.full(len(grid.subjects), len(grid.visits))
    strategy, reason = [""] * len(visit), [""] * len(visit)
    for row in np.flatnonzero(~late):
        visit[owners[row]], strategy[owners[row]], reason[owners[row]] = (
            visits[row],
            strategies[row],
            reasons[row],
        )
    counts.append(RowCount(f"{table.name}, for events", "Event", len(table)))
    return Events(visit, tuple(strategy), tuple(reason)), counts, note


def _find_columns(table: Table, spec: plan.Events, data: plan.Data) -> dict[str, str | None]:
    """A file with reasons may lack a visit, as ADSL does."""
    needs_visit = not (spec.date or spec.reason)
    wanted = {
        "visit": spec.visit
        or (data.visit if needs_visit else None if spec.date else table.find(data.visit)),
        "date": spec.date,
        "strategy": spec.strategy or (None if spec.by_reason else table.find("STRATEGY")),
        "reason": spec.reason,
    }
    problems = Problems()
    columns = {}
    with problems.gathering():
        ids_of(table, data.subject)
    for key, name in wanted.items():
        with problems.gathering():
            columns[key] = table.require(f"[events] {key}", name) if name else None
    problems.stop_if_any()
    return columns


def _quoted(cells: list[str], rows: list[int]) -> str:
    return listed(dict.fromkeys(f'"{cells[row]}"' for row in rows))


def _strategies(
    table: Table, spec: plan.Events, own: list[str], reasons: list[str], problems: Problems
) -> list[str]:
    by_reason = {label_key(reason): strategy for reason, strategy in spec.by_reason.items()}
    found = [
        str(strategy_name(name)) or by_reason.get(label_key(reason), "")
        for name, reason in zip(own, reasons, strict=True)
    ]
    if rows := [row for row, name in enumerate(found) if name not in ("", *get_args(Strategy))]:
        problems.add(
            f"{table.name}: the strategy {_quoted(own, rows)} at {table.place(rows)} is not known. "
            f"The strategies are {listed(get_args(Strategy))}."
        )
    if spec.by_reason and (rows := [row for row, name in enumerate(found) if not name]):
        problems.add(
            f"{table.name}: the reason {_quoted(reasons, rows)} at {table.place(rows)} has no "
            "strategy. Add it to [events] by_reason, or to no_event if it is no event."
        )
    return found


def _check_subjects(
    table: Table, subjects: list[str], owners: Integers, problems: Problems
) -> None:
    if rows := np.flatnonzero(owners < 0).tolist():
        problems.add(
            f"{table.name}: the subject {_quoted(subjects, rows)} at {table.place(rows)} is not in "
            "the trial's data. Spell the id as there, or give the subject a row there."
        )
    if repeated := [name for name, count in Counter(subjects).items() if count > 1]:
        problems.add(
            f"{table.name} has several rows for subject {listed(repeated)}. Keep the one event "
            "that decides the imputation."
        )


def _named_visits(table: Table, names: list[str], grid: Grid) -> Integers:
    places = {name: position(name, grid.visits) for name in set(names)}
    if rows := [row for row, name in enumerate(names) if places[name] is None]:
        raise InputError(
            f"{table.name}: the visit {_quoted(names, rows)} at {table.place(rows)} is not "
            f"analysed. Give the first affected visit, one of {listed(grid.visits, most=20)}."
        )
    return np.array([places[name] for name in names], dtype=int)


def _dated_visits(
    table: Table, column: str, spec: plan.Events, records: Table, grid: Grid, observed: Flags
) -> Integers:
    visit_column = records.require("[events] visit_date", spec.visit_date)
    placed = np.flatnonzero(grid.visit >= 0)
    visits = records.take(placed.tolist())
    if table.holds_numbers(column) != visits.holds_numbers(visit_column) and len(table):
        raise InputError(
            f"[events] date is {column} and visit_date is {visit_column}; both must be dates, or "
            "both study days."
        )
    when, times = _days(table, column), np.full(len(records), np.nan)
    times[placed] = _days(visits, visit_column)
    if rows := np.flatnonzero(np.isnan(when)).tolist():
        raise InputError(
            f"{table.name}: {column} is blank at {table.place(rows)}. Give each event its date."
        )
    owners, dated = grid.owners(table), grid.spread(times)
    undated = observed & np.isnan(dated) & np.isin(np.arange(len(dated)), owners)[:, None]
    if undated.any():
        raise InputError(
            f"{records.name}: {visit_column} is blank for "
            f"{named_cells(undated, grid.subjects, grid.visits)}, so the subject's event cannot "
            "be placed. Supply the date."
        )
    return first_trailing_gap(dated[owners] <= when[:, None])


def _days(table: Table, column: str) -> Floats:
    """Study days as they stand, or ISO dates as day numbers."""
    if table.holds_numbers(column):
        return table.numbers(column)
    days = np.full(len(table), np.nan)
    for row, cell in enumerate(table.labels(column)):
        try:
            days[row] = date.fromisoformat(cell[:10]).toordinal() if cell else np.nan
        except ValueError:
            raise InputError(
                f'{table.name}: {column} has "{cell}" at {table.place([row])}. Write dates as '
                "2024-01-31."
            ) from None
    return days
