"""The mixed model for repeated measures, on the observed values."""

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.estimates import Estimate, Findings, Quantity, mean_quantities
from readout.engine.imputation.scenario import analysed_outcome
from readout.engine.inference.ancova import with_differences
from readout.engine.inference.testing import Hypothesis, as_estimates, wald
from readout.engine.methods.confounding import covariate_warnings, refuse_nested
from readout.engine.methods.context import AnalysisContext, Prepared, Specification
from readout.engine.methods.estimability import blamed, check_primary_comparison
from readout.engine.mmrm.contrasts import estimate_contrasts
from readout.engine.mmrm.fit import Fit
from readout.engine.mmrm.likelihood import Sample
from readout.engine.mmrm.lsmeans import lsmean_features
from readout.engine.plan.analyses import MmrmAnalysis
from readout.engine.steps import Step


def prepare(context: AnalysisContext, analysis: MmrmAnalysis) -> Prepared:
    """LS means and differences at every visit, as far as they are estimable."""
    trial, model = context.trial, context.plan.model_of(analysis)
    outcome = analysed_outcome(trial, context.plan.discard_of(analysis))
    fitting = context.fitting(analysis.id, model, ~np.isnan(outcome))
    mean_model, weighting = fitting.mean_model, model.lsmeans or "equal"
    refuse_nested(trial, mean_model.covariates, "terms")

    features = lsmean_features(mean_model, weighting)
    rows = np.stack([own @ mean_model.design.loadings for own in features], axis=1)
    rows = with_differences(rows, axis=1).reshape(-1, rows.shape[2])
    contrasts = with_differences(features, axis=0)
    found = [mean_model.unestimable(contrasts, visit) for visit in range(len(trial.visits))]
    is_lost = np.concatenate([faulty for faulty, _ in found])
    quantities = mean_quantities(trial.arms, trial.visits)
    lost = [quantity for quantity, flag in zip(quantities, is_lost, strict=True) if flag]
    remedy = "Simplify terms, pool sparse levels or leave out the visit."
    if weighting == "equal" and not any(quantity.is_comparison for quantity in lost):
        remedy = 'Where one factor is nested in another, lsmeans = "proportional" gives the means.'
    reason = blamed([cause for _, causes in found for cause in causes])

    specification = Specification(
        terms=fitting.terms,
        weighting=weighting,
        counts={"discarded": context.by_arm(np.isnan(outcome) & trial.observed)},
        warnings=(
            *fitting.warnings,
            *covariate_warnings(trial, mean_model.covariates),
            *check_primary_comparison(lost, trial, context.visit, reason, remedy),
        ),
    )
    estimates = Step(f"analysis {analysis.id}", _estimate, fit=fitting.step, rows=rows[~is_lost])
    findings = Step(
        f"variance of {analysis.id}",
        _estimate_variance,
        sample=fitting.sample,
        fit=fitting.step,
        rows=rows[~is_lost],
        estimated=estimates,
        quantities=quantities,
        lost=tuple(lost),
        variance=analysis.variance,
        hypothesis=context.hypothesis,
    )
    return Prepared(specification, outcome, estimates, findings)


def _estimate(fit: Fit, rows: Floats) -> Floats:
    return rows @ fit.beta


def _estimate_variance(
    sample: Sample,
    fit: Fit,
    rows: Floats,
    estimated: Floats,
    quantities: tuple[Quantity, ...],
    lost: tuple[Quantity, ...],
    variance: str,
    hypothesis: Hypothesis,
) -> Findings:
    """``rows`` are the contrasts of the ``quantities`` that are not ``lost``."""
    estimable = [quantity for quantity in quantities if quantity not in lost]
    found = estimate_contrasts(sample, fit, rows, variance)
    inference = wald(estimated, found.se, found.df, hypothesis.applied_to(estimable))
    estimates = {estimate.quantity: estimate for estimate in as_estimates(estimable, inference)}
    return Findings(tuple(estimates.get(q, Estimate(q, np.nan)) for q in quantities), fit)
