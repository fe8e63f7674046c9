"""What is estimated from a completed endpoint: means and distributions.

These are the estimating equations of Example 2 and Remark 1 in Liu, Yang, Zhang and Liu (2023).
Each gives a value for every arm and then each active arm's difference from the control.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from readout.engine.arrays import Flags, Floats, Integers
from readout.engine.estimates import Estimate, Quantity, by_arm
from readout.engine.inference.ancova import Ancova, VisitModel, with_differences
from readout.engine.inference.endpoint import Completed, Completion, Endpoint
from readout.engine.inference.joint_tests import contrast_quantities
from readout.engine.inference.quantiles import (
    is_tied,
    kernel_variance,
    rank_variance,
    silverman_bandwidth,
)

NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Estimand(ABC):
    """Quantities of an endpoint, as functions of its completed values."""

    endpoint: Endpoint

    @property
    @abstractmethod
    def quantities(self) -> list[Quantity]:
        """The S quantities, in the order of the estimates."""

    @abstractmethod
    def estimate(self, completed: Completed) -> Floats:
        """(B, S), NaN where a replicate cannot estimate them."""

    @abstractmethod
    def analyse(self, completed: Completed) -> tuple[Floats, Floats]:
        """The estimates (B, S) of unweighted data sets, and their complete-data variances."""

    @property
    def complete_df(self) -> float:
        """The degrees of freedom that the variances would have with complete data."""
        return np.inf

    @property
    def is_linear(self) -> bool:
        """Whether the estimates are linear in the imputed values, and the variances quadratic."""
        return False

    def against(self, control: int) -> Self:
        """The same comparisons, but with this arm in the control's place."""
        return replace(self, endpoint=self.endpoint.against(control))

    def completed(self, cell: Integers, complete: Completion) -> Completed:
        """The imputations that it needs; ``cell`` (n, J) gives each missing value's place."""
        return self.endpoint.completed(cell, complete)

    @property
    def least_se(self) -> Floats:
        """(S,): a floor for the standard errors, whatever the method."""
        return np.zeros(len(self.quantities))

    def undetermined(self, free: Floats) -> Flags:
        """(S,): what is not estimable, where imputed values can move by ``free`` (n, J)."""
        return self.resting_on(self.arm[self.endpoint.moved_by(free) != 0])

    def resting_on(self, arms: Integers) -> Flags:
        """(S,): the quantities of these arms and, if the control is one, every comparison."""
        names = {self.arms[arm] for arm in arms}
        return np.array(
            [
                q.arm in names
                or (self.arms[0] in names and (q.is_comparison or q.parameter == "cmh"))
                for q in self.quantities
            ]
        )

    def reported(self, pooled: Sequence[Estimate]) -> tuple[list[Estimate], list[str]]:
        """The rows of the results from its ``pooled`` quantities, and clauses that qualify them."""
        return list(pooled), []

    @property
    def arms(self) -> tuple[str, ...]:
        """The endpoint's."""
        return self.endpoint.arms

    @property
    def arm(self) -> Integers:
        """(m,)."""
        return self.endpoint.arm

    @property
    def outcome(self) -> Floats:
        """(m,), NaN where it is imputed."""
        return self.endpoint.outcome

    @property
    def missing(self) -> Flags:
        """(m,)."""
        return self.endpoint.missing

    def filled(self, completed: Completed) -> Floats:
        """(B, m): the outcome, with each missing value's average in its place."""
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
        return self.ancova.at(self.endpoint.shares)

    @property
    def quantities(self) -> list[Quantity]:
        """Means, then differences; in a subgroup by level, and then the interaction's contrasts."""
        mean = self.endpoint.quantity("mean")
        found = [
            quantity
            for level in self.ancova.levels
            for quantity in by_arm(self.arms, replace(mean, level=level), "difference")
        ]
        return found + contrast_quantities(mean, self.ancova.contrast_count)

    @property
    def complete_df(self) -> float:
        """The ANCOVA's residual degrees of freedom."""
        return float(max(self.model.df, 1))

    @property
    def is_linear(self) -> bool:
        """Least squares is."""
        return True

    def against(self, control: int) -> Self:
        """In the design too."""
        endpoint = self.endpoint.against(control)
        return replace(self, endpoint=endpoint, ancova=replace(self.ancova, arm=endpoint.arm))

    def undetermined(self, free: Floats) -> Flags:
        """Under uneven weights, as in a resample, a chance balance of the arms does not hold."""
        moves, is_open = self.endpoint.moved_by(free), ~self.model.determined
        if self.model.df < 1 or not moves.any():
            return np.asarray(is_open | (self.model.df < 1))
        weights = 1 + np.sin(np.arange(1.0, len(moves) + 1) ** 2)[None] / 2
        moved = self.model.solver(weights)[0][0] @ (weights[0] * moves @ self.model.basis)
        return np.asarray(is_open | (np.abs(moved) > NEGLIGIBLE / len(moves)))

    def estimate(self, completed: Completed) -> Floats:
        """(B, S)."""
        rows, estimable = self.model.solver(completed.weights)
        totals = self.model.totals(
            completed.weights, self.outcome, completed.average(completed.values)
        )
        values = np.einsum("...cd,...d->...c", rows, totals)
        return np.where(estimable[:, None], values, np.nan)

    def analyse(self, completed: Completed) -> tuple[Floats, Floats]:
        """The variances are those of least squares.

        With arm interactions a difference depends on the covariates' sample means, and so their
        variance is added. Without it the limits would be too narrow for the population's effect.
        """
        basis, imputed = self.model.basis, completed.average(completed.values)
        first = self.outcome.copy()
        first[self.missing] = imputed[0]
        residuals = first - basis @ (first @ basis)
        # The other data sets differ from the first in their imputed values alone.
        changes = imputed - imputed[0]
        explained = changes @ basis[self.missing]
        squares = residuals @ residuals + 2 * changes @ residuals[self.missing]
        squares += np.einsum("bm,bm->b", changes, changes) - (explained**2).sum(axis=1)
        rows = self.model.solver(completed.weights)[0][0]
        variances = np.outer(np.maximum(squares, 0) / self.complete_df, (rows**2).sum(axis=1))
        if self.ancova.interact:
            variances += self.model.covariate_variance(first @ basis + explained)
        return self.estimate(completed), variances


@dataclass(frozen=True)
class Lacking(Estimand):
    """Stands for the ``wanted`` quantities of an endpoint that has too few subjects."""

    wanted: tuple[Quantity, ...]

    @property
    def quantities(self) -> list[Quantity]:
        """None of them is estimable."""
        return list(self.wanted)

    def estimate(self, completed: Completed) -> Floats:
        """Zeros, which are not reported."""
        count = max(len(completed.weights), completed.values.shape[1])
        return np.zeros((count, len(self.wanted)))

    def analyse(self, completed: Completed) -> tuple[Floats, Floats]:
        """Zeros."""
        return self.estimate(completed), self.estimate(completed)

    def undetermined(self, free: Floats) -> Flags:
        """All."""
        return np.ones(len(self.wanted), dtype=bool)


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
            for quantity in by_arm(
                self.arms, self.endpoint.quantity("quantile", q), "quantile-difference"
            )
        ]
        return found + [
            q for y in self.points for q in by_arm(self.arms, self.endpoint.quantity("cdf", y))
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

    def analyse(self, completed: Completed) -> tuple[Floats, Floats]:
        """The variances are by a kernel estimate of the density, and binomial for F."""
        arms, q, estimates = len(self.arms), self.probabilities, self.estimate(completed)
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
        binomial = np.maximum(shares * (1 - shares), 0) / sizes
        return estimates, _side_by_side(with_sums(variances), binomial)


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


def completions(
    estimands: Sequence[Estimand], missing: Flags, complete: Completion
) -> list[Completed]:
    """Each estimand's imputations of the ``missing`` (n, J); shared ones are made once."""
    cell = (missing.cumsum() - 1).reshape(missing.shape)
    made: dict[bytes, Completed] = {}

    def once(cells: Integers) -> Completed:
        if cells.tobytes() not in made:
            made[cells.tobytes()] = complete(cells)
        return made[cells.tobytes()]

    return [estimand.completed(cell, once) for estimand in estimands]


def estimates_of(estimands: Sequence[Estimand], missing: Flags, complete: Completion) -> Floats:
    """(B, S): the estimates of all estimands, side by side."""
    pairs = zip(estimands, completions(estimands, missing, complete), strict=True)
    return np.hstack([estimand.estimate(completed) for estimand, completed in pairs])


def analyses_of(
    estimands: Sequence[Estimand], missing: Flags, complete: Completion
) -> tuple[Floats, Floats]:
    """As ``estimates_of``, with the complete-data variances (B, S)."""
    pairs = zip(estimands, completions(estimands, missing, complete), strict=True)
    estimates, variances = zip(*(e.analyse(completed) for e, completed in pairs), strict=True)
    return np.hstack(estimates), np.hstack(variances)
