"""The primary analysis at every visit."""

import numpy as np

from readout.engine.report import conclusions, drawing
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
from readout.engine.report.writer import Writer


def primary(w: Writer) -> Section:
    """The result in words, the table of LS means and differences, and their course."""
    results = " ".join(conclusions.primary_result(w, arm) for arm in w.active)
    blocks: list[Block] = [
        say(
            f"The primary analysis is “{w.name(w.plan.primary)}”. {results} ",
            Reference("primary"),
            " gives every visit.",
        ),
        _table(w),
    ]
    estimates = w.results.analyses[w.plan.primary.id].findings.estimates
    if len(w.visits) > 1 and any(
        e.is_estimable for e in estimates if e.quantity.parameter == "mean"
    ):
        blocks.append(_course(w))
    return Section("primary", "Primary analysis", tuple(blocks))


def _table(w: Writer) -> Table:
    analysis = w.plan.primary
    observed = ~np.isnan(w.results.analyses[analysis.id].outcome)
    with_df = any(np.isfinite(w.find(analysis, "difference", arm).df) for arm in w.active)
    statistics = ("estimate", "se", "lower", "upper", *["df"] * bool(with_df), "p")
    rows = []
    for visit in range(len(w.visits)):
        rows.append(
            heading(
                sentence_case(w.visit_in_text(visit))
                + " (primary visit)" * (visit == w.results.visit)
            )
        )
        for arm in w.arm_order:
            count = w.count(int(observed[w.trial.arm == arm, visit].sum()), "Analysed", arm, visit)
            cells = w.cells(analysis.id, w.find(analysis, "mean", arm, visit), statistics[:-1])
            rows.append(row(w.arm_head(arm), count, *cells, "", indented=True))
        for arm in w.active:
            cells = w.cells(analysis.id, w.find(analysis, "difference", arm, visit), statistics)
            rows.append(row(w.contrast(arm), "", *cells, indented=True))
    *columns, p = w.inference_columns("LS mean")
    notes = w.notes([analysis])[1]
    return Table(
        "primary",
        f"Primary analysis of {w.outcome}: LS means and differences by visit",
        (stub("Visit and arm"), Column("n"), *columns, *[Column("df")] * bool(with_df), p),
        tuple(rows),
        (
            "n = subjects with an observed value in the analysis; LS = least squares; SE = "
            f"standard error. {w.sign_note}",
            *notes,
        ),
    )


def _course(w: Writer) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 2.5)
    handles = []
    for place, arm in enumerate(w.arm_order):
        found = [w.find(w.plan.primary, "mean", arm, visit) for visit in range(len(w.visits))]
        x = np.arange(len(found)) + (place - (len(w.arms) - 1) / 2) * 0.15 * (
            len(found) + 2
        ) / 6 / len(w.arms)
        look = drawing.series(arm)
        axes.vlines(
            x,
            [e.lower for e in found],
            [e.upper for e in found],
            color=look["color"],
            linewidth=0.7,
        )
        handles += axes.plot(x, [e.estimate for e in found], **look)
    drawing.visit_axis(axes, w.visits, drawing.WIDTH - 0.7)
    axes.set(xlabel="Visit", ylabel=drawing.wrapped(f"LS mean {w.outcome}", 2.1))
    drawing.legend(figure, handles, [w.arm_head(arm) for arm in w.arm_order])
    bars = f"Bars are {w.interval}s. " * (w.plan.primary.variance != "none")
    return Figure(
        "lsmeans",
        "LS means by visit in the primary analysis",
        drawing.picture(figure, w.raster),
        (f"{bars}Visits are evenly spaced, whatever their timing.",),
    )
