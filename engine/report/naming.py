"""Words for analyses, their assumptions and their models, taken from the plan."""

from readout.engine.errors import listed
from readout.engine.imputation.strategies import STRATEGIES
from readout.engine.mmrm.covariance import NAMES
from readout.engine.plan.analyses import Analysis, Delta
from readout.engine.report import prose
from readout.engine.report.formatting import plain
from readout.engine.report.prose import abbreviation
from readout.engine.results import Results


def abbreviations(strategies: list[str]) -> str:
    """A footnote that spells out the strategies."""
    short = [name for name in STRATEGIES if name in strategies and abbreviation(name).isupper()]
    return "; ".join(f"{abbreviation(name)} = {STRATEGIES[name].name}" for name in short)


def method_name(analysis: Analysis) -> str:
    """The method with its variance, short enough for a table's row."""
    return prose.method_text(analysis, "name")


def effort_note(analysis: Analysis) -> str:
    """How the variance arose, with the numbers of imputations and replicates."""
    return prose.method_text(analysis, "effort")


def assumption_name(analysis: Analysis) -> str:
    """What is assumed of the missing values; analyses that share it are grouped in tables."""
    assumed, details = analysis.assumptions, []
    strategy = assumed.get("strategy", "mar")
    if strategy == "causal":
        for key in [key for key in ("k0", "k1") if assumed[key] != 1] or ["k0"]:
            value = assumed[key]
            details.append(
                f"{key} by reason" if isinstance(value, dict) else f"{key} = {plain(value)}"
            )
    if assumed.get("regression_from") == "active":
        details.append("own arm's regression")
    if delta := assumed.get("delta"):
        details.append(
            f"δ = {plain(delta.shift)}" if isinstance(delta.shift, float) else "δ-adjusted"
        )
    name = abbreviation(strategy)
    return f"{name} ({', '.join(details)})" if details else name


def delta_in_words(delta: Delta, active: list[str]) -> str:
    """What is added to which values."""
    which = (
        "every imputed value"
        if delta.scope == "all-missing"
        else "each value imputed from the event on"
    )
    if isinstance(delta.shift, dict):
        sizes = listed((f"{plain(size)} in {arm}" for arm, size in delta.shift.items()), most=99)
        return f"A delta of {sizes} is added to {which}"
    arms = listed(delta.arms or active, most=99)
    if delta.shift is not None:
        return f"A delta of {plain(delta.shift)} is added to {which} in {arms}"
    visit, lag = (", ".join(map(plain, values or ())) for values in (delta.by_visit, delta.by_lag))
    return (
        f"A delta is added to {which} in {arms}: the sum, over the visits since the event, of the "
        f"visit's increment ({visit}) times the factor for its lag ({lag})"
    )


def mixed_model_in_words(results: Results, analysis: Analysis) -> str:
    """Terms, covariance and likelihood, as they were fitted."""
    result = results.analyses[analysis.id]
    fit = result.findings.fit
    if fit is None:
        return ""
    sharing = "separate for each arm" if len(fit.groups) > 1 else "common to the arms"
    terms = " + ".join(result.specification.terms)
    return f"{terms}; {NAMES[fit.structure]} covariance, {sharing}; {'REML' if fit.reml else 'ML'}"


def analysis_model_in_words(results: Results, analysis: Analysis) -> str:
    """``arm and BASE``."""
    adjust = results.analyses[analysis.id].specification.adjust
    interact = adjust and results.plan.model_of(analysis).interact
    return listed(["arm", *adjust], most=99) + (
        ", with arm-by-covariate interactions" if interact else ""
    )


def model_note(results: Results, analysis: Analysis, means: bool = True) -> str:
    """The footnote that gives an analysis's models; only ``means`` come from the ANCOVA."""
    if not means:
        return f"Imputation model: {mixed_model_in_words(results, analysis)}."
    models = prose.method_text(
        analysis,
        "models",
        mixed_model_in_words(results, analysis),
        analysis_model_in_words(results, analysis),
    )
    weighting = results.analyses[analysis.id].specification.weighting
    return f"{models} {prose.passage('weighting', weighting)}"
