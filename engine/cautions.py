"""Gather all that a reader should know before trusting the numbers."""

from collections.abc import Mapping

import numpy as np

from readout.engine.data.trial import Trial
from readout.engine.errors import counted, listed
from readout.engine.imputation.strategies import uses_reference
from readout.engine.methods.context import Specification
from readout.engine.mmrm.covariance import BY_LAG, NAMES
from readout.engine.plan.analyses import Analysis
from readout.engine.plan.analysis_keys import ImputationAnalysis
from readout.engine.plan.idle_keys import idle_in_analysis, idle_in_plan
from readout.engine.plan.plan import Plan

# These variances hold their level only from so many subjects an arm: see docs/validation.md.
_LARGE_SAMPLE = ("weighted-bootstrap", "sandwich", "linearisation", "bootstrap")
_SOUND_FROM = 75
# Months and weeks make equal steps differ a little.
_UNEVEN = 1.15
# Margins for a ratio are below 2, and ratios that are mistaken for them above this.
_LARGE_LOG_MARGIN = 0.7


def gathered_warnings(
    plan: Plan, trial: Trial, visit: int, by_analysis: Mapping[str, list[str]]
) -> tuple[str, ...]:
    """Those of the data and the plan, then each analysis's; one that several share stands once."""
    concerned: dict[str, list[str]] = {}
    for name, warnings in by_analysis.items():
        for warning in warnings:
            concerned.setdefault(warning, []).append(f'"{name}"')
    shared = [
        f"{'Analysis' if len(names) == 1 else 'Analyses'} {listed(names)}: {warning}"
        for warning, names in concerned.items()
    ]
    of_plan = (*_log_margin(plan), *_without_event(plan, trial, visit))
    return (*trial.warnings, *of_plan, *shared, *idle_in_plan(plan))


def _log_margin(plan: Plan) -> list[str]:
    """A margin that looks like a ratio, where its logarithm is meant."""
    margin = plan.testing.margin
    if not plan.data.transform or margin < _LARGE_LOG_MARGIN:
        return []
    if plan.parameter_of(plan.primary) != "difference":
        return []
    return [
        f"[testing] margin is a logarithm here, so {margin:g} stands for a ratio of "
        f"{np.exp(min(margin, 100)):.3g}. Advice: If the ratio {margin:g} is meant, write "
        f"margin = {abs(np.log(margin)):.4f}."
    ]


def _remote_replacements(trial: Trial, analysis: Analysis) -> list[str]:
    """A composite's number that looks as if it were on another scale than the outcome."""
    low, high = np.nanmin(trial.outcome), np.nanmax(trial.outcome)
    scale = "the log scale" if trial.is_log else "the outcome's scale"
    return [
        f"composite gives {value:g} after {reason}, far outside the observed outcomes, which run "
        f"from {low:.3g} to {high:.3g}. The number is taken on {scale}."
        for reason, value in analysis.composite.items()
        if isinstance(value, float) and not 2 * low - high <= value <= 2 * high - low
    ]


def analysis_cautions(
    plan: Plan,
    trial: Trial,
    analysis: Analysis,
    specification: Specification,
    structure: str | None,
) -> list[str]:
    """What follows from the plan and the design; ``structure`` is that of the covariance."""
    found = idle_in_analysis(plan, analysis, specification.strategies)
    found += _remote_replacements(trial, analysis)
    structure = specification.mixed_structure or structure
    if structure in BY_LAG and _is_uneven(trial):
        found.append(
            f"The {NAMES[str(structure)]} covariance counts lags in visits, but the visits are "
            f"unevenly spaced: {', '.join(trial.visits)}. Advice: A visit that nobody attended "
            "keeps its place if [data] visits lists it."
        )
    if plan.testing.hypothesis == "non-inferiority" and _shrinks_difference(specification):
        found.append(
            "Reference-based strategies and return to baseline make the arms more alike, which "
            "favours non-inferiority if the active arm is in truth the worse. For this hypothesis "
            "they need not be conservative; a delta against the active arm is."
        )
    if analysis.setting("delta") and not specification.counts["shifted"].any():
        found.append("Its delta shifts no value, so the result is that without a delta.")
    smallest = int(np.bincount(trial.arm).min())
    if analysis.variance in _LARGE_SAMPLE and smallest < _SOUND_FROM:
        found.append(
            f"The smallest arm has {counted(smallest, 'subject')}. With fewer than {_SOUND_FROM} "
            f"in an arm, the {analysis.variance.replace('-', ' ')} gives intervals that are too "
            "short, and rejects a true null too often."
        )
    return found


def _is_uneven(trial: Trial) -> bool:
    if len(trial.times) < 3:
        return False
    steps = np.abs(np.diff(trial.times)) / np.diff(trial.places or range(len(trial.times)))
    return bool(steps.max() > _UNEVEN * steps.min())


def _shrinks_difference(specification: Specification) -> bool:
    return any(
        uses_reference(s) or s in ("rtb", "bocf", "own-baseline") for s in specification.strategies
    )


def _follows_events(analysis: Analysis) -> bool:
    return isinstance(analysis, ImputationAnalysis) and not analysis.copies_values


def _without_event(plan: Plan, trial: Trial, visit: int) -> list[str]:
    """Dropouts whom no strategy reaches."""
    visit = int(np.flatnonzero(trial.weights_at(visit))[-1])
    dropped = ~trial.observed[:, visit:].any(axis=1)
    count = int((dropped & ~trial.after_event[:, visit]).sum())
    if not count or not any(_follows_events(a) for a in plan.analysis):
        return []
    but = (
        ", except by single imputation"
        if any(a.setting("copies_values") for a in plan.analysis)
        else ""
    )
    return [
        f"No event is recorded up to visit {trial.visits[visit]} for {counted(count, 'subject')} "
        "without a value from then on. Such values are imputed under MAR whatever the "
        f"strategy{but}."
    ]
