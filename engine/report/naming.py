"""Words for analyses, their assumptions and their models, taken from the plan."""

from readout.engine.errors import listed
from readout.engine.imputation.strategies import STRATEGIES
from readout.engine.mmrm.covariance import NAMES
from readout.engine.plan.analyses import (
    Analysis,
    Delta,
    ImputationAnalysis,
    ModelImputationAnalysis,
    Responder,
)
from readout.engine.report.formatting import plain
from readout.engine.results import Results

LOSSES = {
    "huber": "Huber",
    "absolute": "absolute",
    "epsilon": "ε-insensitive",
    "squared": "squared",
}
WEIGHTINGS = {
    "equal": "LS means weight factor levels equally, with numeric covariates at their mean",
    "proportional": (
        "LS means weight factor levels by their observed frequency, with numeric covariates at "
        "their mean"
    ),
    "counterfactual": "LS means average the predictions over all subjects (counterfactual weights)",
}
_DRAWS = {"bayes": "Bayes", "bootstrap": "Approximate Bayes", "fixed": "Fixed parameters"}
_VARIANCES = {
    "kenward-roger": "Kenward-Roger",
    "satterthwaite": "Satterthwaite",
    "rubin": "Rubin's rules",
    "von-hippel": "von Hippel and Bartlett's rules",
    "weighted-bootstrap": "weighted bootstrap",
    "none": "no variance",
}


def abbreviation(strategy: str) -> str:
    """``J2R`` for ``j2r``."""
    return {"washout": "Washout", "causal": "Causal", "events": "By event"}.get(
        strategy, strategy.upper()
    )


def abbreviations(strategies: list[str]) -> str:
    """A footnote that spells out the strategies."""
    short = [name for name in STRATEGIES if name in strategies and abbreviation(name).isupper()]
    return "; ".join(f"{abbreviation(name)} = {STRATEGIES[name].name}" for name in short)


def variance_name(analysis: Analysis) -> str:
    """``Rubin's rules`` or ``jackknife``."""
    if analysis.method == "conditional-mean" and analysis.interval != "normal":
        return f"{'BCa' if analysis.interval == 'bca' else 'percentile'} bootstrap"
    return _VARIANCES.get(analysis.variance, analysis.variance)


def method_name(analysis: Analysis) -> str:
    """The method with its variance, short enough for a table's row."""
    variance = variance_name(analysis)
    if analysis.method == "multiple-imputation":
        return (
            "Bootstrap, then impute"
            if analysis.variance == "von-hippel"
            else f"{_DRAWS[analysis.draws]} + Rubin"
        )
    if analysis.method == "robust":
        return f"{'LSE' if analysis.analysis_loss == 'squared' else 'Robust'}, {variance}"
    name = {"mmrm": "MMRM", "conditional-mean": "Conditional mean", "distributional": "DI"}[
        analysis.method
    ]
    return name if analysis.variance == "none" else f"{name}, {variance}"


def by_reason(value: float | dict[str, float]) -> str:
    """A causal parameter in full."""
    if isinstance(value, dict):
        return listed((f"{plain(k)} for {reason}" for reason, k in value.items()), most=99)
    return plain(value)


def assumption_name(analysis: Analysis) -> str:
    """What is assumed of the missing values; analyses that share it are grouped in tables."""
    if not isinstance(analysis, ImputationAnalysis):
        return "MAR"
    name, details = abbreviation(analysis.strategy), []
    if isinstance(analysis, ModelImputationAnalysis):
        if analysis.strategy == "causal":
            given = [key for key in ("k0", "k1") if getattr(analysis, key) != 1] or ["k0"]
            values = {key: getattr(analysis, key) for key in given}
            details += [
                f"{k} by reason" if isinstance(v, dict) else f"{k} = {plain(v)}"
                for k, v in values.items()
            ]
        if analysis.regression_from == "active":
            details.append("own arm's regression")
    if delta := analysis.delta:
        details.append(
            f"δ = {plain(delta.shift)}" if isinstance(delta.shift, float) else "δ-adjusted"
        )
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


def responder_in_words(responder: Responder) -> str:
    """``a change from baseline of -50% or lower``."""
    side, bound = (
        ("lower", responder.at_most)
        if responder.at_most is not None
        else ("higher", responder.at_least)
    )
    what = "a value" if responder.scale == "value" else "a change from baseline"
    return f"{what} of {plain(bound or 0)}{'%' * (responder.scale == 'percent-change')} or {side}"


def mixed_model_in_words(results: Results, analysis: Analysis) -> str:
    """Terms, covariance and likelihood, as they were fitted."""
    result = results.analyses[analysis.id]
    fit = result.findings.fit
    assert fit is not None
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
    weighting = WEIGHTINGS[results.analyses[analysis.id].specification.weighting]
    if analysis.method == "mmrm":
        return f"MMRM: {mixed_model_in_words(results, analysis)}. {weighting}."
    covariates = analysis_model_in_words(results, analysis)
    if analysis.method == "robust":
        scale = f", scale {analysis.scale.upper()}" * (
            analysis.analysis_loss in ("huber", "epsilon")
        )
        leverage = "with" if analysis.leverage else "without"
        return (
            f"Imputation: sequential regressions, {LOSSES[analysis.loss]} loss, {leverage} "
            f"leverage weights. Analysis: {LOSSES[analysis.analysis_loss]} loss{scale}, on "
            f"{covariates}. {weighting}."
        )
    return (
        f"Imputation model: {mixed_model_in_words(results, analysis)}. "
        f"Analysis: ANCOVA on {covariates}. {weighting}."
    )


def effort_note(analysis: Analysis) -> str:
    """How the variance arose, with the numbers of imputations and replicates."""
    if analysis.method == "mmrm":
        return {
            "kenward-roger": "standard errors and df by Kenward and Roger (linear form)",
            "satterthwaite": "model-based standard errors, Satterthwaite df",
            "sandwich": "empirical standard errors, Bell-McCaffrey df",
        }[analysis.variance]
    if analysis.method == "multiple-imputation":
        if analysis.variance == "rubin":
            df = "Barnard-Rubin" if analysis.df == "barnard-rubin" else "Rubin's (1987)"
            return f"{analysis.imputation_count:,} imputations, Rubin's rules with {df} df"
        return (
            f"{analysis.replicates:,} bootstrap samples, each imputed {analysis.imputation_count} "
            "times"
        )
    draws = f"{analysis.imputations:,} draws, " if analysis.method == "distributional" else ""
    if "bootstrap" in analysis.variance:
        return f"{draws}{analysis.replicates:,} bootstrap replicates"
    return draws + {
        "jackknife": "leave-one-out standard errors, normal limits",
        "none": "point estimates only",
    }.get(analysis.variance, "influence-function standard errors, normal limits")
