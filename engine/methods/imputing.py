"""Prepare what every imputation analysis needs: scenario, imputation model and estimands."""

from dataclasses import dataclass

import numpy as np

from readout.engine import limits
from readout.engine.arrays import Flags, Floats
from readout.engine.data.scale import named_scale
from readout.engine.data.trial import Trial, named_cells
from readout.engine.errors import InputError, Problems, listed
from readout.engine.imputation.conditional import Imputation, returning
from readout.engine.imputation.scenario import Scenario, analysed_outcome, build_scenario
from readout.engine.imputation.strategies import STRATEGIES
from readout.engine.inference.ancova import Ancova
from readout.engine.inference.estimands import Distribution, Estimand, Means, Risks
from readout.engine.inference.testing import Hypothesis
from readout.engine.methods import estimability
from readout.engine.methods.confounding import covariate_warnings, refuse_nested
from readout.engine.methods.context import AnalysisContext, Fitting, Prepared, Specification
from readout.engine.methods.estimability import Undetermined
from readout.engine.methods.procedure import Procedure, estimate_scenario, estimate_variance
from readout.engine.methods.value_scales import baseline_model, responder_bounds, value_scale
from readout.engine.mmrm.design import MeanModel, column_of
from readout.engine.plan.analyses import (
    ImputationAnalysis,
    ModelImputationAnalysis,
    RandomImputationAnalysis,
)
from readout.engine.plan.model import Model
from readout.engine.steps import Step

_CDF_POINTS = 40
_SPARSE = 5


@dataclass(frozen=True)
class PreparedImputation(Prepared):
    """Also what a tipping analysis needs to repeat the analysis under other scenarios."""

    method: type[Procedure]
    parts: dict[str, object]
    setup: "ImputationSetup"


@dataclass(frozen=True)
class ImputationSetup:
    """The parts of an imputation analysis that do not depend on its method."""

    specification: Specification
    outcome: Floats
    scenario: Scenario
    estimands: tuple[Estimand, ...]
    undetermined: Undetermined
    mean_model: MeanModel | None = None

    def completed_by(
        self,
        context: AnalysisContext,
        analysis: ImputationAnalysis,
        method: type[Procedure],
        /,
        **parts: object,
    ) -> PreparedImputation:
        """The analysis by a method with these ``parts``, some of which may be steps."""
        shared = {"method": method, "scenario": self.scenario, "estimands": self.estimands}
        estimates = Step(
            f"analysis {analysis.id}",
            estimate_scenario,
            export=analysis.export,
            **shared,
            **parts | dict.fromkeys(method.variance_parts),
        )
        findings = Step(
            f"variance of {analysis.id}",
            estimate_variance,
            estimated=estimates,
            undetermined=self.undetermined,
            hypothesis=Hypothesis.of(context.plan, analysis),
            **shared,
            **parts,
        )
        return PreparedImputation(
            self.specification, self.outcome, estimates, findings, method, parts, self
        )


def model_setup(
    context: AnalysisContext, analysis: ModelImputationAnalysis
) -> tuple[ImputationSetup, Fitting, Imputation]:
    """For a method that imputes from the mixed model.

    Values observed after an event whose strategy is not MAR are left out of the fit in every arm,
    as in rbmi. They are still conditioned on and analysed.
    """
    trial, model = context.trial, context.plan.model_of(analysis)
    outcome = analysed_outcome(trial, context.plan.discard_of(analysis))
    missing = np.isnan(outcome)
    problems = Problems()
    with problems.gathering():
        estimands, warnings = prepare_estimands(context, analysis, outcome)
    with problems.gathering():
        scenario = build_scenario(trial, analysis, missing)
        left_out = left_out_of_fit(analysis, scenario) & ~missing
        fitting = context.fitting(analysis.id, model, ~missing & ~left_out)
        mean_model = fitting.mean_model
        require_everywhere(trial, list(mean_model.covariates))
        reference = context.once(("reference", fitting.step), lambda: mean_model.features(arm=0))
        if any(STRATEGIES[name].uses_reference for name in strategies_in(scenario)):
            refuse_nested(trial, mean_model.covariates, "terms")
        baseline, values = None, None
        if (returning(scenario, trial.arm) & missing).any():
            baseline = baseline_model(trial, mean_model)
        if isinstance(analysis, RandomImputationAnalysis):
            values = value_scale(trial, analysis)
    problems.stop_if_any()
    held = analysis.imputations_held * (outcome.size if analysis.export else missing.sum())
    limits.within(held, limits.HELD_VALUES, "the imputations hold {} values", "Ask for fewer.")

    imputation = Imputation(
        mean_model.design, reference, outcome, trial.arm, fitting.sample.group, baseline, values
    )
    free = estimability.free_imputations(mean_model, imputation, scenario)
    undetermined = estimability.undetermined(estimands, missing, free)
    empty = _empty_arms(trial, mean_model, missing)
    undetermined = estimability.with_empty_arms(undetermined, estimands, empty)
    warnings = [*warnings, *check_determined(context, undetermined, mean_model, reference)]
    counts = {
        "imputed": missing,
        "shifted": scenario.shift != 0,
        "discarded": missing & trial.observed,
        "left out": left_out,
    }
    specification = Specification(
        terms=fitting.terms,
        weighting=model.lsmeans or "counterfactual",
        adjust=adjusted_for(trial, model),
        strategies=strategies_in(scenario),
        counts={name: context.by_arm(cells) for name, cells in counts.items()},
        warnings=(*fitting.warnings, *warnings),
    )
    setup = ImputationSetup(specification, outcome, scenario, estimands, undetermined, mean_model)
    return setup, fitting, imputation


def _empty_arms(trial: Trial, model: MeanModel, missing: Flags) -> Flags:
    """(arms, J): where an arm has no value, and the model no mean for it."""
    empty = np.array([missing[trial.arm == arm].all(axis=0) for arm in range(len(trial.arms))])
    for arm, visit in np.argwhere(empty).tolist():
        empty[arm, visit] = model.unestimable(model.design.features[trial.arm == arm], visit)[
            0
        ].any()
    return empty


def check_determined(
    context: AnalysisContext,
    undetermined: Undetermined,
    model: MeanModel | None = None,
    reference: Floats | None = None,
) -> list[str]:
    """As ``check_primary_comparison``, with the imputation model or else the ANCOVA to blame."""
    trial, subjects = context.trial, undetermined.cells.any(axis=1)
    reason = "the covariates of the ANCOVA do not determine it"
    remedy = (
        'Where one factor is nested in another, lsmeans = "counterfactual" gives the means; with '
        "interact, each arm needs every level."
    )
    if model and reference is not None and subjects.any():
        features = np.vstack([model.design.features[subjects], reference[subjects]])
        causes = [c for j in range(len(trial.visits)) for c in model.unestimable(features, j)[1]]
        who = listed(np.array(trial.subjects)[subjects], most=4)
        reason = f"subject {who} cannot be imputed, as {estimability.blamed(causes)}"
        remedy = (
            "Simplify terms, pool sparse levels or leave out the visit. A factor level without "
            "any value does no harm to a difference if adjust has that factor too."
        )
    elif model and (empty := _empty_arms(trial, model, ~trial.observed)).any():
        cells = [f"{trial.arms[arm]} at {trial.visits[j]}" for arm, j in np.argwhere(empty)]
        reason = f"there is no value for {listed(cells, most=5)}"
        remedy = "Check the data, or leave out the visit or the arm."
    return estimability.check_primary_comparison(
        undetermined.quantities, trial, context.visit, reason, remedy
    )


def left_out_of_fit(analysis: ImputationAnalysis, scenario: Scenario) -> Flags:
    """(n, J): the visits after an event, but under MAR only if the plan says so."""
    return scenario.under(
        *(name for name in STRATEGIES if name != "mar" or not analysis.fit_after_event)
    )


def strategies_in(scenario: Scenario) -> tuple[str, ...]:
    """The strategies that some event has."""
    return tuple(name for name in STRATEGIES if scenario.under(name).any())


def adjusted_for(trial: Trial, model: Model) -> tuple[str, ...]:
    """The covariates of the per-visit analysis. Arm and visit are no covariates there."""
    if model.adjust is None:
        return (trial.columns.baseline,) if trial.columns.baseline else ()
    columns = dict.fromkeys(column_of(trial, name) for name in model.adjust)
    return tuple(column for column in columns if column in trial.covariates)


def require_everywhere(trial: Trial, columns: list[str]) -> None:
    """An imputation needs time-varying covariates at missed visits too."""
    for column in columns:
        if (unknown := np.isnan(trial.covariates[column].values)).any():
            raise InputError(
                f"{column} varies over time and is needed at missed visits too, but is missing "
                f"for {named_cells(unknown, trial.subjects, trial.visits)}. Add rows with it, and "
                "leave their outcome blank."
            )


def prepare_estimands(
    context: AnalysisContext, analysis: ImputationAnalysis, outcome: Floats
) -> tuple[tuple[Estimand, ...], list[str]]:
    """Means and risks at every visit, and the distribution at the primary one; with warnings."""
    trial, model = context.trial, context.plan.model_of(analysis)
    adjust = adjusted_for(trial, model)
    ancova, warnings = context.once(
        ("ancova", adjust, model.interact, model.lsmeans == "equal"),
        lambda: _ancova(trial, adjust, model),
    )
    places = [
        (trial.arms, visit, j, trial.arm, outcome[:, j]) for j, visit in enumerate(trial.visits)
    ]
    estimands: list[Estimand] = [Means(*place, ancova) for place in places]
    if isinstance(analysis, RandomImputationAnalysis):
        if analysis.responder:
            is_stated = named_scale(context.plan.data) is not None
            sign, bounds = responder_bounds(trial, analysis.responder, outcome, is_stated)
            estimands += [Risks(*place, sign, bounds[:, j]) for j, place in enumerate(places)]
        if analysis.quantiles or analysis.cdf:
            points = (
                _round_grid(trial.outcome[:, context.visit])
                if analysis.cdf is None
                else analysis.cdf
            )
            probabilities, points = (tuple(sorted(set(v))) for v in (analysis.quantiles, points))
            estimands.append(Distribution(*places[context.visit], probabilities, points))
    return tuple(estimands), warnings


def _ancova(trial: Trial, adjust: tuple[str, ...], model: Model) -> tuple[Ancova, list[str]]:
    require_everywhere(trial, list(adjust))
    refuse_nested(trial, adjust, "adjust")
    covariates = {name: trial.covariates[name] for name in adjust}
    columns = sum(len(c.levels) or 1 for c in covariates.values())
    columns *= len(trial.arms) if model.interact else 1
    limits.within(columns, limits.MODEL_COLUMNS, "the ANCOVA has {} columns", "Pool levels.")
    ancova = Ancova(
        trial.arm, len(trial.arms), covariates, model.interact, model.lsmeans == "equal"
    )
    designs = dict.fromkeys(ancova.at(visit) for visit in range(len(trial.visits)))
    if not all(d.df > 0 and d.determined[len(trial.arms) :].any() for d in designs):
        raise InputError(
            f"the ANCOVA on {listed(['arm', *adjust])} cannot estimate a difference: a covariate "
            "is confounded with the arm, has too many levels or, with interact, lacks a level in "
            "an arm. Take it out of adjust or pool levels."
        )
    redundant = dict.fromkeys(name for design in designs for name in design.redundant_covariates())
    warnings = covariate_warnings(trial, adjust)
    if redundant:
        warnings.append(
            f"The covariate {listed(redundant)} adds nothing to the arm and the covariates before "
            "it, and has no coefficient in the ANCOVA."
        )
    counts = {name: c.coded()[:, 0].sum(axis=0) for name, c in covariates.items() if c.levels}
    if sparse := [name for name, count in counts.items() if ancova.equal and count.min() < _SPARSE]:
        warnings.append(
            f"{listed(sparse)} has a level with fewer than {_SPARSE} subjects, which equal "
            "weights count as much as any other. The arms' LS means and their resampled errors "
            'are then unstable; prefer lsmeans = "counterfactual".'
        )
    return ancova, warnings


def _round_grid(outcome: Floats) -> tuple[float, ...]:
    """About 40 round numbers that span the observed values."""
    low, high = np.nanmin(outcome), np.nanmax(outcome)
    exponent = int(np.floor(np.log10((high - low) / _CDF_POINTS)))
    step = next(
        s for m in (1, 2, 5, 10) if (high - low) / (s := m * 10.0**exponent) <= 1.5 * _CDF_POINTS
    )
    multiples = np.arange(np.floor(low / step), np.ceil(high / step) + 1)
    return tuple((np.round(multiples * step, max(0, -exponent)) + 0.0).tolist())
