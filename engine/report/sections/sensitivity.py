"""The sensitivity and supplementary analyses of the mean difference."""

from collections.abc import Sequence

import numpy as np

from readout.engine.imputation.strategies import STRATEGIES
from readout.engine.plan.analyses import Analysis
from readout.engine.report import conclusions, naming
from readout.engine.report.displays import (
    Block,
    Column,
    Reference,
    Row,
    Section,
    Table,
    heading,
    row,
    say,
    stub,
)
from readout.engine.report.formatting import fixed, sentence_case
from readout.engine.report.sections import distributions, paper_tables
from readout.engine.report.writer import Writer

# Standard errors further apart than this are explained.
_DISAGREEMENT = 1.05
_COUNTS = {
    "imputed": "Imputed",
    "shifted": "Shifted by delta",
    "discarded": "Discarded after an event",
    "left out": "Left out of the fit",
    "cut": "Cut after a gap",
    "filled": "Gaps filled",
}


def sensitivity(w: Writer) -> Section:
    """Every analysis at the primary visit, and the displays that compare methods."""
    others = [a for a in w.plan.analysis if a is not w.plan.primary]
    blocks: list[Block] = []
    if others:
        agreement = " ".join(filter(None, (conclusions.agreement(w, arm) for arm in w.active)))
        blocks.append(
            say(
                Reference("sensitivity"),
                f" gives every analysis at {w.when}, grouped by what it assumes of the missing "
                f"values. {agreement}",
            )
        )
        blocks += _two_variances(w)
        blocks += [_wolbers(w, arm) for arm in w.active]
    blocks += [
        *paper_tables.causal_tables(w),
        *paper_tables.side_by_side(w, "difference"),
        *distributions.responders(w),
        *paper_tables.side_by_side(w, "risk-difference"),
        *distributions.quantiles(w),
        *paper_tables.robust_tables(w),
        *_values_handled(w),
    ]
    return Section(
        "sensitivity", "Sensitivity analyses" if others else "Further results", tuple(blocks)
    )


def _wolbers(w: Writer, arm: int) -> Table:
    """The layout of Table 1 of Wolbers et al. (2022), with confidence limits added."""
    groups: dict[str, list[Analysis]] = {}
    for analysis in w.plan.analysis:
        groups.setdefault(naming.assumption_name(analysis), []).append(analysis)
    marks, notes = w.notes([a for group in groups.values() for a in group])
    rows = []
    for assumption, analyses in groups.items():
        rows.append(heading(assumption))
        for analysis in analyses:
            role = w.plan.role_of(analysis)
            means = [
                c
                for a in (arm, 0)
                for c in w.cells(analysis.id, w.find(analysis, "mean", a), ["estimate"])
            ]
            name = w.method(analysis) + f" ({role})" * (role != "sensitivity") + marks[analysis.id]
            rows.append(
                row(
                    name,
                    *means,
                    *w.cells(analysis.id, w.find(analysis, "difference", arm)),
                    indented=True,
                )
            )
    columns = (
        stub("Imputation and method"),
        *(Column(w.arm_head(a), "LS mean") for a in (arm, 0)),
        *w.inference_columns("Difference"),
    )
    title = f"{sentence_case(w.outcome)} at {w.when} under each assumption: {w.contrast(arm)}"
    return Table(w.key("sensitivity", arm), title, columns, tuple(rows), (w.sign_note, *notes))


def _two_variances(w: Writer) -> list[Block]:
    """Why Rubin's and the frequentist standard error differ, where both are there and do."""
    pairs = [
        (w.find(rubin, "difference", arm), w.find(other, "difference", arm), rubin, other, arm)
        for rubin in w.plan.analysis
        if rubin.variance == "rubin" and _refers_to_control(w, rubin)
        for other in w.plan.analysis
        if other.variance not in ("rubin", "none")
        and other.method != "robust"
        and paper_tables.same_target(w, rubin, other)
        for arm in w.active
        if (np.isnan(w.results.analyses[rubin.id].outcome) & w.trial.after_event)[
            w.trial.arm == arm, w.results.visit
        ].any()
    ]
    differing = [pair for pair in pairs if pair[0].se > _DISAGREEMENT * pair[1].se]
    if not differing:
        return []
    first, second, rubin, other, arm = max(differing, key=lambda pair: pair[0].se / pair[1].se)
    splits = w.hypothesis.conclusion(first) != w.hypothesis.conclusion(second)
    return [
        say(
            f"Under {naming.assumption_name(rubin)}, the standard error of {w.contrast(arm)} is "
            f"{w.number(first.se)} by Rubin's rules and {w.number(second.se)} by a frequentist "
            f"variance ({naming.variance_name(other)}), a ratio of {fixed(first.se / second.se, 2)}"
            f"{', and the two tests disagree' * splits}. They answer different questions. A "
            "reference-based strategy imputes the active arm from the control arm, so the arms' "
            "estimates move together and their difference varies less from trial to trial. The "
            "frequentist variance measures that, and gives tests near their nominal level if the "
            "assumption holds. Rubin's rules instead keep the share of information lost to missing "
            "data at about its value under MAR, which makes them conservative here (Wolbers et al. "
            "2022). Which counts should be stated in the analysis plan.",
            lead="Two variances.",
        )
    ]


def _refers_to_control(w: Writer, analysis: Analysis) -> bool:
    return any(
        STRATEGIES[s].uses_reference
        for s in w.results.analyses[analysis.id].specification.strategies
    )


def _values_handled(w: Writer) -> list[Block]:
    counts = {a.id: w.results.analyses[a.id].specification.counts for a in w.plan.analysis}
    kinds = [kind for kind in _COUNTS if any(kind in c and c[kind].any() for c in counts.values())]
    if not kinds:
        return []
    groups: dict[tuple[tuple[int, ...], ...], list[Analysis]] = {}
    for analysis in w.plan.analysis:
        found = counts[analysis.id]
        key = tuple(tuple(found[k].tolist()) if k in found else (0,) * len(w.arms) for k in kinds)
        if any(map(any, key)):
            groups.setdefault(key, []).append(analysis)
    rows: list[Row] = []
    for key, analyses in groups.items():
        names = ", ".join(a.id for a in analyses)
        shown: Sequence[tuple[str, tuple[int, ...]]] = [
            (_COUNTS[k], n) for k, n in zip(kinds, key, strict=True) if any(n)
        ]
        rows.append(heading(f"{'Analyses' if len(analyses) > 1 else 'Analysis'} {names}"))
        rows += [
            row(
                label,
                *(w.count(n[arm], f"{label}: {names}", arm) for arm in w.arm_order),
                indented=True,
            )
            for label, n in shown
        ]
    notes = ["Counts are of values over all visits. Analyses are named by their id in the plan."]
    if "left out" in kinds:
        notes.append(
            "Values left out of the imputation model's fit follow an event, and are kept in the "
            "analysis."
        )
    columns = (stub("Values"), *(Column(w.arm_head(arm)) for arm in w.arm_order))
    return [
        Table(
            "values",
            "Values imputed, shifted or set aside",
            columns,
            tuple(rows),
            (" ".join(notes),),
        )
    ]
