"""Simulate trials like the user's own: its subjects' covariates, fitted model and dropout."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from readout.engine.arrays import Floats, Integers
from readout.engine.data.trial import Covariate, Events, Trial, first_trailing_gap
from readout.engine.errors import InputError, listed
from readout.engine.imputation.scenario import analysed_outcome
from readout.engine.inference.testing import Hypothesis
from readout.engine.methods.context import AnalysisContext, Fitting
from readout.engine.plan.analyses import Analysis, ImputationAnalysis
from readout.engine.plan.plan import Plan
from readout.engine.plan.report import Report
from readout.engine.plan.toml_file import without_paths
from readout.engine.simulation.study import Study
from readout.engine.steps import Executor

# Where the arms do not differ, these assumptions imply no difference either.
_NULL_PRESERVING = {"mar", "j2r", "cr", "cir", "causal"}


@dataclass(frozen=True)
class Dropout:
    """The logit of leaving before each visit: ``intercept`` (arms, J) + ``slope`` * the last value.

    The last value is standardised by ``centre`` and ``spread`` (J,). ``gaps`` (J,) is the chance
    that a visit before the last one observed is missed.
    """

    intercept: Floats
    slope: float
    centre: Floats
    spread: Floats
    gaps: Floats


@dataclass(frozen=True)
class OwnTrial:
    """Real subjects, randomised anew; ``means`` is (arms, n, J) and ``sigma`` (arms, J, J)."""

    real: Trial
    means: Floats
    sigma: Floats
    dropout: Dropout

    def trial(self, rng: np.random.Generator, times: int = 1) -> Trial:
        """A dropout takes its event's reason and strategy, if any, from a real dropout."""
        real, model = self.real, self.dropout
        subject, arm = (
            np.tile(np.arange(len(real.arm)), times),
            rng.permutation(np.tile(real.arm, times)),
        )
        visits = len(real.visits)
        noise = np.einsum(
            "ijk,ik->ij",
            np.linalg.cholesky(self.sigma)[arm],
            rng.standard_normal((len(arm), visits)),
        )
        outcome = self.means[arm, subject] + noise
        logit = model.intercept[arm] + model.slope * _previous(outcome, model.centre, model.spread)
        present = (rng.random(outcome.shape) < special.expit(logit)).cumsum(axis=1) == 0
        leaves = first_trailing_gap(present)
        missed = (rng.random(outcome.shape) < model.gaps) & (
            np.arange(visits) < leaves[:, None] - 1
        )

        like = np.zeros(len(arm), dtype=int)
        for group in range(len(real.arms)):
            donors = np.flatnonzero((real.arm == group) & ~real.observed[:, -1])
            like[arm == group] = rng.choice(
                donors if len(donors) else np.arange(len(real.arm)), (arm == group).sum()
            )
        strategy, reason = (
            tuple(words[i] for i in like) for words in (real.events.strategy, real.events.reason)
        )
        return replace(
            real,
            subjects=tuple(map(str, range(len(arm)))),
            arm=arm,
            outcome=np.where(present & ~missed, outcome, np.nan),
            covariates={
                name: Covariate(c.values[subject], c.levels) for name, c in real.covariates.items()
            },
            events=Events(
                np.where(real.events.visit[like] < visits, leaves, visits), strategy, reason
            ),
        )


def simulation_model(context: AnalysisContext) -> Fitting:
    """The primary analysis's mixed model, if trials can be drawn from it."""
    plan, trial = context.plan, context.trial
    if varying := [name for name, c in trial.covariates.items() if c.varies_over_time]:
        raise InputError(
            f"Trials with the time-varying covariate {listed(varying)} cannot be simulated. "
            "Simulate a plan without it."
        )
    model = plan.model_of(plan.primary)
    if "terms" in plan.primary.unused_model_keys():
        model = model.model_copy(update={"terms": None})
    outcome = analysed_outcome(trial, plan.discard_of(plan.primary))
    fitting = context.fitting(plan.primary.id, model, ~np.isnan(outcome))
    mean_model = fitting.mean_model
    for arm, name in enumerate(trial.arms[1:], start=1):
        free = mean_model.free_means(mean_model.features(arm) - mean_model.features(0))
        if free.any():
            raise InputError(
                f"Trials cannot be simulated, as the effect of {name} at visit "
                f"{listed(np.array(trial.visits)[free.any(axis=0)])} is not estimable. Leave out "
                "that visit or arm, or simplify terms."
            )
    return fitting


def own_trial_studies(plan: Plan, trial: Trial, execute: Executor) -> list[Study]:
    """The plan's analyses at any margin, under no effect, and under the effect that is fitted."""
    context = AnalysisContext(plan, trial)
    fitting = simulation_model(context)
    fit, model, outcome = execute(fitting.step), fitting.mean_model, fitting.sample.outcome
    arms = np.arange(len(trial.arms))
    means = np.array(
        [model.features(int(arm)) @ (model.design.loadings @ fit.beta).T for arm in arms]
    )
    sigma = fit.sigma[arms * (len(fit.groups) > 1)]
    real = replace(
        trial, outcome=outcome, values=None, row_counts=(), encodings={}, notes=(), warnings=()
    )
    dropout = fit_dropout(outcome, trial.arm, len(arms))

    analyses = tuple(_lean(analysis) for analysis in plan.analysis)
    lean = without_paths(plan).model_copy(
        update={"analysis": analyses, "tipping": (), "report": Report(), "simulation": None}
    )
    hypothesis = context.hypothesis
    studies = []
    if hypothesis.null:
        at_margin = means[0 * arms] + hypothesis.null * (arms > 0)[:, None, None]
        studies.append(
            Study(
                "at the margin",
                "Every arm has the control arm's fitted covariance, and each active arm differs "
                f"from its fitted means by {hypothesis.null:g} at every visit. A strategy that "
                "moves the true value off the margin shows that in its type I error.",
                OwnTrial(real, at_margin, sigma[0 * arms], dropout),
                lean,
                True,
                _unbiased(analyses, trial, {"mar"}, hypothesis.null),
            )
        )
    description = "Every arm has the control arm's fitted means and covariance."
    is_null = _is_null(hypothesis, np.zeros(1))
    truths = _unbiased(analyses, trial, _NULL_PRESERVING, 0.0)
    moved = [f'"{a.id}"' for a in analyses if (a.id, "difference") not in truths]
    if is_null and moved:
        is_null = None
        description += (
            f" The assumptions of {listed(moved)} make a difference even so; rejection is a type I "
            "error only where the true difference is 0."
        )
    no_effect = OwnTrial(real, means[0 * arms], sigma[0 * arms], dropout)
    studies.append(Study("no effect", description, no_effect, lean, is_null, truths))
    differences = (means[1:] - means[0])[:, :, context.visit].mean(axis=1)
    effects = listed(
        f"{d:.3g} for {arm}" for d, arm in zip(differences, trial.arms[1:], strict=True)
    )
    studies.append(
        Study(
            "fitted effect",
            f"Each arm has its fitted means; without dropout the difference is {effects}.",
            OwnTrial(real, means, sigma, dropout),
            lean,
            _is_null(hypothesis, differences),
        )
    )
    return studies


def _is_null(hypothesis: Hypothesis, differences: Floats) -> bool | None:
    """Whether the null hypothesis holds for these true differences; None if only for some."""
    beyond = differences - hypothesis.null
    holds = beyond * hypothesis.benefit <= 0 if hypothesis.benefit else beyond == 0
    return bool(holds.all()) if holds.all() or not holds.any() else None


def fit_dropout(outcome: Floats, arm: Integers, arms: int) -> Dropout:
    """A logistic hazard with a term for each arm and visit, and one slope on the last value."""
    from sklearn.linear_model import LogisticRegression  # Slow to import.

    visits = np.arange(outcome.shape[1])
    leaves = first_trailing_gap(~np.isnan(outcome))[:, None]
    centre, spread = np.nanmean(outcome, axis=0), np.nanstd(outcome, axis=0)
    subject, visit = np.nonzero(visits <= leaves)
    left, cell = visit == leaves[subject, 0], arm[subject] * len(visits) + visit
    intercept, slope = np.full(arms * len(visits), -np.inf), 0.0
    if left.any():
        design = np.column_stack(
            [
                np.eye(len(intercept))[cell],
                np.nan_to_num(_previous(outcome, centre, spread))[subject, visit],
            ]
        )
        # The slight penalty only keeps the terms of cells without dropout finite.
        fitted = (
            LogisticRegression(C=1e4, fit_intercept=False, solver="newton-cholesky")
            .fit(design, left)
            .coef_[0]
        )
        intercept, slope = (
            np.where(np.bincount(cell, left, len(intercept)) > 0, fitted[:-1], -np.inf),
            float(fitted[-1]),
        )
    inner = visits < leaves - 1
    gaps = (np.isnan(outcome) & inner).sum(axis=0) / np.maximum(inner.sum(axis=0), 1)
    return Dropout(intercept.reshape(arms, -1), slope, centre, spread, gaps)


def _previous(outcome: Floats, centre: Floats, spread: Floats) -> Floats:
    return np.column_stack([np.zeros(len(outcome)), ((outcome - centre) / spread)[:, :-1]])


def _lean(analysis: Analysis) -> Analysis:
    """The analysis of the mean difference alone.

    No values follow a simulated event, and simulated values have no bounds or steps.
    """
    unwanted: dict[str, object] = {"quantiles": (), "export": False, "discard": False}
    unwanted |= dict.fromkeys(("responder", "cdf", "bounds", "round"))
    return analysis.model_copy(
        update={key: value for key, value in unwanted.items() if hasattr(analysis, key)}
    )


def _unbiased(
    analyses: tuple[Analysis, ...], trial: Trial, preserving: set[str], truth: float
) -> dict[tuple[str, str], float]:
    """The ``truth`` for each analysis without a delta whose strategies are all ``preserving``."""
    truths = {}
    for analysis in analyses:
        if isinstance(analysis, ImputationAnalysis):
            own = set(trial.events.strategy) - {""}
            strategies = own if analysis.strategy == "events" else {analysis.strategy}
            if analysis.delta or not strategies <= preserving:
                continue
        truths[analysis.id, "difference"] = truth
    return truths
