"""Read the file of intercurrent events."""

from collections import Counter
from typing import get_args

import numpy as np

from readout.engine.data.covariates import Grid
from readout.engine.data.table import Table, label_key, position
from readout.engine.data.trial import Events
from readout.engine.errors import Problems, listed
from readout.engine.plan import plan
from readout.engine.plan.analyses import Strategy, strategy_name


def read_events(table: Table, spec: plan.Events, data: plan.Data, grid: Grid) -> Events:
    """Each subject's first affected visit, strategy and reason."""
    problems = Problems()
    wanted = {
        "[data] subject": data.subject,
        "[events] visit": spec.visit or data.visit,
        "[events] strategy": spec.strategy or (None if spec.by_reason else table.find("STRATEGY")),
        "[events] reason": spec.reason,
    }
    cells = []
    for key, name in wanted.items():
        with problems.gathering():
            cells.append(table.labels(table.require(key, name)) if name else [""] * len(table.rows))
    problems.stop_if_any()
    subjects, visits, strategies, reasons = cells

    index = {name: at for at, name in enumerate(grid.subjects)}
    visit_at = {name: position(name, grid.visits) for name in set(visits)}
    by_reason = {label_key(reason): strategy for reason, strategy in spec.by_reason.items()}
    strategies = [
        str(strategy_name(own)) or by_reason.get(label_key(reason), "")
        for own, reason in zip(strategies, reasons, strict=True)
    ]
    _check_subjects(table, subjects, index, problems)
    if rows := [row for row, name in enumerate(visits) if visit_at[name] is None]:
        unknown = listed(dict.fromkeys(f'"{visits[row]}"' for row in rows))
        problems.add(
            f"{table.name}: the visit {unknown} at {table.place(rows)} is not analysed. "
            f"Give the first affected visit, one of {listed(grid.visits, most=20)}."
        )
    if rows := [
        row for row, name in enumerate(strategies) if name not in ("", *get_args(Strategy))
    ]:
        unknown = listed(dict.fromkeys(f'"{strategies[row]}"' for row in rows))
        problems.add(
            f"{table.name}: the strategy {unknown} at {table.place(rows)} is not known. "
            f"The strategies are {listed(get_args(Strategy))}."
        )
    if spec.by_reason and (rows := [row for row, name in enumerate(strategies) if not name]):
        unknown = listed(dict.fromkeys(f'"{reasons[row]}"' for row in rows))
        problems.add(
            f"{table.name}: the reason {unknown} at {table.place(rows)} has no strategy. "
            "Add it to [events] by_reason."
        )
    problems.stop_if_any()

    visit = np.full(len(index), len(grid.visits))
    strategy, reason = [""] * len(index), [""] * len(index)
    for row, name in enumerate(subjects):
        at = index[name]
        visit[at], strategy[at], reason[at] = visit_at[visits[row]], strategies[row], reasons[row]
    return Events(visit, tuple(strategy), tuple(reason))


def _check_subjects(
    table: Table, subjects: list[str], index: dict[str, int], problems: Problems
) -> None:
    if rows := [row for row, name in enumerate(subjects) if name not in index]:
        unknown = listed(f'"{subjects[row]}"' for row in rows)
        problems.add(
            f"{table.name}: the subject {unknown} at {table.place(rows)} is not in the outcome "
            "data. Spell the id as there, or give the subject a row there."
        )
    if repeated := [name for name, count in Counter(subjects).items() if count > 1]:
        problems.add(
            f"{table.name} has several rows for subject {listed(repeated)}. "
            "Keep the one event that decides the imputation."
        )
