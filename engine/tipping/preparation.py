"""Turn a ``[[tipping]]`` table into a step on top of its analysis."""

from dataclasses import replace

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.imputation.strategies import STRATEGIES
from readout.engine.inference.estimands import Means, Risks
from readout.engine.inference.testing import Hypothesis, favourable_sign
from readout.engine.methods.imputing import PreparedImputation
from readout.engine.methods.table import METHODS
from readout.engine.methods.workbench import Workbench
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
    bench: Workbench, tipping: Tipping, base: PreparedImputation
) -> Step[tuple[TippingGrid, ...]]:
    """A delta is added to the analysis's own.

    To vary k, every event takes the causal model; with a strategy for each subject, only those
    whose strategy refers to the control arm do.
    """
    analysis = bench.plan.analysis_named(tipping.analysis)
    assert isinstance(analysis, ImputationAnalysis)
    varied, scenario = base, base.scenario
    if tipping.vary != "delta" and analysis.strategy == "events":
        names = [
            "causal" if STRATEGIES[name].uses_reference else name for name in scenario.strategy
        ]
        scenario = replace(scenario, strategy=tuple(names))
    elif tipping.vary != "delta":
        causal = METHODS[analysis.method](bench, analysis.model_copy(update={"strategy": "causal"}))
        assert isinstance(causal, PreparedImputation)
        varied, scenario = causal, causal.scenario

    kind = Risks if tipping.parameter == "risk-difference" else Means
    estimand = next(
        e for e in varied.estimands if isinstance(e, kind) and e.position == bench.visit
    )
    shiftable = np.isnan(varied.outcome)
    if scope_of(tipping, analysis) == "after-event":
        shiftable &= scenario.under(*STRATEGIES)
    controls = np.zeros(1)
    if tipping.control_range:
        controls = np.union1d(_steps(tipping.control_range, tipping.steps), controls)
    benefit = favourable_sign(bench.plan, analysis, tipping.parameter)
    start = starting_value(tipping, analysis)
    values = _steps(tipping.range, tipping.steps)
    return Step(
        f"tipping {tipping.id}",
        search_tipping,
        method=varied.method,
        scenario=scenario,
        estimand=estimand,
        hypothesis=Hypothesis.of(bench.plan, analysis),
        search=Search(
            tipping.vary, values, controls, 1.0 if start is None else start, benefit, shiftable
        ),
        base=base.step,
        **varied.parts,
    )


def _steps(ends: tuple[float, ...], steps: int) -> Floats:
    """Ascending, and free of rounding noise, so that a step of 0.1 gives 0.3 and an exact zero."""
    low, high = sorted(ends)
    digits = 11 - int(np.floor(np.log10(high - low)))
    return np.array(
        [round(value, digits) + 0.0 for value in np.linspace(low, high, steps).tolist()]
    )
