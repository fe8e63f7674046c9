"""Keys that a plan may state, but that change nothing where they stand."""

from readout.engine.errors import listed
from readout.engine.plan.analyses import Analysis
from readout.engine.plan.analysis_keys import ImputationAnalysis
from readout.engine.plan.plan import Plan


def idle_in_analysis(plan: Plan, analysis: Analysis, strategies: tuple[str, ...]) -> list[str]:
    """A warning for each such key of an analysis; ``strategies`` are those that its events have."""
    varies_k = any(t.analysis == analysis.id and t.vary != "delta" for t in plan.tipping)
    in_model = analysis.unused_model_keys()
    model = plan.model_of(analysis)
    if model.adjust == ():
        in_model.setdefault("interact", "adjust names no covariate")
    own = analysis.unused_own_keys(model, (*strategies, "causal") if varies_k else strategies)
    idle = {f"model.{key}": why for key, why in in_model.items() if key in analysis.model.stated}
    idle |= {key: why for key, why in own.items() if key in analysis.stated}
    return [f"{key} has no effect on its results, as {why}." for key, why in idle.items()]


def idle_in_plan(plan: Plan) -> list[str]:
    """A warning for each such key of ``[model]``, ``[events]`` and ``[data]``."""
    found = []
    for key in plan.model.stated:
        heirs = [a for a in plan.analysis if key not in a.model.stated]
        reasons = [analysis.unused_model_keys().get(key) for analysis in heirs]
        if heirs and all(reasons):
            found.append(
                f"[model] {key} has no effect on any result, as {listed(dict.fromkeys(reasons))}."
            )
    imputing = [a for a in plan.analysis if isinstance(a, ImputationAnalysis)]
    imputing = [a for a in imputing if not a.copies_values]
    if plan.events and imputing and not any(a.strategy == "events" for a in imputing):
        found += [
            f'[events] {key} has no effect on any result, as no analysis has strategy = "events".'
            for key in ("by_reason", "strategy")
            if key in plan.events.stated
        ]
    if plan.events and "visit_date" in plan.events.stated and not plan.events.date:
        found.append("[events] visit_date has no effect, as [events] names no date.")
    return found
