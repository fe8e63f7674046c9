"""Tables in the layouts of the papers on the causal model, distributional and robust imputation."""

from readout.engine.plan.analyses import Analysis, ModelImputationAnalysis, RandomImputationAnalysis
from readout.engine.report import naming
from readout.engine.report.displays import (
    Block,
    Cell,
    Column,
    Reference,
    Table,
    heading,
    row,
    say,
    stub,
)
from readout.engine.report.formatting import sentence_case
from readout.engine.report.writer import Writer

_ASSUMPTIONS = (
    *("strategy", "delta", "fit_after_event", "k0", "k1", "times", "regression_from"),
    *("bounds", "round"),
)


def same_target(w: Writer, first: Analysis, second: Analysis) -> bool:
    """Whether two analyses share assumptions and models, and differ only in method."""
    return (
        all(getattr(first, key, None) == getattr(second, key, None) for key in _ASSUMPTIONS)
        and w.plan.discard_of(first) == w.plan.discard_of(second)
        and naming.model_note(w.results, first) == naming.model_note(w.results, second)
    )


def causal_tables(w: Writer) -> list[Block]:
    """Table 4 of White, Joseph and Best (2020), where the plan uses their model."""
    imputing = [a for a in w.plan.analysis if isinstance(a, ModelImputationAnalysis)]
    if not any(a.strategy == "causal" or a.regression_from == "active" for a in imputing):
        return []
    referring = [
        a for a in imputing if a.strategy in ("j2r", "cr", "cir", "causal") and not a.delta
    ]
    groups: dict[str, list[Analysis]] = {
        "De jure: as if treatment had continued": [
            a
            for a in w.plan.analysis
            if a.method != "robust"
            and naming.assumption_name(a) == "MAR"
            and not (
                w.trial.after_event & (w.results.analyses[a.id].outcome == w.trial.outcome)
            ).any()
        ],
        "De facto: covariance from the control arm": [
            a for a in referring if a.regression_from == "control"
        ],
        "De facto: covariance from the active arm": [
            a for a in referring if a.regression_from == "active"
        ],
    }
    marks, notes = w.notes([a for group in groups.values() for a in group])
    statistics = ("estimate", "se", "p")
    rows = []
    for title, analyses in groups.items():
        rows += [heading(title)] * bool(analyses)
        for a in analyses:
            cells = [
                c
                for arm in w.active
                for c in w.cells(a.id, w.find(a, "difference", arm), statistics)
            ]
            rows.append(row(w.name(a) + marks[a.id], *cells, indented=True))
    columns = [
        Column(head, f"{w.arm_head(arm)} minus {w.arm_head(0)}")
        for arm in w.active
        for head in ("Estimate", "SE", "p-value")
    ]
    return [
        say(
            "After discontinuation, the causal model keeps a share k0 of the effect reached, "
            "which decays by the factor k1 in each unit of time. Keeping none is J2R and keeping "
            "all is CIR (",
            Reference("causal"),
            ").",
            lead="Causal model.",
        ),
        Table(
            "causal",
            f"De jure and de facto differences at {w.when}",
            (stub("Estimand and method"), *columns),
            tuple(rows),
            (w.sign_note, *notes),
        ),
    ]


def side_by_side(w: Writer, parameter: str) -> list[Block]:
    """Tables 2 and 3 of Liu, Yang, Zhang and Liu (2023): MI beside DI, where the plan has both."""
    random = [
        a
        for a in w.plan.analysis
        if isinstance(a, RandomImputationAnalysis) and (parameter == "difference" or a.responder)
    ]
    pairs = [
        (mi, di)
        for di in random
        if di.method == "distributional"
        for mi in random
        if mi.variance == "rubin"
        and same_target(w, mi, di)
        and (parameter == "difference" or mi.responder == di.responder)
    ]
    if not pairs:
        return []
    marks, notes = w.notes([a for pair in pairs for a in pair], means=parameter == "difference")
    risk = parameter != "difference"
    if risk:
        definitions = dict.fromkeys(
            naming.responder_in_words(di.responder) for _, di in pairs if di.responder
        )
        notes = [
            f"A responder has {' or, by analysis, '.join(definitions)}. Differences are in "
            "percentage points, without adjustment.",
            *notes,
        ]
    ambiguous = len({naming.assumption_name(di) for _, di in pairs}) < len(pairs)
    columns = [
        Column(head, f"{method}: estimate, {w.interval}")
        for method in ("MI", "DI")
        for head in ("Estimate", "Lower", "Upper")
    ]
    columns += [Column(method, span) for span in ("SE", "p-value") for method in ("MI", "DI")]
    tables: list[Block] = []
    for arm in w.active:
        rows = []
        for pair in pairs:
            cells: list[Cell] = []
            for statistics in (("estimate", "lower", "upper"), ("se",), ("p",)):
                cells += [
                    c for a in pair for c in w.cells(a.id, w.find(a, parameter, arm), statistics)
                ]
            name = naming.assumption_name(pair[1]) + f" ({pair[0].id}, {pair[1].id})" * ambiguous
            rows.append(row(name + marks[pair[1].id], *cells))
        tables.append(
            Table(
                w.key("mi-di-risk" if risk else "mi-di", arm),
                f"{'Risk' if risk else 'Mean'} difference at {w.when} by MI and DI: "
                f"{w.contrast(arm)}",
                (stub("Setting"), *columns),
                tuple(rows),
                (
                    f"{w.arm_head(arm)} minus {w.arm_head(0)}. MI = multiple imputation.",
                    *[w.sign_note] * (not risk),
                    *notes,
                ),
            )
        )
    return tables


def robust_tables(w: Writer) -> list[Block]:
    """Table 2 of Liu, Zhang, Golm, Liu and Yang: MI, LSE and Robust, under one strategy."""
    robust = [a for a in w.plan.analysis if a.method == "robust"]
    if not robust:
        return []
    assumptions = {naming.assumption_name(a) for a in robust}
    analyses: list[Analysis] = [
        a
        for a in w.plan.analysis
        if a.method == "multiple-imputation" and naming.assumption_name(a) in assumptions
    ]
    analyses += sorted(robust, key=lambda a: a.analysis_loss != "squared")
    marks, notes = w.notes(analyses)
    targets = [(f"Mean: {w.arm_head(arm)}", "mean", arm) for arm in w.arm_order]
    targets += [(f"Difference: {w.contrast(arm)}", "difference", arm) for arm in w.active]
    rows = []
    for title, parameter, arm in targets:
        rows.append(heading(title))
        rows += [
            row(
                w.name(a) + marks[a.id],
                *w.cells(a.id, w.find(a, parameter, arm), ("estimate", "lower", "upper", "length")),
                indented=True,
            )
            for a in analyses
        ]
    columns = (
        stub("Variable and method"),
        Column("Estimate"),
        *(Column(head, w.interval) for head in ("Lower", "Upper", "Length")),
    )
    name = (
        "Liu et al. call the strategy J2R. Their method applies the control arm's regressions to "
        "the subject's own history, which is copy reference, and so it is labelled CR here. "
    ) * any(a.strategy != "mar" for a in robust)
    return [
        say(
            "These analyses limit the influence of outlying values. They estimate a mean only if "
            f"the errors are symmetric. {name}See ",
            Reference("robust"),
            ".",
            lead="Robust analysis.",
        ),
        Table(
            "robust",
            f"{sentence_case(w.outcome)} at {w.when} with and without robust regression",
            columns,
            tuple(rows),
            (w.sign_note, *notes),
        ),
    ]
