"""The contrasts that give least-squares means, as SAS and emmeans define them."""

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.errors import InputError, listed
from readout.engine.mmrm.design import MeanModel
from readout.engine.plan.model import Weighting


def lsmean_features(model: MeanModel, weighting: Weighting) -> Floats:
    """(arms, q): the features whose means are the LS means, which need not be estimable.

    ``equal`` and ``proportional`` hold numeric covariates at their mean over the values in the
    fit, and weight the factor levels that those values have equally or by their joint frequency.
    A covariate that the visit determines, such as the week, has its own value at each visit.
    ``counterfactual`` assigns every subject to the arm and averages the predictions.
    """
    arms = range(len(model.trial.arms))
    return np.array([_average_features(model, arm, weighting) for arm in arms])


def _average_features(model: MeanModel, arm: int, weighting: Weighting) -> Floats:
    if weighting == "counterfactual":
        if unknown := [n for n, c in model.covariates.items() if np.isnan(c.values).any()]:
            raise InputError(
                f"counterfactual LS means need {listed(unknown)} at missed visits too. "
                'Supply the values, or set lsmeans = "proportional".'
            )
        return np.asarray(model.features(arm).mean(axis=0))
    subject, visit = np.nonzero(model.used)
    fixed, varying = {}, {}
    for name, covariate in model.covariates.items():
        if covariate.follows_visit:
            continue
        codes, at = covariate.coded(), visit if covariate.varies_over_time else 0
        if not covariate.levels:
            fixed[name] = np.full((1, 1, 1), codes[subject, at].mean())
        elif weighting == "equal":
            present = codes[subject, at].any(axis=0)
            fixed[name] = (present / present.sum())[None, None]
        elif covariate.varies_over_time:
            varying[name] = codes
    share = model.used / model.used.sum()
    if not varying:
        return np.asarray(share.sum(axis=1) @ model.features(arm, fixed))
    # Each row of the fit lends its levels of the time-varying factors to every visit.
    by_visit = [
        share[:, j] @ model.features(arm, fixed | {n: c[:, [j]] for n, c in varying.items()})
        for j in range(share.shape[1])
    ]
    return np.asarray(np.sum(by_visit, axis=0))
