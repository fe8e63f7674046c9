"""The contrasts that give least-squares means, as SAS and emmeans define them."""

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.errors import InputError, listed
from readout.engine.mmrm.design import MeanModel
from readout.engine.plan.model import Weighting


def lsmean_rows(model: MeanModel, weighting: Weighting) -> Floats:
    """(J, arms, p): the row l for which ``l @ beta`` is each LS mean.

    ``equal`` and ``proportional`` hold numeric covariates at their mean over the values in the
    fit, and weight factor levels equally or by their joint frequency among those values.
    ``counterfactual`` assigns every subject to the arm and averages the predictions.
    """
    trial = model.trial
    rows = np.empty((len(trial.visits), len(trial.arms), model.design.loadings.shape[2]))
    causes: list[str] = []
    for arm in range(len(trial.arms)):
        features = _average_features(model, arm, weighting)
        for visit in range(len(trial.visits)):
            causes += model.unestimable(features[None], visit)[1]
        rows[:, arm] = features @ model.design.loadings
    if causes:
        raise InputError(
            "the LS means cannot be estimated, because the observed values do not determine "
            f"the effect of {listed((f'({cause})' for cause in dict.fromkeys(causes)), most=5)}. "
            "Simplify terms, pool sparse levels or leave out the visit; "
            'if one factor is nested in another, set lsmeans = "proportional".'
        )
    return rows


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
        codes = covariate.coded()
        if not covariate.levels:
            at = visit if covariate.varies_over_time else 0
            fixed[name] = np.full((1, 1, 1), codes[subject, at].mean())
        elif weighting == "equal":
            fixed[name] = np.full((1, 1, codes.shape[2]), 1 / codes.shape[2])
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
