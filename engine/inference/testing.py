"""Confidence limits and p-values. Limits are always two-sided, and agree with the test."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from readout.engine.arrays import Floats
from readout.engine.estimates import Estimate, Quantity
from readout.engine.plan.plan import Plan


@dataclass(frozen=True)
class Hypothesis:
    """Differences in outcome units are tested against ``null``, and all else against zero.

    ``benefit`` is the sign of a favourable difference where the test is one-sided, else 0.
    """

    level: float = 0.95
    null: float = 0.0
    benefit: int = 0

    @staticmethod
    def of(plan: Plan) -> "Hypothesis":
        """The plan's test."""
        if not plan.testing.one_sided:
            return Hypothesis(plan.study.level)
        benefit = 1 if plan.data.better == "higher" else -1
        side = benefit if plan.testing.hypothesis == "superiority" else -benefit
        return Hypothesis(plan.study.level, side * plan.testing.margin + 0.0, benefit)

    @property
    def alpha(self) -> float:
        """The significance level of a comparison."""
        return round((1 - self.level) / (2 if self.benefit else 1), 12)

    def conclusion(self, estimate: Estimate) -> int | None:
        """For a comparison: the side of the null on which it is significant, else 0; None if untested."""
        if np.isnan(estimate.p):
            return None
        tests = self.applied_to([estimate.quantity])
        side = tests.side[0] or np.sign(estimate.estimate - tests.null[0])
        return int(side) if estimate.p < self.alpha else 0

    def applied_to(self, quantities: Sequence[Quantity]) -> "Tests":
        """The test of each quantity. More responders are always better."""
        in_units = np.array(
            [q.parameter in ("difference", "quantile-difference") for q in quantities]
        )
        risks = np.array([q.parameter == "risk-difference" for q in quantities])
        return Tests(
            self.level,
            self.null * in_units,
            self.benefit * in_units + abs(self.benefit) * risks * 1.0,
        )


@dataclass(frozen=True)
class Tests:
    """For S quantities: the ``null`` values, and each alternative's ``side`` (0 for both)."""

    level: float
    null: Floats
    side: Floats

    def repeated(self, times: int) -> "Tests":
        """The same tests for each of many cells."""
        return Tests(self.level, self.null.repeat(times), self.side.repeat(times))

    def p_value(self, below: Floats, above: Floats) -> Floats:
        """From the p-values against the alternatives ``below`` and ``above`` the null."""
        both = np.minimum(1, 2 * np.minimum(below, above))
        return np.where(self.side == 0, both, np.where(self.side < 0, below, above))


@dataclass(frozen=True)
class Inference:
    """Arrays over the quantities; ``df`` is infinite where the normal distribution is used."""

    estimate: Floats
    se: Floats
    df: Floats
    lower: Floats
    upper: Floats
    p: Floats


def wald(estimate: Floats, se: Floats, df: Floats | float, tests: Tests) -> Inference:
    """Limits and p-values from Student's t, or from the normal where ``df`` is infinite."""
    df = np.broadcast_to(df, estimate.shape)
    half_width = special.stdtrit(df, (1 + tests.level) / 2) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(se > 0, (estimate - tests.null) / se, np.nan)
    p = tests.p_value(special.stdtr(df, statistic), special.stdtr(df, -statistic))
    return Inference(estimate, se, df, estimate - half_width, estimate + half_width, p)


def as_estimates(
    quantities: Sequence[Quantity], inference: Inference, errors: Inference | None = None
) -> tuple[Estimate, ...]:
    """One record for each quantity, with the Monte Carlo ``errors`` of a random method.

    The limits of a proportion are kept within 0 and 1, and only means and differences have a p.
    """
    df = np.where(np.isinf(inference.df), np.nan, inference.df)
    shares = np.array([q.parameter in ("risk", "cdf") for q in quantities])
    lower, upper = (np.where(shares, v.clip(0, 1), v) for v in (inference.lower, inference.upper))
    tested = [q.is_comparison or q.parameter == "mean" for q in quantities]
    columns = [
        inference.estimate,
        inference.se,
        df,
        lower,
        upper,
        np.where(tested, inference.p, np.nan),
    ]
    if errors:
        columns += [
            errors.estimate,
            errors.se,
            errors.lower,
            errors.upper,
            np.where(tested, errors.p, np.nan),
        ]
    rows = np.column_stack(columns).tolist()
    return tuple(Estimate(q, *row) for q, row in zip(quantities, rows, strict=True))
