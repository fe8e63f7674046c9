"""Decide which visits are analysed, and in which order."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite

from readout.engine.data.table import Table, is_missing, label_key, number, position
from readout.engine.errors import InputError, Problems, listed
from readout.engine.plan.data import Data

_BASELINE = re.compile(r"base ?line|bl|base|.*\(base ?line\)|base ?line \(.*\)")
PSEUDO_VISIT = re.compile(r"end ?point|unscheduled|locf|early term|last (obs|value)|\beo[ts]\b")
_FOLLOW_UP = re.compile(r"(week|month|year) ?[1-9]")
_LIST_THEM = "or list the visits in order under [data] visits"


@dataclass(frozen=True)
class Schedule:
    """The analysed visits in order, and the labels of baseline and earlier visits."""

    visits: tuple[str, ...]
    baseline: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def is_baseline_label(visit: str) -> bool:
    """Whether a visit is labelled as the baseline."""
    return _BASELINE.fullmatch(label_key(visit)) is not None


def baseline_flags(table: Table) -> list[bool]:
    """For each row, whether ADaM's ABLFL marks it as the baseline record."""
    flag = table.find("ABLFL")
    return [cell.upper() == "Y" for cell in table.text(flag)] if flag else [False] * len(table)


def schedule(table: Table, data: Data, visit: str) -> Schedule:
    """The plan's visits, or else all that follow baseline."""
    if data.visits:
        planned = _planned(table, data.visits, visit)
        return Schedule(planned, (), tuple(_doubts_about_list(table, data, visit, planned)))
    cells = table.labels(visit)
    rows = Counter(cells)
    flagged = Counter(c for c, flag in zip(cells, baseline_flags(table), strict=True) if flag)
    labels = [cell for cell in rows if cell]
    baseline = [v for v in labels if is_baseline_label(v) or 2 * flagged[v] > rows[v]]
    order = _order(table, data, visit, exempt=baseline)
    start = max((order[v] for v in baseline if v in order), default=-float("inf"))
    visits = tuple(sorted((v for v in order if order[v] > start), key=order.__getitem__))
    if not visits:
        raise InputError(f"{table.name}: {visit} has no visit after baseline. Check the column.")
    warnings = tuple(
        f'Visit "{v}" is analysed as a scheduled visit. If it is not one, list the visits '
        "under [data] visits."
        for v in visits
        if PSEUDO_VISIT.search(label_key(v))
    )
    early = tuple(v for v in labels if v not in visits)
    if odd := [f'"{v}"' for v in early if v not in baseline and _FOLLOW_UP.match(label_key(v))]:
        warnings += (
            f"Visit {listed(odd)} is ordered before baseline and is not analysed. If that is "
            "wrong, list the visits under [data] visits.",
        )
    return Schedule(visits, early, warnings)


def _planned(table: Table, wanted: tuple[str, ...], visit: str) -> tuple[str, ...]:
    present = [cell for cell in dict.fromkeys(table.labels(visit)) if cell]
    places = [position(name, present) for name in wanted]
    if absent := [f'"{name}"' for name, at in zip(wanted, places, strict=True) if at is None]:
        raise InputError(
            f"{table.name} has no rows at visit {listed(absent)}; {visit} holds "
            f"{listed(present, most=20)}. Correct [data] visits."
        )
    if len(set(places)) < len(places):
        raise InputError("[data] visits names a visit twice. List each once.")
    return tuple(present[at] for at in places if at is not None)


def _doubts_about_list(
    table: Table, data: Data, visit: str, planned: tuple[str, ...]
) -> Iterator[str]:
    """Rows that seem to belong to a listed visit, and an order against the visit numbers."""
    column = table.find(data.visit_order or "AVISITN")
    cells = table.labels(visit)
    keys = [number(cell) for cell in (table.text(column) if column else cells)]
    key_of = {
        cell: key
        for cell, key in zip(cells, keys, strict=True)
        if cell in planned and isfinite(key)
    }
    spellings = {re.sub(r"[\s_]", "", label_key(name)) for name in planned}
    strays = [
        row
        for row, (cell, key) in enumerate(zip(cells, keys, strict=True))
        if cell not in planned
        and (key in key_of.values() or re.sub(r"[\s_]", "", label_key(cell)) in spellings)
    ]
    if strays:
        names = listed(dict.fromkeys(f'"{cells[row]}"' for row in strays))
        yield (
            f"{table.name}: {visit} is {names} at {table.place(strays)}, which is not in [data] "
            "visits but has the number or nearly the name of a visit there. Those rows are not "
            "analysed."
        )
    order = [key_of[name] for name in planned if name in key_of]
    if order != sorted(order):
        yield (
            f"[data] visits is not in the order of {column or visit}. The plan's order is used, "
            f"and its last visit is {planned[-1]}."
        )


def _order(table: Table, data: Data, visit: str, exempt: list[str]) -> dict[str, float]:
    """Each visit's sort key; the ``exempt`` visits need have none."""
    cells = table.labels(visit)
    labels = [cell for cell in dict.fromkeys(cells) if cell]
    column = table.find(data.visit_order or "AVISITN") or (
        visit if visit in table.value_labels else None
    )
    if column is None:
        keys = {v: number(v) for v in labels if isfinite(number(v))}
        unnumbered = [v for v in labels if v not in keys and v not in exempt]
        if unnumbered and len(unnumbered) + len(keys) > 1:
            raise InputError(
                f"{table.name}: the order of the visits {listed(labels)} is not known. "
                f"Set [data] visit_order to a numeric column, {_LIST_THEM}."
            )
        return keys | dict.fromkeys(unnumbered, 1.0)
    found: dict[str, set[float]] = {v: set() for v in labels}
    for cell, value in zip(cells, table.numbers(column).tolist(), strict=True):
        if cell and isfinite(value):
            found[cell].add(value)
    problems = Problems()
    for name, values in found.items():
        if len(values) > 1 or not (values or name in exempt):
            has = f"the values {listed(f'{v:g}' for v in sorted(values))}" if values else "no value"
            problems.add(
                f'{table.name}: visit "{name}" has {has} in {column}. Give it one, {_LIST_THEM}.'
            )
    keys = {name: min(values) for name, values in found.items() if values}
    for value, count in Counter(keys.values()).items():
        if count > 1:
            same = listed(f'"{name}"' for name in keys if keys[name] == value)
            problems.add(
                f"{table.name}: the visits {same} share {column} = {value:g}. "
                f"Give each its own number, {_LIST_THEM}."
            )
    problems.stop_if_any()
    return keys


def check_unplaced_rows(table: Table, data: Data, visit: str, outcome: str) -> None:
    """Refuse outcomes without a visit, unless the plan says which visits it wants."""
    if data.visits:
        return
    cells = zip(table.labels(visit), table.text(outcome), baseline_flags(table), strict=True)
    rows = [i for i, (at, y, flag) in enumerate(cells) if not (at or is_missing(y) or flag)]
    if rows:
        raise InputError(
            f"{table.name}: {visit} is blank where {outcome} has a value, at {table.place(rows)}. "
            "Fill in the visit, or leave such rows out with [data] where or visits."
        )
