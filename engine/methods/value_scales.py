"""What depends on the outcome's scale: return to baseline, responders, and bounds."""

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.data.scale import as_value, on_scale
from readout.engine.data.trial import Trial, named_cells
from readout.engine.errors import InputError, listed
from readout.engine.imputation.baseline import BaselineModel
from readout.engine.imputation.bounds import ValueScale
from readout.engine.mmrm.design import MeanModel
from readout.engine.plan.analyses import RandomImputationAnalysis, Responder

_MOST_DECIMALS = 10


def baseline_model(trial: Trial, mean_model: MeanModel) -> BaselineModel:
    """The distribution to which a subject returns."""
    baseline = _baseline(trial, "return to baseline", trial.scale)
    others = [
        covariate.coded()[:, 0]
        for name, covariate in mean_model.covariates.items()
        if name != trial.columns.baseline and not covariate.varies_over_time
    ]
    covariates = np.hstack([np.empty((len(baseline), 0)), *others])
    model = BaselineModel(baseline, covariates, trial.scale, trial.arm)
    if model.moments(np.ones((1, len(baseline))))[1].min() <= 1e-12 * np.mean(baseline**2):
        raise InputError(
            f"return to baseline needs {trial.columns.baseline} to vary within each arm, given the "
            "other covariates. Take any covariate that determines it out of terms."
        )
    return model


def responder_bounds(
    trial: Trial, responder: Responder, outcome: Floats, is_stated: bool
) -> tuple[int, Floats]:
    """The sign, and the bounds (n, J) on the signed ``outcome``, with room for rounding.

    A threshold on the outcome's own scale needs no baseline, if that scale ``is_stated`` or sure.
    """
    sign = 1 if responder.at_most is not None else -1
    given = responder.at_most if responder.at_most is not None else responder.at_least
    bound: Floats = np.full(len(trial.subjects), given, dtype=float)
    size, slack = np.abs(bound), 0.0
    if responder.scale != trial.scale or (trial.scale_doubt and not is_stated):
        purpose = f'a responder on the scale "{responder.scale}"'
        baseline = _baseline(trial, purpose, trial.scale, responder.scale)
        bound = on_scale(trial.scale, as_value(responder.scale, bound, baseline), baseline)
        size = np.abs(bound) + (100 if trial.scale == "percent-change" else np.abs(baseline))
        if trial.scale == "percent-change":
            slack = _half_unit(outcome[~np.isnan(outcome)])
    exact = (sign * bound + 1e-10 * (size + np.nanstd(trial.outcome)))[:, None]
    bounds = np.where(np.isnan(outcome), exact, exact + slack)
    if slack and trial.values is not None and trial.baseline is not None:
        # The unrounded percent change decides, where the file has the value.
        unrounded = on_scale(trial.scale, trial.values, trial.baseline[:, None])
        verdict = np.where(sign * unrounded <= exact, np.inf, -np.inf)
        bounds = np.where(np.isnan(unrounded + outcome), bounds, verdict)
    return sign, bounds


def value_scale(trial: Trial, analysis: RandomImputationAnalysis) -> ValueScale:
    """The scale of the values; that of the outcome where nothing needs, or gives, another."""
    if analysis.bounds is None and analysis.round is None:
        if trial.baseline is None or trial.scale_doubt:
            return ValueScale("value", np.full(len(trial.subjects), np.nan))
        return ValueScale(trial.scale, trial.baseline)
    baseline: Floats = np.full(len(trial.subjects), np.nan)
    if trial.scale != "value" or trial.scale_doubt:
        baseline = _baseline(trial, "bounds or round", trial.scale)
    low, high = analysis.bounds or (-np.inf, np.inf)
    scale = ValueScale(trial.scale, baseline, low, high, analysis.round)
    values = scale.values(trial.outcome)
    slack = 0.01 * np.nanstd(values)  # A percent change is rounded in the file.
    if (outside := (values < low - slack) | (values > high + slack)).any():
        raise InputError(
            f"bounds: the observed value lies outside {low:g} to {high:g} for "
            f"{named_cells(outside, trial.subjects, trial.visits)}. Bounds are those of the "
            "value, not of its change; correct them, or the data."
        )
    return scale


def _baseline(trial: Trial, purpose: str, *scales: str) -> Floats:
    if trial.scale_doubt:
        raise InputError(f"{purpose} depends on what the outcome is. {trial.scale_doubt}")
    if (baseline := trial.baseline) is None:
        raise InputError(f"{purpose} needs the baseline value. Set [data] baseline to its column.")
    if "percent-change" in scales and (baseline <= 0).any():
        raise InputError(
            f"{purpose}: a percent change needs a positive baseline, which subject "
            f'{listed(np.array(trial.subjects)[baseline <= 0])} lacks. Use the scale "change" or '
            '"value".'
        )
    return baseline


def _half_unit(values: Floats) -> float:
    """Half of the last decimal place to which a file has rounded these values."""
    for decimals in range(_MOST_DECIMALS):
        if np.allclose(values, np.round(values, decimals), rtol=1e-13, atol=0):
            return 0.5 * 10.0**-decimals
    return 0.0
