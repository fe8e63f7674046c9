"""Responders, quantiles and distribution functions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.lines import Line2D

from readout.engine.errors import listed
from readout.engine.estimates import Estimate
from readout.engine.plan.analyses import Analysis, RandomImputationAnalysis
from readout.engine.report import drawing, naming
from readout.engine.report.displays import (
    Block,
    Column,
    Figure,
    Reference,
    Table,
    heading,
    row,
    say,
    stub,
)
from readout.engine.report.formatting import plain, sentence_case
from readout.engine.report.writer import Writer

_MOST_QUANTILE_ROWS = 5
_MOST_ROWS_OF_PANELS = 3


def responders(w: Writer) -> list[Block]:
    """The risks and risk differences of every analysis that defines a responder."""
    groups: dict[str, list[Analysis]] = {}
    for analysis in w.plan.analysis:
        if isinstance(analysis, RandomImputationAnalysis) and analysis.responder:
            groups.setdefault(naming.responder_in_words(analysis.responder), []).append(analysis)
    if not groups:
        return []
    marks, notes = w.notes([a for group in groups.values() for a in group], means=False)
    sides = "two-sided"
    if w.hypothesis.benefit:
        sides = "one-sided, in favour of the active arm, and test a difference of zero"
    rounded = [a.id for group in groups.values() for a in group if getattr(a, "round", None)]
    rounding = f"rounded in {listed(rounded, most=99)} only" if rounded else "not rounded"
    note = (
        f"Differences are the active arm minus {w.arm_in_text(0)}, in percentage points, without "
        f"adjustment for covariates. Imputed values are {rounding}. P-values are {sides}."
    )
    blocks: list[Block] = [
        say(
            Reference("responders"),
            f" gives the proportions of responders at {w.when}, with missing values imputed at "
            "random under each assumption.",
            lead="Responders.",
        )
    ]
    for arm in w.active:
        rows = []
        for definition, analyses in groups.items():
            rows.append(heading(f"A responder has {definition}"))
            for a in analyses:
                risks = [
                    c
                    for side in (arm, 0)
                    for c in w.cells(a.id, w.find(a, "risk", side), ["estimate"])
                ]
                rows.append(
                    row(
                        w.name(a) + marks[a.id],
                        *risks,
                        *w.cells(a.id, w.find(a, "risk-difference", arm)),
                        indented=True,
                    )
                )
        columns = (
            stub("Analysis"),
            *(Column(w.arm_head(a), "Responders, %") for a in (arm, 0)),
            *w.inference_columns("Difference"),
        )
        blocks.append(
            Table(
                w.key("responders", arm),
                f"Responders at {w.when}: {w.contrast(arm)}",
                columns,
                tuple(rows),
                (note, *notes),
            )
        )
    return blocks


def quantiles(w: Writer) -> list[Block]:
    """A table of quantile differences, and Figures 4 and 5 of Liu, Yang, Zhang and Liu (2023)."""
    analyses = [
        a
        for a in w.plan.analysis
        if isinstance(a, RandomImputationAnalysis) and (a.quantiles or a.cdf)
    ]
    if not analyses:
        return []
    blocks: list[Block] = [
        say(
            f"With random imputations, the whole distribution of the outcome at {w.when} can be "
            "compared between the arms, and not only its mean (",
            Reference("distribution"),
            ").",
            lead="Distributions.",
        )
    ]
    if with_quantiles := [a for a in analyses if a.quantiles]:
        blocks += [_quantile_table(w, with_quantiles, arm) for arm in w.active]
    groups: dict[str, list[Analysis]] = {}
    for analysis in analyses:
        groups.setdefault(naming.assumption_name(analysis), []).append(analysis)
    batches = [
        group[i : i + _MOST_ROWS_OF_PANELS]
        for group in groups.values()
        for i in range(0, len(group), _MOST_ROWS_OF_PANELS)
    ]
    return blocks + [_curves(w, batch, number) for number, batch in enumerate(batches, start=1)]


def _quantile_table(w: Writer, analyses: Sequence[Analysis], arm: int) -> Table:
    marks, notes = w.notes(analyses, means=False)
    rows = []
    for a in analyses:
        levels = [e.quantity.at or 0 for e in _along(w, a, "quantile", arm)]
        if len(levels) > _MOST_QUANTILE_ROWS:
            levels = sorted(
                {min(levels, key=lambda q: abs(q - usual)) for usual in (0.1, 0.25, 0.5, 0.75, 0.9)}
            )
        rows.append(heading(w.name(a) + marks[a.id]))
        for q in levels:
            values = [
                c
                for side in (arm, 0)
                for c in w.cells(a.id, w.find(a, "quantile", side, at=q), ["estimate"])
            ]
            rows.append(
                row(
                    plain(q),
                    *values,
                    *w.cells(a.id, w.find(a, "quantile-difference", arm, at=q)),
                    indented=True,
                )
            )
    columns = (
        stub("Analysis and probability"),
        *(Column(w.arm_head(a), "Quantile") for a in (arm, 0)),
        *w.inference_columns("Difference"),
    )
    note = (
        f"Quantiles are not adjusted for covariates. At most {_MOST_QUANTILE_ROWS} are shown; "
        f"results.csv has all. {w.sign_note}"
    )
    return Table(
        w.key("quantiles", arm),
        f"Quantiles of {w.outcome} at {w.when}: {w.contrast(arm)}",
        columns,
        tuple(rows),
        (note, *notes),
    )


def _along(w: Writer, analysis: Analysis, parameter: str, arm: int) -> list[Estimate]:
    estimates = w.results.analyses[analysis.id].findings.estimates
    return [
        e
        for e in estimates
        if (e.quantity.parameter, e.quantity.arm) == (parameter, w.trial.arms[arm])
    ]


def _curves(w: Writer, analyses: list[Analysis], number: int) -> Figure:
    kinds = [
        kind
        for kind in ("cdf", "quantile-difference")
        if any(_along(w, a, kind, 1) for a in analyses)
    ]
    figure, panels = drawing.panels(len(kinds) * len(analyses), len(kinds), 1.8)
    handles: dict[int, Line2D] = {}
    for index, axes in enumerate(panels):
        analysis, kind = analyses[index // len(kinds)], kinds[index % len(kinds)]
        for arm in w.arm_order if kind == "cdf" else w.active:
            found = _along(w, analysis, kind, arm)
            x, y, lower, upper = (
                np.array(
                    [[e.quantity.at, e.estimate, e.lower, e.upper] for e in found], dtype=float
                )
                .reshape(-1, 4)
                .T
            )
            look = drawing.series(arm)
            if len(x) == 1 and kind != "cdf":
                x = x + 0.03 * (arm - len(w.arms) / 2)  # Side by side, where there is no curve.
            if len(x) > 20:
                look["marker"] = ""
            axes.fill_between(x, lower, upper, color=look["color"], alpha=0.15, linewidth=0)
            if len(x) == 1:
                axes.vlines(x, lower, upper, color=look["color"], linewidth=0.7)
            handles.setdefault(arm, axes.plot(x, y, **look)[0])
        axes.set_title(drawing.wrapped(w.method(analysis), 2.8))
        if kind == "cdf":
            axes.set(
                xlabel=drawing.wrapped(sentence_case(w.outcome), 2.7),
                ylabel="Share at or below",
                ylim=(0, 1),
            )
        else:
            axes.axhline(0, color=drawing.GREY, linewidth=0.6)
            axes.set(xlabel="Probability", ylabel="Quantile difference", xlim=(0, 1))
    drawing.legend(figure, list(handles.values()), [w.arm_head(arm) for arm in handles])
    what = " and ".join(
        {"cdf": "distribution functions", "quantile-difference": "quantile differences"}[k]
        for k in kinds
    )
    return Figure(
        "distribution" if number == 1 else f"distribution-{number}",
        f"{sentence_case(what)} at {w.when} under {naming.assumption_name(analyses[0])}",
        drawing.picture(figure, w.raster),
        (
            f"Bands are pointwise {w.interval}s. Differences are the active arm minus "
            f"{w.arm_in_text(0)}. {w.glossary(analyses)}",
        ),
    )
