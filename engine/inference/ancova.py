"""One weighted least-squares ANCOVA for each visit, with all arms in one model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from readout.engine.arrays import Flags, Floats, Integers
from readout.engine.data.trial import Covariate
from readout.engine.mmrm.linear_algebra import (
    generic_direction,
    independent_columns,
    invert,
    null_projectors,
    weighted_gram,
)


@dataclass(frozen=True)
class Ancova:
    """The analysis model; ``equal`` weights factor levels equally in the LS means."""

    arm: Integers
    arms: int
    covariates: dict[str, Covariate]
    interact: bool
    equal: bool

    @cached_property
    def _models(self) -> dict[int, "VisitModel"]:
        return {}

    def at(self, visit: int) -> "VisitModel":
        """The design at a visit; all visits share one unless a covariate varies over time."""
        if not any(covariate.varies_over_time for covariate in self.covariates.values()):
            visit = 0
        if visit not in self._models:
            self._models[visit] = VisitModel(self, visit)
        return self._models[visit]


def with_differences(means: Floats, axis: int = -1) -> Floats:
    """Append, along the ``axis`` of the arms, each active arm minus the control, which is first."""
    control, active = np.split(means, [1], axis=axis)
    return np.concatenate([means, active - control], axis=axis)


class VisitModel:
    """The ANCOVA's design at one visit, with ``basis`` (n, d) orthonormal.

    ``determined`` (2 arms - 1,) marks the LS means and differences that the full data estimate.
    The others get arbitrary values, which are not reported.
    """

    def __init__(self, ancova: Ancova, visit: int) -> None:
        self.ancova = ancova
        codes = [
            c.coded()[:, visit if c.varies_over_time else 0] for c in ancova.covariates.values()
        ]
        self._codes = np.hstack([np.empty((len(ancova.arm), 0)), *codes])
        self._factors = []
        start = 0
        for covariate, block in zip(ancova.covariates.values(), codes, strict=True):
            columns = slice(start, start := start + block.shape[1])
            if covariate.levels:
                self._factors.append(columns)
            else:
                centred = block - block.mean()
                self._codes[:, columns] = centred / block.std() if np.ptp(block) else 0
        full = self._rows(np.eye(ancova.arms)[ancova.arm], self._codes)
        self._kept = independent_columns(full)
        self.basis, triangle = np.linalg.qr(full[:, self._kept])
        self._to_basis = np.linalg.inv(triangle)
        self._aliases = self._to_basis @ (self.basis.T @ full)
        self._last: tuple[Floats, tuple[Floats, Flags]] | None = None
        self.df = self.basis.shape[0] - self.basis.shape[1]
        self.determined = ~self._contrasts(np.ones((1, len(full))))[1][0]

    def redundant_covariates(self) -> list[str]:
        """Covariates that add nothing to the arm and to those before them."""
        covariates = self.ancova.covariates
        owner = np.repeat(list(covariates), [len(c.levels) or 1 for c in covariates.values()])
        useful = owner[self._kept[self.ancova.arms :][: len(owner)]]
        return [name for name in covariates if name not in useful]

    def solver(self, weights: Floats) -> tuple[Floats, Flags]:
        """As ``contrasts``, for rows that act on ``basis' W y``; visits share the last answer."""
        last = self._last
        if last is None or last[0] is not weights:
            gram = weighted_gram(self.basis, weights)
            null = null_projectors(gram)
            rows, estimable = self.contrasts(weights, null)
            last = self._last = weights, (rows @ invert(gram + null)[0], estimable)
        return last[1]

    def covariate_influence(self, coefficients: Floats) -> Floats:
        """(n, 2 arms - 1): how each subject moves the estimates through the covariates' means."""
        centred, slopes = self._covariate_effects
        return centred @ (slopes @ coefficients).T / len(centred)

    def covariate_variance(self, coefficients: Floats) -> Floats:
        """(B, 2 arms - 1): what the covariates' sample means add, for coefficients (B, d)."""
        centred, slopes = self._covariate_effects
        moves = slopes @ coefficients.T
        spread = centred.T @ centred / (len(centred) * (len(centred) - 1))
        return np.asarray((moves * (spread @ moves)).sum(axis=1).T)

    @cached_property
    def _covariate_effects(self) -> tuple[Floats, Floats]:
        """The centred covariates (n, c), and the rows (2 arms - 1, c, d) of the slopes in them."""
        centred = self._codes - self._codes.mean(axis=0)
        for columns in self._factors if self.ancova.equal else ():
            centred[:, columns] = 0
        arms, count = self.ancova.arms, centred.shape[1]
        arm = np.repeat(np.eye(arms)[:, None], count, axis=1)
        unit = np.broadcast_to(np.eye(count), (arms, count, count))
        rows = (self._rows(arm, unit) - self._rows(arm, 0 * unit))[..., self._kept]
        return centred, with_differences(rows @ self._to_basis, axis=0)

    def contrasts(self, weights: Floats, null: Floats) -> tuple[Floats, Flags]:
        """The rows (B, 2 arms - 1, d) that turn coefficients into LS means and differences.

        Also (B,), whether all that are determined stay estimable given the ``null`` projectors.
        Covariates are averaged anew under each row of ``weights`` (B, n), and a factor level
        without weight drops out.
        """
        rows, aliased = self._contrasts(weights)
        free = np.abs(rows @ generic_direction(null)[:, :, None])[:, :, 0] > 1e-8
        return rows, ~((aliased | free) & self.determined).any(axis=1)

    def _contrasts(self, weights: Floats) -> tuple[Floats, Flags]:
        centre = weights @ self._codes / weights.sum(axis=1, keepdims=True)
        for columns in self._factors if self.ancova.equal else ():
            present = centre[:, columns] > 0
            centre[:, columns] = present / present.sum(axis=1, keepdims=True)
        arms = self.ancova.arms
        full = self._rows(
            np.broadcast_to(np.eye(arms), (len(weights), arms, arms)),
            np.repeat(centre[:, None], arms, axis=1),
        )
        kept = full[..., self._kept]
        rows = with_differences(kept @ self._to_basis, axis=1)
        excess = with_differences(full - kept @ self._aliases, axis=1)
        return rows, np.abs(excess).max(axis=2) > 1e-7

    def _rows(self, arm: Floats, codes: Floats) -> Floats:
        blocks = [arm, codes]
        if self.ancova.interact:
            blocks += [arm[..., [a]] * codes for a in range(1, self.ancova.arms)]
        return np.concatenate(blocks, axis=-1)
