"""What is estimated from completed data at one visit: means, risks and distributions.

These are the estimating equations of Example 2 and Remark 1 in Liu, Yang, Zhang and Liu (2023).
Each gives a value for every arm and then each active arm's difference from the control.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from readout.engine.arrays import Flags, Floats, Integers
from readout.engine.estimates import Quantity, by_arm
from readout.engine.inference.ancova import Ancova, VisitModel, with_differences
from readout.engine.inference.quantiles import (
    is_tied,
    kernel_variance,
    rank_variance,
    silverman_bandwidth,
)


@dataclass(frozen=True)
class Completed:
    """A visit's imputed values, with subject ``weights`` (B or 1, n).

    ``values`` is (missing subjects, B or 1, D): each missing value may stand for D draws, whose
    ``shares`` (missing subjects, B or 1, D) sum to one. Without shares, D is 1.
    """

    values: Floats
    weights: Floats
    shares: Floats | None = None

    def average(self, values: Floats) -> Floats:
        """(B, missing subjects): a function of ``values``, averaged over the draws."""
        if self.shares is None:
            return values[:, :, 0].T
        if values.shape[1] == 1:
            return (self.shares @ values.mT)[:, :, 0].T
        return np.asarray(np.einsum("cbd,cbd->bc", values, self.shares))


@dataclass(frozen=True)
class Estimand(ABC):
    """``outcome`` (n,) is that of the visit at ``position``, NaN where it is imputed."""

    arms: tuple[str, ...]
    visit: str
    position: int
    arm: Integers
    outcome: Floats

    @property
    @abstractmethod
    def quantities(self) -> list[Quantity]:
        """The S quantities, in the order of the estimates."""

    @abstractmethod
    def estimate(self, completed: Completed) -> Floats:
        """(B, S), NaN where a replicate cannot estimate them."""

    @abstractmethod
    def variance(self, completed: Completed, estimates: Floats) -> Floats:
        """(B, S): the complete-data variances of unweighted data sets, for Rubin's rules."""

    @property
    def complete_df(self) -> float:
        """The degrees of freedom that the variances would have with complete data."""
        return np.inf

    @property
    def least_se(self) -> Floats:
        """(S,): a floor for the standard errors, whatever the method."""
        return np.zeros(len(self.quantities))

    @cached_property
    def missing(self) -> Flags:
        """(n,)."""
        return np.isnan(self.outcome)

    def filled(self, completed: Completed) -> Floats:
        """(B, n): the outcome, with each missing value's average in its place."""
        imputed = completed.average(completed.values)
        outcome = np.tile(self.outcome, (len(imputed), 1))
        outcome[:, self.missing] = imputed
        return outcome

    def weighted_values(
        self, completed: Completed, subjects: Flags
    ) -> tuple[Floats, Floats, Integers]:
        """All values of these subjects (B or 1, N), their weights (B or 1, N) and owners (N,)."""
        seen, gone = (
            np.flatnonzero(subjects & ~self.missing),
            np.flatnonzero(subjects & self.missing),
        )
        rows = subjects[self.missing]
        drawn = completed.values[rows].transpose(1, 0, 2)
        mass = completed.weights[:, gone, None]
        if completed.shares is not None:
            mass = mass * completed.shares[rows].transpose(1, 0, 2)

        def join(observed: Floats, imputed: Floats) -> Floats:
            flat = imputed.reshape(len(imputed), len(gone) * drawn.shape[2])
            return np.hstack([np.broadcast_to(observed, (len(flat), len(seen))), flat])

        owners = np.append(seen, gone.repeat(drawn.shape[2]))
        return join(self.outcome[seen], drawn), join(completed.weights[:, seen], mass), owners


@dataclass(frozen=True)
class Means(Estimand):
    """LS means of the ANCOVA."""

    ancova: Ancova

    @property
    def model(self) -> VisitModel:
        """The ANCOVA's design at this visit."""
        return self.ancova.at(self.position)

    @property
    def quantities(self) -> list[Quantity]:
        """Means, then differences."""
        return by_arm(self.arms, self.visit, "mean", "difference")

    @property
    def complete_df(self) -> float:
        """The ANCOVA's residual degrees of freedom."""
        return float(self.model.df)

    def estimate(self, completed: Completed) -> Floats:
        """(B, S)."""
        basis, weights = self.model.basis, completed.weights
        imputed = weights[:, self.missing] * completed.average(completed.values)
        totals = weights @ (basis * np.nan_to_num(self.outcome)[:, None])
        rows, estimable = self.model.solver(weights)
        values = np.einsum("...cd,...d->...c", rows, totals + imputed @ basis[self.missing])
        return np.where(estimable[:, None], values, np.nan)

    def variance(self, completed: Completed, estimates: Floats) -> Floats:
        """(B, S): the least-squares variances.

        With arm interactions a difference depends on the covariates' sample means, and so their
        variance is added. Without it the limits would be too narrow for the population's effect.
        """
        outcome, basis = self.filled(completed), self.model.basis
        coefficients = outcome @ basis
        residuals = outcome - coefficients @ basis.T
        rows = self.model.solver(completed.weights)[0][0]
        variances = np.outer(
            np.einsum("bn,bn->b", residuals, residuals) / self.model.df, (rows**2).sum(axis=1)
        )
        if self.ancova.interact:
            variances += self.model.covariate_variance(coefficients)
        return variances


@dataclass(frozen=True)
class Risks(Estimand):
    """Unadjusted proportions of responders: those with ``sign * outcome <= bound`` (n,)."""

    sign: int
    bound: Floats

    @property
    def quantities(self) -> list[Quantity]:
        """Risks, then risk differences."""
        return by_arm(self.arms, self.visit, "risk", "risk-difference")

    def estimate(self, completed: Completed) -> Floats:
        """(B, S)."""
        in_arm = self.arm[:, None] == np.arange(len(self.arms))
        responds = self.sign * completed.values <= self.bound[self.missing, None, None]
        imputed = completed.weights[:, self.missing] * completed.average(responds * 1.0)
        observed = completed.weights @ (in_arm & (self.sign * self.outcome <= self.bound)[:, None])
        with np.errstate(invalid="ignore"):
            risks = (observed + imputed @ in_arm[self.missing]) / (completed.weights @ in_arm)
        return with_differences(risks)

    def variance(self, completed: Completed, estimates: Floats) -> Floats:
        """(B, S): binomial."""
        risks = estimates[:, : len(self.arms)]
        return with_sums(risks * (1 - risks) / np.bincount(self.arm))


@dataclass(frozen=True)
class Distribution(Estimand):
    """Each arm's quantiles, the least y with F(y) >= q, and its distribution function F."""

    probabilities: tuple[float, ...]
    points: tuple[float, ...]

    @property
    def least_se(self) -> Floats:
        """(S,): where ties matter in some arm, that from the ranks of the observed values.

        A density or a bootstrap takes too little account of a quantile's steps.
        """
        observed = [self.outcome[~self.missing & (self.arm == a)] for a in range(len(self.arms))]
        variances = np.zeros((len(self.probabilities), len(self.arms)))
        for index, q in enumerate(self.probabilities):
            if any(is_tied(values, q) for values in observed):
                variances[index] = [rank_variance(values, q) for values in observed]
        return np.append(np.sqrt(with_sums(variances)), np.zeros(len(self.points) * len(self.arms)))

    @property
    def quantities(self) -> list[Quantity]:
        """By probability the quantiles and their differences; then by point each arm's F."""
        found = [
            quantity
            for q in self.probabilities
            for quantity in by_arm(self.arms, self.visit, "quantile", "quantile-difference", q)
        ]
        return found + [
            Quantity("cdf", arm, self.visit, y) for y in self.points for arm in self.arms
        ]

    def estimate(self, completed: Completed) -> Floats:
        """(B, S)."""
        quantiles, shares = [], []
        for arm in range(len(self.arms)):
            values, mass, _ = self.weighted_values(completed, self.arm == arm)
            with np.errstate(invalid="ignore"):
                mass = mass / mass.sum(axis=1, keepdims=True)
            order = values.argsort(axis=1)
            ordered = np.take_along_axis(values, order, axis=1)
            cumulative = np.take_along_axis(mass, order, axis=1).cumsum(axis=1)
            wanted = np.array(self.probabilities) - 1e-10  # Rounding must not skip an exact step.
            first = np.array([row.searchsorted(wanted) for row in cumulative])
            quantiles.append(
                np.take_along_axis(ordered, first.clip(max=order.shape[1] - 1), axis=1)
            )
            shares.append(mass_at_most(values, mass, np.array(self.points)))
        return _side_by_side(
            with_differences(np.stack(quantiles, axis=2)), np.stack(shares, axis=2)
        )

    def variance(self, completed: Completed, estimates: Floats) -> Floats:
        """(B, S): by a kernel estimate of the density, and binomial for F."""
        arms, q = len(self.arms), self.probabilities
        split = len(q) * (2 * arms - 1)
        quantiles = estimates[:, :split].reshape(len(estimates), len(q), 2 * arms - 1)
        shares = estimates[:, split:].reshape(len(estimates), len(self.points), arms)
        outcome, sizes = self.filled(completed), np.bincount(self.arm)
        variances = np.empty((len(estimates), len(q), arms))
        for arm in range(arms):
            values = outcome[:, self.arm == arm]
            width = silverman_bandwidth(values)
            for index, probability in enumerate(q):
                found = quantiles[:, index, arm]
                variances[:, index, arm] = kernel_variance(values, found, probability, width)
        return _side_by_side(with_sums(variances), np.maximum(shares * (1 - shares), 0) / sizes)


def with_sums(variances: Floats) -> Floats:
    """Append the variances of the differences between independent arms."""
    return np.concatenate([variances, variances[..., 1:] + variances[..., :1]], axis=-1)


def mass_at_most(values: Floats, mass: Floats, points: Floats) -> Floats:
    """(B, P): the ``mass`` of the ``values`` (both B or 1, N) at or below each of ``points``."""
    distinct, back = np.unique(points, return_inverse=True)
    bins, mass = np.broadcast_arrays(distinct.searchsorted(values), mass)
    width = len(distinct) + 1
    cells = bins + width * np.arange(len(bins))[:, None]
    totals = np.bincount(cells.ravel(), mass.ravel(), minlength=width * len(bins))
    return np.asarray(totals.reshape(-1, width).cumsum(axis=1, dtype=float)[:, back])


def _side_by_side(*parts: Floats) -> Floats:
    return np.hstack([part.reshape(len(part), part.shape[1] * part.shape[2]) for part in parts])


def estimate_all(
    estimands: Sequence[Estimand], missing: Flags, complete: Callable[[Integers], Completed]
) -> list[tuple[Estimand, Completed, Floats]]:
    """Each estimand's estimates; ``complete`` gets a visit's places among the missing values."""
    visit_of_cell = np.nonzero(missing)[1]
    positions = {estimand.position for estimand in estimands}
    completed = {j: complete(np.flatnonzero(visit_of_cell == j)) for j in positions}
    return [(e, completed[e.position], e.estimate(completed[e.position])) for e in estimands]


def estimates_of(
    estimands: Sequence[Estimand], missing: Flags, complete: Callable[[Integers], Completed]
) -> Floats:
    """(B, S): the estimates of all estimands, side by side."""
    return np.hstack([values for _, _, values in estimate_all(estimands, missing, complete)])


def single_values(imputed: Floats, weights: Floats) -> Callable[[Integers], Completed]:
    """The completion in which each replicate has one value (B, missing values) for each."""
    return lambda cells: Completed(imputed[:, cells].T[:, :, None], weights)
