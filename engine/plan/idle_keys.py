"""Keys that a plan may state, but that change nothing where they stand."""

from readout.engine.errors import listed
from readout.engine.plan.analyses import (
    Analysis,
    ImputationAnalysis,
    ModelImputationAnalysis,
    RobustAnalysis,
)
from readout.engine.plan.plan import Plan


def idle_in_analysis(plan: Plan, analysis: Analysis, strategies: tuple[str, ...]) -> list[str]:
    """A warning for each such key of an analysis; ``strategies`` are those that its events have."""
    unused = _unused_model_keys(analysis)
    if plan.model_of(analysis).adjust == ():
        unused = {"interact": "adjust names no covariate"} | unused
    idle = {f"model.{key}": why for key, why in unused.items() if key in analysis.model.stated}
    idle |= {
        key: why
        for key, why in _unused_own_keys(plan, analysis, strategies).items()
        if key in analysis.stated
    }
    return [f"{key} has no effect on its results, as {why}." for key, why in idle.items()]


def idle_in_plan(plan: Plan) -> list[str]:
    """A warning for each such key of ``[model]``, ``[events]`` and ``[data]``."""
    found = []
    for key in plan.model.stated:
        heirs = [a for a in plan.analysis if key not in a.model.stated]
        reasons = [_unused_model_keys(analysis).get(key) for analysis in heirs]
        if heirs and all(reasons):
            found.append(
                f"[model] {key} has no effect on any result, as {listed(dict.fromkeys(reasons))}."
            )
    imputing = [a for a in plan.analysis if isinstance(a, ImputationAnalysis)]
    if plan.events and imputing and not any(a.strategy == "events" for a in imputing):
        found += [
            f'[events] {key} has no effect on any result, as no analysis has strategy = "events".'
            for key in ("by_reason", "strategy")
            if key in plan.events.stated
        ]
    if plan.events and "visit_date" in plan.events.stated and not plan.events.date:
        found.append("[events] visit_date has no effect, as [events] names no date.")
    return found


def _unused_model_keys(analysis: Analysis) -> dict[str, str]:
    """The keys of ``[model]`` that the analysis's method does not read, each with the reason."""
    if not isinstance(analysis, ImputationAnalysis):
        return dict.fromkeys(("adjust", "interact"), "an MMRM takes its covariates from terms")
    if not isinstance(analysis, RobustAnalysis):
        return {}
    keys = ["terms", "by_arm", "likelihood"]
    if analysis.gaps != "fill":
        keys.append("covariance")
    return dict.fromkeys(keys, "the robust method fits regressions on the covariates of adjust")


def _unused_own_keys(plan: Plan, analysis: Analysis, strategies: tuple[str, ...]) -> dict[str, str]:
    unused: dict[str, str] = {}
    if isinstance(analysis, ModelImputationAnalysis):
        varies_k = any(t.analysis == analysis.id and t.vary != "delta" for t in plan.tipping)
        if "causal" not in strategies and not varies_k:
            unused |= dict.fromkeys(("k0", "k1", "times"), "no event takes the causal model")
        if analysis.regression_from == "active" and not plan.model_of(analysis).by_arm:
            unused["regression_from"] = "the arms share one covariance unless by_arm = true"
        elif set(strategies) <= {"mar"} and not varies_k:
            unused["regression_from"] = "every value is imputed under MAR"
    if isinstance(analysis, RobustAnalysis):
        if "epsilon" not in (analysis.loss, analysis.analysis_loss):
            unused["epsilon"] = 'neither loss is "epsilon"'
        if analysis.analysis_loss == "squared":
            unused["scale"] = "a squared analysis_loss needs no scale"
    return unused
