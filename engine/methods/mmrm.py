"""The mixed model for repeated measures, on the observed values."""

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.estimates import Findings, mean_quantities
from readout.engine.imputation.scenario import analysed_outcome
from readout.engine.inference.ancova import with_differences
from readout.engine.inference.testing import Hypothesis, as_estimates, wald
from readout.engine.methods.workbench import Prepared, Specification, Workbench
from readout.engine.mmrm.contrasts import estimate_contrasts
from readout.engine.mmrm.fit import Fit
from readout.engine.mmrm.likelihood import Sample
from readout.engine.mmrm.lsmeans import lsmean_rows
from readout.engine.plan.analyses import MmrmAnalysis
from readout.engine.steps import Step


def prepare(bench: Workbench, analysis: MmrmAnalysis) -> Prepared:
    """LS means and differences at every visit."""
    trial, model = bench.trial, bench.plan.model_of(analysis)
    outcome = analysed_outcome(trial, bench.plan.discard_of(analysis))
    fitting = bench.fitting(analysis.id, model, ~np.isnan(outcome))
    weighting = model.lsmeans or "equal"
    rows = with_differences(lsmean_rows(fitting.mean_model, weighting), axis=1)
    warnings = fitting.warnings
    if len(trial.visits) > 1 and not any(
        {trial.columns.arm, trial.columns.visit} <= set(term) for term in fitting.mean_model.terms
    ):
        warnings.append(
            f"The model has no term {trial.columns.arm}*{trial.columns.visit}, so it assumes the "
            "same difference between arms at every visit."
        )
    specification = Specification(
        terms=fitting.terms,
        weighting=weighting,
        counts={"discarded": bench.by_arm(np.isnan(outcome) & trial.observed)},
        warnings=tuple(warnings),
    )
    step = Step(
        f"analysis {analysis.id}",
        _analyse,
        sample=fitting.sample,
        fit=fitting.step,
        rows=rows.reshape(-1, rows.shape[2]),
        arms=trial.arms,
        variance=analysis.variance,
        hypothesis=bench.hypothesis,
    )
    return Prepared(specification, outcome, step)


def _analyse(
    sample: Sample,
    fit: Fit,
    rows: Floats,
    arms: tuple[str, ...],
    variance: str,
    hypothesis: Hypothesis,
) -> Findings:
    quantities = mean_quantities(arms, sample.visits)
    found = estimate_contrasts(sample, fit, rows, variance)
    inference = wald(found.estimate, found.se, found.df, hypothesis.applied_to(quantities))
    return Findings(as_estimates(quantities, inference), fit)
