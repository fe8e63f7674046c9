"""Covariates that carry a part of the treatment's effect, which a contrast would then miss."""

from collections.abc import Iterable
from math import comb

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.data.trial import Covariate, Trial
from readout.engine.errors import InputError, listed

# Randomisation must be less likely than this to have set the arms so far apart.
_CHANCE = 1e-4


def refuse_nested(trial: Trial, columns: Iterable[str], key: str) -> None:
    """Arms are compared at equal covariates, which has no meaning where the arm decides them."""
    for column in columns:
        covariate = trial.covariates[column]
        for arm, name in enumerate(trial.arms[1:], start=1):
            for position, values in enumerate(covariate.values.T):
                if _separates(covariate, values[trial.arm == 0], values[trial.arm == arm]):
                    when = (
                        f" at visit {trial.visits[position]}" if covariate.varies_over_time else ""
                    )
                    raise InputError(
                        f"{column} is nested in the arm or changes with it: it sets {name} apart "
                        f"from {trial.arms[0]}{when}. Its coefficient would take a part of the "
                        "treatment's effect, and the difference between arms would miss that "
                        f"part. Take it out of {key}, and let the effect enter through "
                        f"{trial.columns.arm}*{trial.columns.visit}, with baseline as a covariate."
                    )


def time_varying_warnings(trial: Trial, columns: Iterable[str]) -> list[str]:
    """A warning of covariates that are measured after randomisation."""
    covariates = {name: trial.covariates[name] for name in columns}
    varying = [n for n, c in covariates.items() if c.varies_over_time and not c.follows_visit]
    if not varying:
        return []
    return [
        f"{listed(varying)} varies over time and may be affected by treatment. The arms are "
        "compared at equal values of it, so any effect that works through it is left out."
    ]


def _separates(covariate: Covariate, control: Floats, active: Floats) -> bool:
    """Whether the arms share no value or, over time, one keeps a value that the other leaves."""
    control, active = control[~np.isnan(control)], active[~np.isnan(active)]
    if not (len(control) and len(active)):
        return False
    total = len(control) + len(active)
    if covariate.levels:
        disjoint = not np.isin(control, active).any()
        # Many small levels can be disjoint by chance; the fit then finds them not estimable.
        disjoint &= 4 * len(np.union1d(control, active)) <= total
    else:
        disjoint = bool(control.max() < active.min() or active.max() < control.min())
    if disjoint:
        return 2 / comb(total, len(control)) < _CHANCE
    if covariate.varies_over_time:
        for constant, other in ((control, active), (active, control)):
            differing = int((other != constant[0]).sum())
            if np.ptp(constant) == 0 and 2 * differing > len(other):
                return comb(len(other), differing) / comb(total, differing) < _CHANCE
    return False
