"""The summary, with the forest plot of every analysis."""

from math import isfinite

import numpy as np
from matplotlib.figure import Figure as Canvas

from readout.engine.plan.analyses import Analysis
from readout.engine.report import conclusions, drawing
from readout.engine.report.displays import Block, Bullets, Figure, Reference, Section, say
from readout.engine.report.sections.tipping_words import tipping_in_brief
from readout.engine.report.writer import Writer

_LINE = 0.17
_MOST_LINES = 38
_NAME_INCHES = 2.7

# A heading, or an analysis with its arm.
Line = tuple[str, Analysis | None, int]


def summary(w: Writer, warnings: tuple[str, ...]) -> Section:
    """The primary result, what agrees with it, the tipping points and any warnings."""
    primary = " ".join(conclusions.primary_result(w, arm) for arm in w.active)
    multiplicity = " The comparisons are not adjusted for multiplicity." * (len(w.active) > 1)
    blocks: list[Block] = [
        say(f"{primary}{multiplicity} {conclusions.missingness(w)}", lead="Primary analysis."),
    ]
    if agreement := " ".join(filter(None, (conclusions.agreement(w, arm) for arm in w.active))):
        blocks.append(say(f"{agreement} See ", Reference("forest"), ".", lead="Sensitivity."))
    if w.plan.tipping:
        blocks.append(say(tipping_in_brief(w), lead="Tipping points."))
    if warnings:
        blocks.append(Bullets(warnings, lead="Warnings"))
    blocks += _forest_plots(w)
    return Section("summary", "Summary", tuple(blocks))


def _forest_plots(w: Writer) -> list[Figure]:
    analyses = [w.plan.primary, *(a for a in w.plan.analysis if a is not w.plan.primary)]
    pages: list[list[Line]] = [[]]
    for arm in w.active:
        for analysis in analyses:
            role = w.plan.role_of(analysis)
            name = drawing.wrapped(
                w.name(analysis) + f" ({role})" * (role != "sensitivity"), _NAME_INCHES
            )
            if sum(text.count("\n") + 1 for text, _, _ in pages[-1]) >= _MOST_LINES:
                pages.append([])
            if len(w.active) > 1 and (analysis is analyses[0] or not pages[-1]):
                pages[-1].append((drawing.wrapped(w.contrast(arm), _NAME_INCHES), None, arm))
            pages[-1].append((name, analysis, arm))
    tested = any(analysis.variance != "none" for analysis in analyses)
    marks = f"A filled mark is significant at the {w.test}. " * tested
    what = w.contrast(1) if len(w.active) == 1 else f"each arm minus {w.arm_in_text(0)}"
    return [
        Figure(
            "forest" if number == 1 else f"forest-{number}",
            f"Difference at {w.when} in every analysis, {what}"
            + f" (part {number} of {len(pages)})" * (len(pages) > 1),
            drawing.picture(_draw(w, lines), w.raster),
            (
                f"{marks}The dotted line is the primary estimate. {w.sign_note} "
                f"{w.glossary(analyses)}",
            ),
            tuple(
                cell
                for _, analysis, arm in lines
                if analysis
                for cell in w.cells(
                    analysis.id,
                    w.find(analysis, "difference", arm),
                    ("estimate", "lower", "upper", "p"),
                )
            ),
        )
        for number, lines in enumerate(pages, start=1)
    ]


def _draw(w: Writer, lines: list[Line]) -> Canvas:
    heights = np.array([text.count("\n") + 1 for text, _, _ in lines])
    centres, top, bottom = heights.cumsum() - heights / 2, 0.22, 0.42
    height = heights.sum() * _LINE + top + bottom
    found = [w.find(a, "difference", arm) if a else None for _, a, arm in lines]
    numbers = [
        w.text(e, "estimate") + f" ({w.text(e, 'lower')}, {w.text(e, 'upper')})" * isfinite(e.lower)
        if e
        else ""
        for e in found
    ]
    left = max(drawing.width(text) for text, _, _ in lines) + 0.25
    right = max(1.2, *map(drawing.width, numbers)) + 0.65
    figure = Canvas(figsize=(drawing.WIDTH, height))
    plot = max(drawing.WIDTH - left - right, 0.6)
    axes = figure.add_axes(
        (left / drawing.WIDTH, bottom / height, plot / drawing.WIDTH, 1 - (top + bottom) / height)
    )
    axes.set(ylim=(heights.sum() + 0.15, -0.15), yticks=[], xlabel="Difference in means")
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=4)
    axes.axvline(0, color=drawing.GREY, linewidth=0.6)
    if w.hypothesis.null:
        axes.axvline(w.hypothesis.null, color=drawing.INK, linewidth=0.8, linestyle="--")
        axes.set_xlabel("Difference in means (dashed: margin)")

    def write(y: float, texts: tuple[str, str, str], bold: bool) -> None:
        places = ((0.01, "left"), (drawing.WIDTH - 0.55, "right"), (drawing.WIDTH - 0.02, "right"))
        for text, (x, align) in zip(texts, places, strict=True):
            parts = text.split("\n")
            for number, part in enumerate(parts):
                axes.text(
                    (x - left) / plot,
                    y + 0.25 + 0.85 * (number - (len(parts) - 1) / 2),
                    part,
                    ha=align,
                    weight="bold" if bold else "normal",
                    transform=axes.get_yaxis_transform(),
                )

    write(-0.75, ("Analysis", f"Estimate ({w.interval})", "p-value"), True)
    for (text, analysis, arm), y, size, e, number in zip(
        lines, centres, heights, found, numbers, strict=True
    ):
        write(y, (text, number, w.text(e, "p") if e else ""), analysis is None)
        if e is None:
            continue
        primary = w.find(w.plan.primary, "difference", arm).estimate
        axes.plot(
            [primary] * 2,
            [y - size / 2, y + size / 2],
            color=drawing.GREY,
            linewidth=0.7,
            linestyle=":",
        )
        colour = drawing.INK if analysis is w.plan.primary else drawing.series(1)["color"]
        axes.plot([e.lower, e.upper], [y, y], color=colour)
        axes.plot(
            e.estimate,
            y,
            marker="D" if analysis is w.plan.primary else "s",
            color=colour,
            markerfacecolor=colour if w.hypothesis.conclusion(e) else "white",
        )
    return figure
