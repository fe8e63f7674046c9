"""The summary, with the forest plot of every analysis."""

from math import isfinite

import numpy as np
from matplotlib.figure import Figure as Canvas

from readout.engine.estimates import Estimate
from readout.engine.plan.analyses import Analysis
from readout.engine.report import conclusions, drawing
from readout.engine.report.context import ReportContext
from readout.engine.report.displays import Block, Bullets, Figure, Reference, Section, say
from readout.engine.report.sections.tipping_words import tipping_in_brief

_LINE = 0.17
_MOST_LINES = 38
_NAME_INCHES = 2.7

# A heading, or an analysis with its arm.
Line = tuple[str, Analysis | None, int]


def summary(report: ReportContext, warnings: tuple[str, ...]) -> Section:
    """The primary result, what agrees with it, the tipping points and any warnings."""
    primary = " ".join(conclusions.primary_result(report, arm) for arm in report.active)
    multiplicity = (
        " The comparisons are not adjusted for multiplicity." if len(report.active) > 1 else ""
    )
    blocks: list[Block] = [
        say(f"{primary}{multiplicity} {conclusions.missingness(report)}", lead="Primary analysis."),
    ]
    if agreement := " ".join(
        filter(None, (conclusions.agreement(report, arm) for arm in report.active))
    ):
        blocks.append(say(f"{agreement} See ", Reference("forest"), ".", lead="Sensitivity."))
    if report.plan.tipping:
        blocks.append(say(tipping_in_brief(report), lead="Tipping points."))
    if warnings:
        blocks.append(Bullets(warnings, lead="Warnings"))
    blocks += _forest_plots(report)
    return Section("summary", "Summary", tuple(blocks))


def _forest_plots(report: ReportContext) -> list[Figure]:
    analyses = [
        report.plan.primary,
        *(a for a in report.plan.analysis if a is not report.plan.primary),
    ]
    pages: list[list[Line]] = [[]]
    for arm in report.active:
        for analysis in analyses:
            role = report.plan.role_of(analysis)
            name = report.name(analysis)
            if role != "sensitivity":
                name += f" ({role})"
            name = drawing.wrapped(name, _NAME_INCHES)
            if sum(text.count("\n") + 1 for text, _, _ in pages[-1]) >= _MOST_LINES:
                pages.append([])
            if len(report.active) > 1 and (analysis is analyses[0] or not pages[-1]):
                pages[-1].append((drawing.wrapped(report.contrast(arm), _NAME_INCHES), None, arm))
            pages[-1].append((name, analysis, arm))
    tested = any(analysis.variance != "none" for analysis in analyses)
    marks = f"A filled mark is significant at the {report.test}. " if tested else ""
    what = (
        report.contrast(1) if len(report.active) == 1 else f"each arm minus {report.arm_in_text(0)}"
    )
    title = f"Difference at {report.when} in every analysis, {what}"
    return [
        Figure(
            "forest" if number == 1 else f"forest-{number}",
            f"{title} (part {number} of {len(pages)})" if len(pages) > 1 else title,
            drawing.picture(_draw(report, lines), report.raster),
            (
                f"{marks}The dotted line is the primary estimate. {report.sign_note} "
                f"{report.glossary(analyses)}",
            ),
            tuple(
                cell
                for _, analysis, arm in lines
                if analysis
                for cell in report.cells(
                    analysis.id,
                    report.find(analysis, "difference", arm),
                    ("estimate", "lower", "upper", "p"),
                )
            ),
        )
        for number, lines in enumerate(pages, start=1)
    ]


def _draw(report: ReportContext, lines: list[Line]) -> Canvas:
    heights = np.array([text.count("\n") + 1 for text, _, _ in lines])
    centres, top, bottom = heights.cumsum() - heights / 2, 0.22, 0.42
    height = heights.sum() * _LINE + top + bottom
    found = [report.find(a, "difference", arm) if a else None for _, a, arm in lines]
    numbers = [_with_limits(report, e) if e else "" for e in found]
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
    if report.hypothesis.null:
        axes.axvline(report.hypothesis.null, color=drawing.INK, linewidth=0.8, linestyle="--")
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

    write(-0.75, ("Analysis", f"Estimate ({report.interval})", "p-value"), True)
    for (text, analysis, arm), y, size, e, number in zip(
        lines, centres, heights, found, numbers, strict=True
    ):
        write(y, (text, number, report.text(e, "p") if e else ""), analysis is None)
        if e is None:
            continue
        primary = report.find(report.plan.primary, "difference", arm).estimate
        axes.plot(
            [primary] * 2,
            [y - size / 2, y + size / 2],
            color=drawing.GREY,
            linewidth=0.7,
            linestyle=":",
        )
        colour = drawing.INK if analysis is report.plan.primary else drawing.series(1)["color"]
        axes.plot([e.lower, e.upper], [y, y], color=colour)
        axes.plot(
            e.estimate,
            y,
            marker="D" if analysis is report.plan.primary else "s",
            color=colour,
            markerfacecolor=colour if report.hypothesis.conclusion(e) else "white",
        )
    return figure


def _with_limits(report: ReportContext, estimate: Estimate) -> str:
    value, lower, upper = (report.text(estimate, name) for name in ("estimate", "lower", "upper"))
    return f"{value} ({lower}, {upper})" if isfinite(estimate.lower) else value
