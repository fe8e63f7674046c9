"""Sentences about results, each written to be true whichever way they fall."""

from math import isfinite

import numpy as np

from readout.engine.errors import counted, listed
from readout.engine.estimates import Estimate
from readout.engine.inference.testing import favourable_sign
from readout.engine.plan.analyses import Analysis
from readout.engine.report.formatting import plain
from readout.engine.report.writer import Writer


def verdict(w: Writer, estimate: Estimate, arm: int) -> str:
    """What the test says of a difference in outcome units."""
    found = w.hypothesis.conclusion(estimate)
    active, control = w.arm_in_text(arm), w.arm_in_text(0)
    if found is None:
        return "The plan asks for no standard error, so there is no test."
    if w.hypothesis.benefit:
        testing = w.plan.testing
        margin = f" by a margin of {plain(testing.margin)}" * bool(testing.margin)
        claim = f"Superiority of {active} to {control}{margin}"
        if testing.hypothesis == "non-inferiority":
            claim = (
                f"Non-inferiority of {active} to {control}, with a margin of "
                f"{plain(testing.margin)},"
            )
        return f"{claim} is {'shown' if found else 'not shown'} at the {w.test}."
    if not found:
        return f"This is not statistically significant at the {w.test}."
    if w.plan.data.better is None:
        return f"This is statistically significant at the {w.test}."
    favoured = active if (found < 0) == (w.plan.data.better == "lower") else control
    return f"This is statistically significant at the {w.test}, in favour of {favoured}."


def primary_result(w: Writer, arm: int) -> str:
    """The primary comparison of an arm."""
    estimate = w.find(w.plan.primary, "difference", arm)
    result = (
        f"At {w.when}, the difference in mean {w.outcome}, {w.contrast(arm)}, is "
        f"{w.in_brief(estimate)}."
    )
    return f"{result} {verdict(w, estimate, arm)}" if estimate.is_estimable else result


def agreement(w: Writer, arm: int) -> str:
    """Which sensitivity analyses reach the primary analysis's conclusion on the mean difference."""
    analyses = [a for a in w.plan.analysis if w.plan.role_of(a) == "sensitivity"]
    lost = [a for a in analyses if not w.find(a, "difference", arm).is_estimable]
    estimable = [a for a in analyses if a not in lost]
    sentences = []
    if estimable:
        sentences += [_agreement(w, arm, estimable), *_opposed(w, arm, estimable)]
    if lost:
        names = listed((f"“{w.name(a)}”" for a in lost), most=6)
        sentences.append(f"The difference for {w.arm_in_text(arm)} is not estimable in {names}.")
    return " ".join(sentences)


def _opposed(w: Writer, arm: int, analyses: list[Analysis]) -> list[str]:
    """Analyses that are significant for the control, or on the other side than the primary."""
    primary = w.hypothesis.conclusion(w.find(w.plan.primary, "difference", arm))
    benefit = favourable_sign(w.plan, w.plan.primary, "difference")
    against = -(primary or benefit)
    opposed = [
        a for a in analyses if w.hypothesis.conclusion(w.find(a, "difference", arm)) == against
    ]
    if not (against and opposed):
        return []
    side = "in the opposite direction"
    if benefit:
        side = f"in favour of {w.arm_in_text(arm if against == benefit else 0)}"
    names = listed((f"“{w.name(a)}”" for a in opposed), most=6)
    return [f"The difference is significant {side} in {names}."]


def _agreement(w: Writer, arm: int, analyses: list[Analysis]) -> str:
    found = {a.id: w.find(a, "difference", arm) for a in analyses}
    low, high = (w.number(pick(e.estimate for e in found.values())) for pick in (min, max))
    scope = f"For {w.arm_in_text(arm)}, the" if len(w.active) > 1 else "The"
    if len(analyses) == 1:
        text = f"{scope} sensitivity analysis estimates the mean difference at {low}."
    else:
        spread = f"are all {low}" if low == high else f"range from {low} to {high}"
        text = f"{scope} mean differences of the {len(analyses)} sensitivity analyses {spread}."
    primary = w.hypothesis.conclusion(w.find(w.plan.primary, "difference", arm))
    tested = [a for a in analyses if isfinite(found[a.id].p)]
    if primary is None or not tested:
        return text
    state = "being significant in the same direction" if primary else "being not significant"
    if w.hypothesis.benefit:
        state = f"{'showing' if primary else 'not showing'} {w.plan.testing.hypothesis}"
    differing = [a for a in tested if w.hypothesis.conclusion(found[a.id]) != primary]
    which = " with a test" * (len(tested) < len(analyses))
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
    names = listed((f"“{w.name(a)}”" for a in differing), most=6)
    return (
        f"{text} Of the {len(tested)}{which}, {agreeing} agree{'s' * (agreeing == 1)} with the "
        f"primary analysis in {state}; {names} do{'es' * (len(differing) == 1)} not."
    )


def missingness(w: Writer) -> str:
    """How much the primary analysis lacks at the primary visit."""
    missing = np.isnan(w.results.analyses[w.plan.primary.id].outcome[:, w.results.visit])
    total = counted(len(missing), "subject")
    if not missing.any():
        return f"All {total} have a value at {w.when}."
    parts = (
        f"{missing[w.trial.arm == a].sum()} of {w.sizes[a]} in {w.arm_in_text(a)}"
        for a in w.arm_order
    )
    text = (
        f"The outcome at {w.when} is missing for {missing.sum()} of {total}: "
        f"{listed(parts, most=99)}."
    )
    if set_aside := int((missing & w.trial.observed[:, w.results.visit]).sum()):
        text += (
            f" That includes {counted(set_aside, 'observed value')} that the primary analysis "
            "discards."
        )
    return text
