"""Sentences that state a tipping point, or that there is none."""

from math import isfinite

import numpy as np

from readout.engine.errors import counted, listed
from readout.engine.inference.testing import favourable_sign
from readout.engine.plan.tipping import Tipping
from readout.engine.report import naming
from readout.engine.report.formatting import fixed, plain
from readout.engine.report.writer import Writer
from readout.engine.tipping.preparation import scope_of
from readout.engine.tipping.search import Root, TippingGrid


def zero_row(grid: TippingGrid) -> int:
    """The row in which the control arm is not shifted."""
    return int(np.flatnonzero(grid.controls == 0)[0])


def symbol(tipping: Tipping) -> str:
    """What is varied."""
    return "δ" if tipping.vary == "delta" else tipping.vary


def root_text(w: Writer, tipping: Tipping, value: float) -> str:
    """A value on the varied scale."""
    return w.number(value) if tipping.vary == "delta" else fixed(value, 2)


def tipping_in_brief(w: Writer) -> str:
    """One sentence for each analysis and arm, for the summary."""
    sentences = []
    for tipping in w.plan.tipping:
        analysis = w.plan.analysis_named(tipping.analysis)
        basis = naming.assumption_name(analysis) if tipping.vary == "delta" else "the causal model"
        for arm, grid in zip(w.active, w.results.grids[tipping.id], strict=True):
            subject = tipping.parameter.replace("-", " ") + f" for {w.arm_in_text(arm)}" * (
                len(w.active) > 1
            )
            sentences.append(
                f"Under {basis} ({naming.variance_name(analysis)}), the {subject} is "
                f"{_course(w, tipping, arm, grid)}."
            )
    return " ".join(sentences)


def tipping_in_full(w: Writer, tipping: Tipping, arm: int, grid: TippingGrid) -> str:
    """The start, the root with its direction and size, and what the variance is."""
    analysis = w.plan.analysis_named(tipping.analysis)
    start = w.find(analysis, tipping.parameter, arm)
    conclusion = w.hypothesis.conclusion(start)
    what = tipping.parameter.replace("-", " ")
    point, roots = grid.points[zero_row(grid)], grid.roots[zero_row(grid)]
    sentences = [
        f"The starting analysis is “{w.name(analysis)}”, in which the {what}, {w.contrast(arm)}, "
        f"is {w.in_brief(start)}."
    ]
    if not conclusion:
        sentences.append("That result is not significant, so there is no significance to lose.")
    sentences += [
        _what_varies(w, tipping, arm, grid),
        f"The {what} is {_course(w, tipping, arm, grid)}.",
    ]
    if point:
        error = f" (Monte Carlo SE {root_text(w, tipping, point.mc_se)})" * isfinite(point.mc_se)
        sentences += [
            f"The tipping point is {symbol(tipping)} = "
            f"{root_text(w, tipping, point.value)}{error}.",
            _size(w, tipping, arm, point),
        ]
    elif _states(w, tipping, grid) == [conclusion]:
        sentences.append("Nothing tips in this range.")
    else:
        sentences.append(
            "The starting conclusion holds nowhere in this range, which therefore has no tipping "
            "point."
        )
    if len(roots) > 1:
        sentences.append(
            "There is more than one root: "
            f"{listed(root_text(w, tipping, root.value) for root in roots)}."
        )
    sentences.append(
        f"This rests on the variance of the starting analysis ({naming.variance_name(analysis)}); "
        "another variance can move a tipping point far."
    )
    return " ".join(sentences)


def _states(w: Writer, tipping: Tipping, grid: TippingGrid) -> list[int]:
    """Before, between and after the roots: the side of the null that is significant, or 0."""
    row = zero_row(grid)
    null = w.hypothesis.null if tipping.parameter == "difference" else 0
    significant = grid.cells.p[row, 0] < w.hypothesis.alpha
    first = int(np.sign(grid.cells.estimate[row, 0] - null)) if significant else 0
    return [first, *(-root.side if root.significant_above else 0 for root in grid.roots[row])]


def _course(w: Writer, tipping: Tipping, arm: int, grid: TippingGrid) -> str:
    """What the test says along the whole range, with the control arm unshifted."""
    if tipping.vary == "delta" and not grid.shifted[0]:
        return f"the same for every δ, as {w.arm_in_text(arm)} has no value at {w.when} to shift"
    benefit = favourable_sign(w.plan, w.plan.analysis_named(tipping.analysis), tipping.parameter)

    def words(state: int) -> str:
        if not state or (w.hypothesis.null and tipping.parameter == "difference"):
            return "significant against the margin" if state else "not significant"
        if not benefit:
            return f"significantly {'positive' if state > 0 else 'negative'}"
        return f"significant in favour of {w.arm_in_text(arm if state == benefit else 0)}"

    ends = [
        *(root_text(w, tipping, root.value) for root in grid.roots[zero_row(grid)]),
        plain(grid.values[-1]),
    ]
    origins = [
        f"for {symbol(tipping)} from {plain(grid.values[0])}",
        *["from there"] * (len(ends) - 1),
    ]
    pieces = zip(_states(w, tipping, grid), origins, ends, strict=True)
    return listed((f"{words(state)} {origin} to {end}" for state, origin, end in pieces), most=99)


def _what_varies(w: Writer, tipping: Tipping, arm: int, grid: TippingGrid) -> str:
    span = f"from {plain(grid.values[0])} to {plain(grid.values[-1])}"
    if tipping.vary == "k0":
        return (
            f"The share k0 of the effect that is kept after an event runs {span}; the lower it "
            "is, the less is kept."
        )
    if tipping.vary == "k1":
        return (
            f"The factor k1 by which the kept effect changes in each unit of time runs {span}; "
            "the lower it is, the less is kept."
        )
    scope = scope_of(tipping, w.plan.analysis_named(tipping.analysis))
    which = (
        "gaps included"
        if scope == "all-missing"
        else "missing values that follow no event are not shifted"
    )
    text = (
        f"A δ {span} is added to {counted(grid.shifted[0], 'imputed value')} in "
        f"{w.arm_in_text(arm)} at {w.when} ({which})."
    )
    if better := w.plan.data.better:
        text += (
            f" A {'positive' if better == 'lower' else 'negative'} δ makes those outcomes worse."
        )
    if tipping.control_range:
        text += (
            f" A second δ is added to {counted(grid.shifted[1], 'value')} in {w.arm_in_text(0)}; "
            "it is 0 in what follows."
        )
    return text


def _size(w: Writer, tipping: Tipping, arm: int, point: Root) -> str:
    if tipping.vary == "k1":
        return "J2R is k1 = 0, and k1 = 1 is no decay."
    if tipping.vary == "k0":
        if getattr(w.plan.analysis_named(tipping.analysis), "k1", 1) != 1:
            return "J2R is k0 = 0; the share that is kept also changes over time, by k1."
        if point.value < 0:
            return (
                "That is below J2R (k0 = 0): after an event, the effect reached would have to "
                "reverse."
            )
        if point.value > 1:
            return (
                "That is above CIR (k0 = 1): after an event, more than the effect reached would "
                "have to be kept."
            )
        return (
            "That lies between J2R (k0 = 0) and CIR (k0 = 1), with "
            f"{fixed(100 * point.value, 0)}% of the effect reached kept."
        )
    effect = abs(w.find(w.plan.analysis_named(tipping.analysis), "difference", arm).estimate)
    against = (
        f"{fixed(abs(point.value) / effect, 2)} times the estimated mean difference and "
        if effect
        else ""
    )
    return (
        f"In size that is {against}{fixed(abs(point.value) / w.spread, 2)} times the SD of the "
        f"observed values at {w.when} ({w.number(w.spread)})."
    )
