"""Responders: their proportions, and what the adjusted comparisons of them have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isnan, nan

import numpy as np

from readout.engine.arrays import Flags, Floats
from readout.engine.estimates import Estimate, Quantity, by_arm
from readout.engine.inference.ancova import with_differences
from readout.engine.inference.endpoint import Completed
from readout.engine.inference.estimands import Estimand, with_sums

# These quantities are 1 or 0 in each data set, so that pooling gives their share.
DEGENERATE, PENALISED = "no-odds-ratio", "penalised"
_TOO_FEW = (
    "Too few subjects respond, or fail to, for some comparisons to be estimable (NE) or tested"
)


@dataclass(frozen=True)
class Risks(Estimand):
    """Unadjusted proportions of responders: those with ``sign * outcome <= bound`` (m,).

    ``at`` tells apart the thresholds of one analysis.
    """

    sign: int
    bound: Floats
    at: float | None

    @property
    def quantities(self) -> list[Quantity]:
        """Risks, then risk differences."""
        return by_arm(self.arms, self.endpoint.quantity("risk", self.at), "risk-difference")

    @property
    def in_arm(self) -> Floats:
        """(m, arms): indicators."""
        return np.eye(len(self.arms))[self.arm]

    @property
    def known_responses(self) -> Floats:
        """(m,): 1 for a subject who is known to respond."""
        return (self.sign * self.outcome <= self.bound) * 1.0

    def responses(self, completed: Completed) -> Floats:
        """(B, m): 1 for a responder; for an imputed value, the share of its draws that respond."""
        responds = self.sign * completed.values <= self.bound[self.missing, None, None]
        imputed = completed.average(responds * 1.0)
        count = max(len(imputed), len(completed.weights))
        responses = np.tile(self.known_responses, (count, 1))
        responses[:, self.missing] = imputed
        return responses

    def estimate(self, completed: Completed) -> Floats:
        """(B, S)."""
        return self.compare(self.responses(completed), completed.weights)[0]

    def analyse(self, completed: Completed) -> tuple[Floats, Floats]:
        """Without an imputed value, one data set stands for all."""
        responses = self.responses(completed)
        if self.missing.any():
            return self.compare(responses, completed.weights)
        estimates, variances = self.compare(responses[:1], completed.weights)
        return estimates.repeat(len(responses), axis=0), variances.repeat(len(responses), axis=0)

    def compare(self, responses: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The estimates (B, S) from ``responses`` (B, m), and the variances if unweighted."""
        risks, variances = self.proportions(responses, weights)
        return with_differences(risks), with_sums(variances)

    def proportions(self, responses: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each arm's (B, arms), and its binomial variance; 0 for an arm without subjects."""
        sizes = np.maximum(weights @ self.in_arm, 1e-300)
        risks = (weights * responses) @ self.in_arm / sizes
        return risks, np.maximum(risks * (1 - risks), 0) / sizes

    def undetermined(self, free: Floats) -> Flags:
        """Also what rests on an arm without subjects."""
        empty = np.flatnonzero(self.in_arm.sum(axis=0) == 0)
        return super().undetermined(free) | self.resting_on(empty)

    def reported(self, pooled: Sequence[Estimate]) -> tuple[list[Estimate], list[str]]:
        """A difference between arms in which all subjects are alike has no test."""
        if any(e.quantity.is_comparison and e.se == 0 for e in pooled):
            return list(pooled), [_TOO_FEW]
        return list(pooled), []


def adjusted_rows(pooled: Sequence[Estimate], most_degenerate: float) -> list[Estimate]:
    """The results, from quantities as they are pooled: log odds ratios, and roots of chi-squares.

    An odds ratio is left out if more than a share ``most_degenerate`` of the data sets have none.
    A standard error of 0 gives no limits.
    """
    degenerate = {
        (e.quantity.level, e.quantity.arm)
        for e in pooled
        if e.quantity.parameter == DEGENERATE and e.estimate > most_degenerate
    }
    untested = {
        (e.quantity.level, e.quantity.arm)
        for e in pooled
        if e.quantity.parameter == "risk-difference" and e.estimate == 0 and not e.se > 1e-12
    }
    rows = []
    for found in pooled:
        quantity = found.quantity
        key = (quantity.level, quantity.arm)
        if quantity.parameter == "odds-ratio":
            is_lost = key in degenerate or isnan(found.estimate)
            rows.append(Estimate(quantity, nan) if is_lost else found.exponential("odds-ratio"))
        elif quantity.parameter == "cmh":
            rows.append(Estimate(quantity, nan) if key in untested else _chi_square(found))
        elif quantity.parameter in ("risk", "risk-difference") and not found.se > 1e-12:
            rows.append(Estimate(quantity, found.estimate, mc_se=found.mc_se))
        elif quantity.parameter == "risk-difference":
            rows.append(replace(found, lower=max(found.lower, -1), upper=min(found.upper, 1)))
        elif quantity.parameter not in (DEGENERATE, PENALISED):
            rows.append(found)
    return rows


def _chi_square(root: Estimate) -> Estimate:
    if not root.se > 0:
        return Estimate(root.quantity, nan)
    statistic = root.estimate / root.se
    return Estimate(
        root.quantity,
        statistic**2,
        df=root.df,
        p=root.p,
        mc_se=2 * abs(statistic) * root.mc_se / root.se,
        mc_se_p=root.mc_se_p,
    )


def thin_data_clauses(pooled: Sequence[Estimate], rows: Sequence[Estimate]) -> list[str]:
    """Why ``adjusted_rows`` left out numbers of a comparison that was ``pooled``."""
    known = {e.quantity for e in pooled if e.is_estimable and e.quantity.is_comparison}
    return [_TOO_FEW] if any(e.quantity in known and isnan(e.se) for e in rows) else []
