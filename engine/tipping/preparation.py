"""Turn a ``[[tipping]]`` table into a step on top of its analysis."""

from dataclasses import replace

import numpy as np

from readout.engine.arrays import Flags, Floats, Integers
from readout.engine.errors import InputError, listed
from readout.engine.estimates import Quantity
from readout.engine.imputation.conditional import Imputation
from readout.engine.imputation.scenario import Scenario
from readout.engine.imputation.strategies import STRATEGIES
from readout.engine.inference.estimands import Means, Risks
from readout.engine.inference.testing import Hypothesis, favourable_sign
from readout.engine.methods.context import AnalysisContext, prepare_analysis
from readout.engine.methods.estimability import free_imputations, undetermined
from readout.engine.methods.imputing import ImputationSetup, PreparedImputation
from readout.engine.plan.analyses import Analysis, ImputationAnalysis, ModelImputationAnalysis
from readout.engine.plan.tipping import Tipping
from readout.engine.steps import Step
from readout.engine.tipping.search import Search, TippingGrid, search_tipping


def starting_value(tipping: Tipping, analysis: Analysis) -> float | None:
    """Where on the varied scale the analysis itself lies, if it does."""
    if tipping.vary == "delta":
        return 0.0
    assert isinstance(analysis, ModelImputationAnalysis)
    own = getattr(analysis, tipping.vary) if analysis.strategy == "causal" else None
    return own if isinstance(own, float) else {"j2r": 0.0, "cir": 1.0}.get(analysis.strategy)


def scope_of(tipping: Tipping, analysis: Analysis) -> str:
    """Which missing values a delta moves: the table's scope, else that of the analysis's delta."""
    own = analysis.delta if isinstance(analysis, ImputationAnalysis) else None
    return tipping.scope or (own.scope if own else "after-event")


def prepare_tipping(
    context: AnalysisContext, tipping: Tipping, base: PreparedImputation
) -> Step[tuple[TippingGrid, ...]]:
    """A delta is added to the analysis's own.

    To vary k, every event takes the causal model; with a strategy for each subject, only those
    whose strategy refers to the control arm do.
    """
    analysis = context.plan.analysis_named(tipping.analysis)
    assert isinstance(analysis, ImputationAnalysis)
    setup, parts = base.setup, base.parts
    if tipping.vary != "delta" and analysis.strategy != "events":
        causal = prepare_analysis(context, analysis.model_copy(update={"strategy": "causal"}))
        assert isinstance(causal, PreparedImputation)
        setup, parts = causal.setup, causal.parts
    scenario, missing = setup.scenario, np.isnan(setup.outcome)
    lost = {*base.setup.undetermined.quantities}
    if tipping.vary != "delta":
        scenario = _causal_scenario(context, tipping, scenario)
        lost |= _undetermined_for_any_k(setup, parts["imputation"], scenario)

    kind = Risks if tipping.parameter == "risk-difference" else Means
    estimand = next(
        e for e in setup.estimands if isinstance(e, kind) and e.position == context.visit
    )
    comparisons = estimand.quantities[len(estimand.arms) :]
    arms = tuple(arm for arm, q in enumerate(comparisons, start=1) if q not in lost)
    if not arms:
        raise InputError(
            f"the {tipping.parameter.replace('-', ' ')} is not estimable as {tipping.vary} varies, "
            "since it rests on a mean that no value determines. Leave out the visit or the level "
            "without values, or remove this table."
        )
    moved = missing
    if tipping.vary != "delta":
        moved = _moved_by_k(scenario, missing, context.trial.arm)
    elif scope_of(tipping, analysis) == "after-event":
        moved = missing & scenario.under(*STRATEGIES)
    controls = np.zeros(1)
    if tipping.control_range:
        controls = np.union1d(_steps(tipping.control_range, tipping.steps), controls)
    benefit = favourable_sign(context.plan, analysis, tipping.parameter)
    start = starting_value(tipping, analysis)
    values = _steps(tipping.range, tipping.steps)
    return Step(
        f"tipping {tipping.id}",
        search_tipping,
        method=base.method,
        search=Search(
            scenario=scenario,
            estimand=estimand,
            hypothesis=Hypothesis.of(context.plan, analysis),
            vary=tipping.vary,
            values=values,
            controls=controls,
            start=1.0 if start is None else start,
            benefit=benefit,
            moved=moved,
            arms=arms,
        ),
        base=base.findings,
        **parts,
    )


def _causal_scenario(context: AnalysisContext, tipping: Tipping, scenario: Scenario) -> Scenario:
    """The scenario with the causal model in place of each strategy that refers to the control."""
    names = ["causal" if STRATEGIES[name].uses_reference else name for name in scenario.strategy]
    scenario = replace(scenario, strategy=tuple(names))
    active = context.trial.arm > 0
    has_event = active & (scenario.event < len(context.trial.visits))
    causal = active & scenario.under("causal").any(axis=1)
    if has_event.any() and not causal.any():
        own = listed(sorted(set(np.array(scenario.strategy)[has_event].tolist())))
        raise InputError(
            f"{tipping.vary} acts on nobody: it moves subjects of an active arm whose strategy is "
            f"j2r, cr, cir or causal, and those with an event have {own}. Name an analysis with "
            'such a strategy, or set vary = "delta".'
        )
    if tipping.vary == "k1" and causal.any() and not scenario.k0[causal].any():
        raise InputError("k1 acts on nobody, as k0 is 0 and no effect is kept. Vary k0 instead.")
    return scenario


def _undetermined_for_any_k(
    setup: ImputationSetup, imputation: object, scenario: Scenario
) -> set[Quantity]:
    assert setup.mean_model is not None
    assert isinstance(imputation, Imputation)
    k = np.full(len(scenario.event), 0.37)
    free = free_imputations(setup.mean_model, imputation, replace(scenario, k0=k, k1=k))
    return set(undetermined(setup.estimands, np.isnan(setup.outcome), free).quantities)


def _moved_by_k(scenario: Scenario, missing: Flags, arm: Integers) -> Flags:
    """(n, J): the imputed values that depend on the share of the effect that is kept.

    An event before the first visit leaves no effect to keep. A gap before an event moves only
    through values that are observed after it.
    """
    after = scenario.under("causal") & ((arm > 0) & (scenario.event > 0))[:, None]
    return np.asarray(missing & (after | (after & ~missing).any(axis=1, keepdims=True)))


def _steps(ends: tuple[float, ...], steps: int) -> Floats:
    """Ascending, and free of rounding noise, so that a step of 0.1 gives 0.3 and an exact zero."""
    low, high = sorted(ends)
    digits = 11 - int(np.floor(np.log10(high - low)))
    return np.array(
        [round(value, digits) + 0.0 for value in np.linspace(low, high, steps).tolist()]
    )
