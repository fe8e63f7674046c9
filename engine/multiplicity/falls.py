"""The delta at which each claim falls, once multiplicity is counted.

Each active arm of an endpoint takes the result of its own grid at one delta, with the control
unshifted, and the procedure is rerun. A claim can fall through another that passes it its level.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from readout.engine.arrays import Flags, Floats
from readout.engine.estimates import OF_RESPONDERS
from readout.engine.multiplicity.decisions import Decision, one_sided_p
from readout.engine.multiplicity.hypotheses import PRIMARY, Family, Test
from readout.engine.multiplicity.procedures import hochberg
from readout.engine.plan.plan import Plan
from readout.engine.plan.tipping import Tipping
from readout.engine.tipping.search import TippingGrid

_HALVINGS = 45
_SCAN = 201


Fate = Literal["falls", "holds", "not established"]


@dataclass(frozen=True)
class Fall:
    """What becomes of a hypothesis as the delta of a ``tipping`` analysis of ``endpoint`` worsens.

    ``delta`` is where it ``falls``, or else the end of the range that it ``holds`` to, or the
    start at which it is ``not established``. If the delta ``moves`` its own result, ``nominal`` is
    where that alone would lose the whole level, or NaN.
    """

    hypothesis: str
    endpoint: str
    tipping: str
    analysis: str
    outcome: Fate
    delta: float
    moves: bool
    nominal: float


def falls_under(
    family: Family,
    runs: Mapping[str, tuple[Decision, ...]],
    endpoint: str,
    plan: Plan,
    tipping: Tipping,
    grids: tuple[TippingGrid, ...],
) -> list[Fall]:
    """One for each hypothesis; none if the grid moves no hypothesis against the active arm.

    The other results are those of the run on the grid's analysis, or else of the primary run.
    """
    decisions = runs.get(tipping.analysis, runs[PRIMARY])
    courses = {
        index: _course(decision.test, grid)
        for index, decision in enumerate(decisions)
        for grid in grids
        if decision.test.endpoint == endpoint and _is_tested_by(decision.test, plan, tipping, grid)
    }
    worse = 1 if plan.data.better == "lower" else -1
    ends = np.sort(worse * grids[0].values[[0, -1]])
    if not courses or ends[1] <= 0:
        return []
    deltas = worse * np.linspace(max(ends[0], 0), ends[1], _SCAN) + 0.0
    fixed = np.nan_to_num([decision.one_sided for decision in decisions], nan=1)
    levels = np.array([decision.level / decision.test.sides for decision in decisions])

    def p_at(delta: float) -> Floats:
        return np.array([courses[i](delta) if i in courses else p for i, p in enumerate(fixed)])

    def rejected(delta: float) -> Flags:
        p = p_at(delta)
        if family.method == "dunnett":
            return p <= levels
        return (family.graph.adjusted(p) if family.graph else hochberg(p)) <= family.alpha

    together = _first_losses(rejected, deltas)
    alone = _first_losses(lambda delta: p_at(delta) <= family.alpha, deltas)
    found = []
    for index, decision in enumerate(decisions):
        outcome, delta = together[index]
        nominal = alone[index][1] if index in courses and alone[index][0] == "falls" else np.nan
        where = (decision.test.hypothesis, endpoint, tipping.id, tipping.analysis)
        found.append(Fall(*where, outcome, delta, index in courses, nominal))
    return found


def _is_tested_by(test: Test, plan: Plan, tipping: Tipping, grid: TippingGrid) -> bool:
    """Whether the grid has the test's comparison, of the same subjects and responders."""
    own, tipped = (plan.analysis_named(name) for name in (test.analysis, tipping.analysis))
    if replace(test.quantity, at=None) != replace(grid.quantity, at=None):
        return False
    if own is not tipped and (own is not plan.primary or own.where != tipped.where):
        return False
    if test.quantity.parameter not in OF_RESPONDERS:
        return True
    first, second = (analysis.setting("responder") for analysis in (own, tipped))
    thresholds = first.thresholds[test.quantity.at], second.thresholds[grid.quantity.at]
    return (first.scale, first.rule, thresholds[0]) == (second.scale, second.rule, thresholds[1])


def _course(test: Test, grid: TippingGrid) -> Callable[[float], float]:
    """The one-sided p at any delta, by a spline through the normal scores of the grid's scan."""
    from scipy.interpolate import CubicSpline  # Slow to import.

    results = grid.course
    p = one_sided_p(test, results.estimate, results.se, results.df, results.p)
    scores = special.ndtri(np.clip(np.nan_to_num(p, nan=1), 1e-300, 1 - 1e-16))
    apart = np.append(True, np.diff(grid.scan) > 1e-6 * np.ptp(grid.scan))
    spline = CubicSpline(grid.scan[apart], scores[apart])
    return lambda delta: float(special.ndtr(spline(delta)))


def _first_losses(rejected: Callable[[float], Flags], deltas: Floats) -> list[tuple[Fate, float]]:
    """For each hypothesis, what happens first along the ``deltas``, and where."""
    found: list[tuple[Fate, float]] = []
    for index, stands in enumerate(np.array([rejected(delta) for delta in deltas]).T):
        if stands.all() or not stands[0]:
            found.append(("holds", deltas[-1]) if stands[0] else ("not established", deltas[0]))
            continue
        before, after = deltas[stands.argmin() - 1 :][:2]
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            before, after = (middle, after) if rejected(middle)[index] else (before, middle)
        found.append(("falls", float(after)))
    return found
