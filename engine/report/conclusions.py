"""Sentences about results, each written to be true whichever way they fall."""

from math import isfinite

import numpy as np

from readout.engine.errors import counted, listed
from readout.engine.estimates import Estimate
from readout.engine.inference.testing import favourable_sign
from readout.engine.plan.analyses import Analysis
from readout.engine.report.context import ReportContext
from readout.engine.report.formatting import plain


def verdict(report: ReportContext, estimate: Estimate, arm: int) -> str:
    """What the test says of a difference in outcome units."""
    found = report.hypothesis.conclusion(estimate)
    active, control = report.arm_in_text(arm), report.arm_in_text(0)
    if found is None:
        return "The plan asks for no standard error, so there is no test."
    if report.hypothesis.benefit:
        testing = report.plan.testing
        margin = f" by a margin of {plain(testing.margin)}" if testing.margin else ""
        claim = f"Superiority of {active} to {control}{margin}"
        if testing.hypothesis == "non-inferiority":
            claim = (
                f"Non-inferiority of {active} to {control}, with a margin of "
                f"{plain(testing.margin)},"
            )
        return f"{claim} is {'shown' if found else 'not shown'} at the {report.test}."
    if not found:
        return f"This is not statistically significant at the {report.test}."
    if report.plan.data.better is None:
        return f"This is statistically significant at the {report.test}."
    favoured = active if (found < 0) == (report.plan.data.better == "lower") else control
    return f"This is statistically significant at the {report.test}, in favour of {favoured}."


def primary_result(report: ReportContext, arm: int) -> str:
    """The primary comparison of an arm."""
    estimate = report.find(report.plan.primary, "difference", arm)
    result = (
        f"At {report.when}, the difference in mean {report.outcome}, {report.contrast(arm)}, is "
        f"{report.in_brief(estimate)}."
    )
    return f"{result} {verdict(report, estimate, arm)}" if estimate.is_estimable else result


def agreement(report: ReportContext, arm: int) -> str:
    """Which sensitivity analyses reach the primary analysis's conclusion on the mean difference."""
    analyses = [a for a in report.plan.analysis if report.plan.role_of(a) == "sensitivity"]
    lost = [a for a in analyses if not report.find(a, "difference", arm).is_estimable]
    estimable = [a for a in analyses if a not in lost]
    sentences = []
    if estimable:
        sentences += [_agreement(report, arm, estimable), *_opposed(report, arm, estimable)]
    if lost:
        names = listed((f"“{report.name(a)}”" for a in lost), most=6)
        sentences.append(
            f"The difference for {report.arm_in_text(arm)} is not estimable in {names}."
        )
    return " ".join(sentences)


def _opposed(report: ReportContext, arm: int, analyses: list[Analysis]) -> list[str]:
    """Analyses that are significant for the control, or on the other side than the primary."""
    primary = report.hypothesis.conclusion(report.find(report.plan.primary, "difference", arm))
    benefit = favourable_sign(report.plan, report.plan.primary, "difference")
    against = -(primary or benefit)
    opposed = [
        a
        for a in analyses
        if report.hypothesis.conclusion(report.find(a, "difference", arm)) == against
    ]
    if not (against and opposed):
        return []
    side = "in the opposite direction"
    if benefit:
        side = f"in favour of {report.arm_in_text(arm if against == benefit else 0)}"
    names = listed((f"“{report.name(a)}”" for a in opposed), most=6)
    return [f"The difference is significant {side} in {names}."]


def _agreement(report: ReportContext, arm: int, analyses: list[Analysis]) -> str:
    found = {a.id: report.find(a, "difference", arm) for a in analyses}
    low, high = (report.number(pick(e.estimate for e in found.values())) for pick in (min, max))
    scope = f"For {report.arm_in_text(arm)}, the" if len(report.active) > 1 else "The"
    if len(analyses) == 1:
        text = f"{scope} sensitivity analysis estimates the mean difference at {low}."
    else:
        spread = f"are all {low}" if low == high else f"range from {low} to {high}"
        text = f"{scope} mean differences of the {len(analyses)} sensitivity analyses {spread}."
    primary = report.hypothesis.conclusion(report.find(report.plan.primary, "difference", arm))
    tested = [a for a in analyses if isfinite(found[a.id].p)]
    if primary is None or not tested:
        return text
    state = "being significant in the same direction" if primary else "being not significant"
    if report.hypothesis.benefit:
        state = f"{'showing' if primary else 'not showing'} {report.plan.testing.hypothesis}"
    differing = [a for a in tested if report.hypothesis.conclusion(found[a.id]) != primary]
    which = " with a test" if len(tested) < len(analyses) else ""
    everyone = "Both" if len(tested) == 2 else f"All {len(tested)}"
    if len(tested) == 1:
        subject = f"The one{which}" if which else "It"
        if not differing:
            return f"{text} {subject} agrees with the primary analysis in {state}."
        return f"{text} {subject} does not reach the conclusion of the primary analysis."
    if not differing:
        return f"{text} {everyone}{which} agree with the primary analysis in {state}."
    if len(differing) == len(tested):
        return (
            f"{text} None of the {len(tested)}{which} reaches the conclusion of the primary "
            "analysis."
        )
    agreeing = len(tested) - len(differing)
    names = listed((f"“{report.name(a)}”" for a in differing), most=6)
    agree = "agrees" if agreeing == 1 else "agree"
    do = "does" if len(differing) == 1 else "do"
    return (
        f"{text} Of the {len(tested)}{which}, {agreeing} {agree} with the "
        f"primary analysis in {state}; {names} {do} not."
    )


def missingness(report: ReportContext) -> str:
    """How much the primary analysis lacks at the primary visit."""
    missing = np.isnan(
        report.results.analyses[report.plan.primary.id].outcome[:, report.results.visit]
    )
    total = counted(len(missing), "subject")
    if not missing.any():
        return f"All {total} have a value at {report.when}."
    parts = (
        f"{missing[report.trial.arm == a].sum()} of {report.sizes[a]} in {report.arm_in_text(a)}"
        for a in report.arm_order
    )
    text = (
        f"The outcome at {report.when} is missing for {missing.sum()} of {total}: "
        f"{listed(parts, most=99)}."
    )
    if set_aside := int((missing & report.trial.observed[:, report.results.visit]).sum()):
        text += (
            f" That includes {counted(set_aside, 'observed value')} that the primary analysis "
            "discards."
        )
    return text
