"""Sentences that state a tipping point, or that there is none."""

from math import isfinite

import numpy as np

from readout.engine.errors import counted, listed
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
        for arm, grid in zip(w.active, w.results.grids[tipping.id], strict=True):
            point = grid.points[zero_row(grid)]
            subject = f"{tipping.parameter.replace('-', ' ')}{f' for {w.arm_in_text(arm)}' * (len(w.active) > 1)}"
            basis = (
                naming.assumption_name(analysis) if tipping.vary == "delta" else "the causal model"
            )
            opening = f"Under {basis} ({naming.variance_name(analysis)}), the {subject}"
            if not _starts_significant(w, tipping, arm):
                opening += (
                    " is not significant to begin with, and" if tipping.vary == "delta" else ""
                )
            if point:
                side = "above" if point.significant_above else "below"
                several = ", one of several crossings" * (len(grid.roots[zero_row(grid)]) > 1)
                sentences.append(
                    f"{opening} is significant for {symbol(tipping)} {side} {root_text(w, tipping, point.value)}{several}."
                )
            else:
                sentences.append(f"{opening} {_throughout(w, tipping, grid)}.")
    return " ".join(sentences)


def tipping_in_full(w: Writer, tipping: Tipping, arm: int, grid: TippingGrid) -> str:
    """The start, the root with its direction and size, and what the variance is."""
    analysis = w.plan.analysis_named(tipping.analysis)
    start = w.find(analysis, tipping.parameter, arm)
    what = tipping.parameter.replace("-", " ")
    row = zero_row(grid)
    point, roots = grid.points[row], grid.roots[row]
    sentences = [
        f"The starting analysis is “{w.name(analysis)}”, in which the {what}, {w.contrast(arm)}, is {w.in_brief(start)}.",
        "That result is not significant, so there is no significance to lose."
        * (not _starts_significant(w, tipping, arm)),
        _what_varies(w, tipping, arm, grid),
    ]
    if point is None:
        sentences.append(
            f"Nothing tips in this range: the {what} {_throughout(w, tipping, grid)}."
            if not roots
            else ""
        )
    else:
        error = f" (Monte Carlo SE {root_text(w, tipping, point.mc_se)})" * isfinite(point.mc_se)
        kept, lost = ("above", "below") if point.significant_above else ("below", "above")
        sentences += [
            f"The tipping point is {symbol(tipping)} = {root_text(w, tipping, point.value)}{error}: the {what} is "
            f"significant just {kept} it and not just {lost} it.",
            _favours(w, tipping, arm, point),
            _size(w, tipping, arm, point),
        ]
    if others := [root for root in roots if root is not point]:
        values = listed(root_text(w, tipping, root.value) for root in others)
        opening = (
            "There is more than one root: significance also changes"
            if point
            else "The limit that makes the starting result significant does not cross the null in this range, but the other limit does,"
        )
        sentences.append(f"{opening} at {symbol(tipping)} = {values}.")
    sentences.append(
        f"This rests on the variance of the starting analysis ({naming.variance_name(analysis)}); another variance can move a tipping point far."
    )
    return " ".join(filter(None, sentences))


def _starts_significant(w: Writer, tipping: Tipping, arm: int) -> bool:
    return bool(
        w.hypothesis.conclusion(
            w.find(w.plan.analysis_named(tipping.analysis), tipping.parameter, arm)
        )
    )


def _throughout(w: Writer, tipping: Tipping, grid: TippingGrid) -> str:
    span = f"{symbol(tipping)} from {plain(grid.values[0])} to {plain(grid.values[-1])}"
    if grid.roots[zero_row(grid)]:
        return f"has no tipping point for {span}"
    significant = grid.cells.p[zero_row(grid), 0] < w.hypothesis.alpha
    return f"is significant for every {span}" if significant else f"is significant for no {span}"


def _what_varies(w: Writer, tipping: Tipping, arm: int, grid: TippingGrid) -> str:
    span = f"from {plain(grid.values[0])} to {plain(grid.values[-1])}"
    if tipping.vary == "k0":
        return f"The share k0 of the effect that is kept after an event runs {span}; the lower it is, the less is kept."
    if tipping.vary == "k1":
        return f"The factor k1 by which the kept effect changes in each unit of time runs {span}; the lower it is, the less is kept."
    scope = scope_of(tipping, w.plan.analysis_named(tipping.analysis))
    which = (
        "gaps included"
        if scope == "all-missing"
        else "missing values that follow no event are not shifted"
    )
    text = f"A δ {span} is added to {counted(grid.shifted[0], 'imputed value')} in {w.arm_in_text(arm)} at {w.when} ({which})."
    if better := w.plan.data.better:
        text += (
            f" A {'positive' if better == 'lower' else 'negative'} δ makes those outcomes worse."
        )
    if tipping.control_range:
        text += f" A second δ is added to {counted(grid.shifted[1], 'value')} in {w.arm_in_text(0)}; it is 0 in what follows."
    return text


def _favours(w: Writer, tipping: Tipping, arm: int, point: Root) -> str:
    """A warning where the significant side is that of harm."""
    risk = tipping.parameter == "risk-difference"
    benefit = 1 if risk or w.plan.data.better == "higher" else -1 if w.plan.data.better else 0
    return f"On the significant side the result favours {w.arm_in_text(0)}." * (
        benefit == point.side
    )


def _size(w: Writer, tipping: Tipping, arm: int, point: Root) -> str:
    if tipping.vary == "k1":
        return "J2R is k1 = 0, and k1 = 1 is no decay."
    if tipping.vary == "k0":
        if point.value < 0:
            return "That is below J2R (k0 = 0): after an event, the effect reached would have to reverse."
        if point.value > 1:
            return "That is above CIR (k0 = 1): after an event, more than the effect reached would have to be kept."
        return f"That lies between J2R (k0 = 0) and CIR (k0 = 1), with {fixed(100 * point.value, 0)}% of the effect reached kept."
    effect = abs(w.find(w.plan.analysis_named(tipping.analysis), "difference", arm).estimate)
    against = (
        f"{fixed(abs(point.value) / effect, 2)} times the estimated mean difference and "
        if effect
        else ""
    )
    return (
        f"In size that is {against}{fixed(abs(point.value) / w.spread, 2)} times the SD of the observed "
        f"values at {w.when} ({w.number(w.spread)})."
    )
