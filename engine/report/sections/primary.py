"""The primary analysis at every visit."""

import numpy as np

from readout.engine.report import conclusions, drawing
from readout.engine.report.context import INFERENCE, ReportContext
from readout.engine.report.displays import (
    Block,
    Column,
    Figure,
    Reference,
    Section,
    Table,
    heading,
    row,
    say,
    stub,
)
from readout.engine.report.formatting import sentence_case


def primary(report: ReportContext) -> Section:
    """The result in words, the table of LS means and differences, and their course."""
    results = " ".join(conclusions.primary_result(report, arm) for arm in report.active)
    blocks: list[Block] = [
        say(
            f"The primary analysis is “{report.name(report.plan.primary)}”. {results} ",
            Reference("primary"),
            " gives every visit.",
        ),
        _table(report),
    ]
    estimates = report.results.analyses[report.plan.primary.id].findings.estimates
    if len(report.visits) > 1 and any(
        e.is_estimable for e in estimates if e.quantity.parameter == "mean"
    ):
        blocks.append(_course(report))
    return Section("primary", "Primary analysis", tuple(blocks))


def _table(report: ReportContext) -> Table:
    analysis = report.plan.primary
    observed = ~np.isnan(report.results.analyses[analysis.id].outcome)
    statistics, columns = list(INFERENCE), report.inference_columns("LS mean")
    if any(np.isfinite(report.find(analysis, "difference", arm).df) for arm in report.active):
        statistics.insert(-1, "df")
        columns.insert(-1, Column("df"))
    rows = []
    for visit in range(len(report.visits)):
        title = sentence_case(report.visit_in_text(visit))
        if visit == report.results.visit:
            title += " (primary visit)"
        rows.append(heading(title))
        for arm in report.arm_order:
            count = report.count(
                int(observed[report.trial.arm == arm, visit].sum()), "Analysed", arm, visit
            )
            cells = report.cells(
                analysis.id, report.find(analysis, "mean", arm, visit), statistics[:-1]
            )
            rows.append(row(report.arm_head(arm), count, *cells, "", indented=True))
        for arm in report.active:
            cells = report.cells(
                analysis.id, report.find(analysis, "difference", arm, visit), statistics
            )
            rows.append(row(report.contrast(arm), "", *cells, indented=True))
    notes = report.notes([analysis])[1]
    return Table(
        "primary",
        f"Primary analysis of {report.outcome}: LS means and differences by visit",
        (stub("Visit and arm"), Column("n"), *columns),
        tuple(rows),
        (
            "n = subjects with an observed value in the analysis; LS = least squares; SE = "
            f"standard error. {report.sign_note}",
            *notes,
        ),
    )


def _course(report: ReportContext) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 2.5)
    handles = []
    for place, arm in enumerate(report.arm_order):
        found = [
            report.find(report.plan.primary, "mean", arm, visit)
            for visit in range(len(report.visits))
        ]
        x = np.arange(len(found)) + (place - (len(report.arms) - 1) / 2) * 0.15 * (
            len(found) + 2
        ) / 6 / len(report.arms)
        look = drawing.series(arm)
        axes.vlines(
            x,
            [e.lower for e in found],
            [e.upper for e in found],
            color=look["color"],
            linewidth=0.7,
        )
        handles += axes.plot(x, [e.estimate for e in found], **look)
    drawing.visit_axis(axes, report.visits, drawing.WIDTH - 0.7)
    axes.set(xlabel="Visit", ylabel=drawing.wrapped(f"LS mean {report.outcome}", 2.1))
    drawing.legend(figure, handles, [report.arm_head(arm) for arm in report.arm_order])
    bars = f"Bars are {report.interval}s. " if report.plan.primary.has_variance else ""
    return Figure(
        "lsmeans",
        "LS means by visit in the primary analysis",
        drawing.picture(figure, report.raster),
        (f"{bars}Visits are evenly spaced, whatever their timing.",),
    )
