"""The testing procedure, its decisions, and which of its claims survive other assumptions."""

from collections.abc import Iterable
from math import isfinite

import numpy as np

from readout.engine.errors import listed
from readout.engine.multiplicity.claims import Claims
from readout.engine.multiplicity.decisions import Decision
from readout.engine.multiplicity.falls import Fall
from readout.engine.multiplicity.hypotheses import PRIMARY
from readout.engine.multiplicity.procedures import Graph
from readout.engine.report import drawing, prose
from readout.engine.report.displays import (
    Block,
    Cell,
    Column,
    Figure,
    Reference,
    Section,
    Statistic,
    Table,
    heading,
    row,
    say,
    stub,
)
from readout.engine.report.formatting import NOT_AVAILABLE, fixed, percent, plain
from readout.engine.report.graph import can_be_drawn, draw_graph
from readout.engine.report.study_context import OUTCOMES, StudyContext

MEASURES = {
    "difference": "Difference",
    "ratio": "Ratio",
    "risk-difference": "Difference, points",
    "odds-ratio": "Odds ratio",
}
# A longer id does not fit a circle of the graph.
_NODE_INCHES = 0.38
_MOST_RUNS_ACROSS = 6


def multiplicity(study: StudyContext) -> Section:
    """The procedure in words and as a graph, and the table of hypotheses."""
    if (claims := study.claims) is None:
        return Section("multiplicity", "Multiplicity", ())
    family, graph = claims.family, claims.family.graph
    text = (
        f"{prose.passage('procedure', family.method)} {level_in_words(claims)} "
        f"{decisions_in_words(claims)} "
    )
    blocks: list[Block] = [
        say(text, Reference("hypotheses"), " gives each hypothesis."),
        _hypotheses(study, claims),
    ]
    if graph and can_be_drawn(graph):
        blocks.append(_figure(study, claims, graph))
    elif graph and family.method == "graph":
        blocks.append(_transitions(claims, graph))
    return Section("multiplicity", "Multiplicity", tuple(blocks))


def level_in_words(claims: Claims) -> str:
    """The family-wise level, in the sides of the tests."""
    alpha, sides = claims.family.alpha, {decision.test.sides for decision in claims.primary}
    level = f"{percent(alpha)}, one-sided" if 1 in sides else f"{percent(2 * alpha)}, two-sided"
    return f"The family-wise level is {level}."


def decisions_in_words(claims: Claims) -> str:
    """``Of the 4 claims, 2 are established (H1 and H2), ...``."""
    total, parts = len(claims.primary), []
    for outcome, words in OUTCOMES.items():
        ids = [d.test.hypothesis for d in claims.primary if d.outcome == outcome]
        if len(ids) == total:
            return f"{'The claim is' if total == 1 else f'All {total} claims are'} {words.lower()}."
        if ids:
            verb = "is" if len(ids) == 1 else "are"
            parts.append(f"{len(ids)} {verb} {words.lower()} ({listed(ids, most=12)})")
    return f"Of the {total} claims, {listed(parts)}."


def _figure(study: StudyContext, claims: Claims, graph: Graph) -> Figure:
    names = [decision.test.hypothesis for decision in claims.primary]
    note = (
        "Each circle has a hypothesis and its starting share of the level, and each arrow the part "
        "that it passes on once it is rejected. A shaded circle is established, an open one is "
        "not, and a dashed one is not tested."
    )
    if max(map(drawing.width, names)) > _NODE_INCHES:
        note += " " + "; ".join(f"{n} = {name}" for n, name in enumerate(names, start=1)) + "."
        names = [str(number) for number in range(1, len(names) + 1)]
    picture = drawing.picture(draw_graph(graph, claims.primary, names), study.raster)
    return Figure("graph", "The testing procedure and its outcome", picture, (note,))


def _transitions(claims: Claims, graph: Graph) -> Table:
    ids = [decision.test.hypothesis for decision in claims.primary]
    rows = tuple(
        row(
            name,
            plain(weight),
            "; ".join(f"{plain(shares[j])} to {ids[j]}" for j in np.flatnonzero(shares)),
        )
        for name, weight, shares in zip(ids, graph.weights.tolist(), graph.passes, strict=True)
    )
    columns = (stub("Hypothesis"), Column("Weight"), stub("Passes on, once it is rejected"))
    return Table("graph", "The testing procedure", columns, rows)


def _hypotheses(study: StudyContext, claims: Claims) -> Table:
    rows, last = [], None
    has_levels = any(isfinite(decision.level) for decision in claims.primary)
    for decision in claims.primary:
        test, (parameter, cells) = decision.test, study.estimate_cells(decision)
        if (title := f"{study.subject(test)} ({MEASURES[parameter].lower()})") != last:
            rows.append(heading(last := title))
        cells.append(study.p_cell(decision, "p"))
        if has_levels:
            level = fixed(decision.level, 4) if decision.level > 0 else NOT_AVAILABLE
            statistic = Statistic(
                "level",
                decision.level,
                test.analysis,
                category=test.hypothesis,
                endpoint=test.endpoint,
            )
            cells.append(Cell(level, statistic))
        cells.append(study.p_cell(decision, "adjusted_p"))
        rows.append(
            row(test.hypothesis, study.arm(test), *cells, OUTCOMES[decision.outcome], indented=True)
        )
    columns = (
        stub("Hypothesis"),
        stub("Arm"),
        Column("Estimate"),
        *(Column(side, study.first.interval) for side in ("Lower", "Upper")),
        Column("Nominal p-value"),
        *([Column("Level")] if has_levels else []),
        Column("Adjusted p-value"),
        stub("Claim"),
    )
    notes = [
        f"Each arm is compared with {study.control}. Intervals are not adjusted. "
        f"{sides_in_words(claims.primary)}"
    ]
    if has_levels:
        notes.append("The level is the largest that the procedure gives to the nominal p-value.")
    notes += against_in_words(claims.primary)
    return Table(
        "hypotheses",
        "Hypotheses and their adjusted p-values",
        columns,
        tuple(rows),
        (" ".join(notes),),
    )


def against_in_words(decisions: Iterable[Decision]) -> list[str]:
    """A sentence on the estimates that favour the control, whose two-sided p may well be small."""
    against = [
        d.test.hypothesis
        for d in decisions
        if d.one_sided > 0.5 and d.test.null * d.test.benefit <= 0
    ]
    names = listed(dict.fromkeys(against), most=99)
    return [f"For {names}, the estimate favours the control."] if against else []


def sides_in_words(decisions: tuple[Decision, ...] | list[Decision]) -> str:
    """Which p-values are one-sided."""
    single = [decision.test for decision in decisions if decision.test.sides == 1]
    if not single or len(single) == len(decisions):
        text = f"P-values are {'one' if single else 'two'}-sided"
        if not single and any(decision.test.null for decision in decisions):
            return f"{text}, and against a margin twice the one-sided value."
        return f"{text}."
    names = listed(dict.fromkeys(test.hypothesis or test.endpoint for test in single), most=99)
    return f"P-values are one-sided for {names}, and otherwise two-sided."


def survival(study: StudyContext) -> Section:
    """The procedure under each shared analysis, and the deltas at which its claims fall."""
    claims = study.claims
    blocks: list[Block] = []
    if claims and len(claims.runs) > 1:
        text = " repeats the whole procedure under each analysis that the endpoints share. "
        if len(study.reports) == 1:
            text = " repeats the whole procedure under each analysis. "
        blocks += [
            say(Reference("survival"), text + survival_in_words(study, claims)),
            _matrix(study, claims),
        ]
    if claims and claims.falls:
        text = " gives the δ at which each claim falls once multiplicity is counted. "
        blocks += [say(Reference("falls"), text + prose.passage("falls")), _falls(study, claims)]
    return Section("survival", "Which claims survive", tuple(blocks))


def run_name(study: StudyContext, run: str) -> str:
    """That of its analyses, if the endpoints agree on it; else its id."""
    if run == PRIMARY:
        return "Primary"
    names = {report.name(report.plan.analysis_named(run)) for report in study.reports.values()}
    return names.pop() if len(names) == 1 else run


def surviving(claims: Claims, index: int) -> tuple[int, int]:
    """In how many other runs a hypothesis is rejected, of those that change its own analysis."""
    others = [run[index] for name, run in claims.runs.items() if name != PRIMARY]
    others = [decision for decision in others if not decision.test.is_held]
    return sum(decision.is_rejected for decision in others), len(others)


def survival_in_words(study: StudyContext, claims: Claims) -> str:
    """Which established claims hold under every other analysis, and where the others do not."""
    others = {name: run for name, run in claims.runs.items() if name != PRIMARY}
    established = [index for index, decision in enumerate(claims.primary) if decision.is_rejected]
    if not (others and established):
        return ""
    by_runs: dict[tuple[str, ...], list[str]] = {}
    for index in established:
        lost = tuple(name for name, run in others.items() if not run[index].is_rejected)
        if lost or surviving(claims, index)[1]:
            by_runs.setdefault(lost, []).append(claims.primary[index].test.hypothesis)
    sentences = []
    for lost, ids in sorted(by_runs.items(), key=lambda item: len(item[0])):
        names, one = listed(ids, most=12), len(ids) == 1
        if lost:
            where = listed((f"“{run_name(study, name)}”" for name in lost), most=4)
            sentences.append(f"{names} {'is' if one else 'are'} lost under {where}.")
        else:
            each = (
                "the other analysis"
                if len(others) == 1
                else f"each of the {len(others)} other analyses"
            )
            sentences.append(f"{names} {'holds' if one else 'hold'} under {each}.")
    return " ".join(sentences)


def _matrix(study: StudyContext, claims: Claims) -> Table:
    """A row for each hypothesis or, where the analyses are too many for columns, for each one."""
    rows, is_held = [], False
    for name, decisions in claims.runs.items():
        cells = []
        for decision in decisions:
            cell = study.p_cell(decision, "adjusted_p", name)
            marks = ("*" if decision.is_rejected else "") + ("†" if decision.test.is_held else "")
            text = "NT" if decision.outcome == "not tested" else cell.text
            cells.append(Cell(text + marks, cell.statistic, decision.is_rejected))
            is_held |= decision.test.is_held
        rows.append(row(run_name(study, name), *cells))
    columns = (
        stub("Analysis"),
        *(Column(d.test.hypothesis, "Adjusted p-value") for d in claims.primary),
    )
    notes = ["* Established under that analysis; NT = not tested."]
    if against := against_in_words(decision for run in claims.runs.values() for decision in run):
        notes.append(against[0].replace("the estimate", "at least one analysis"))
    if is_held:
        notes.append(
            "† The hypothesis keeps its own analysis, as it names one or as this one does not "
            "estimate it. Its adjusted p-value can still move with the others."
        )
    key = "; ".join(
        f"{d.test.hypothesis} = {study.subject(d.test)}, {study.arm(d.test)}"
        for d in claims.primary
    )
    title = "Claims under each assumption about the missing values"
    if len(rows) > _MOST_RUNS_ACROSS:
        return Table("survival", title, columns, tuple(rows), (" ".join(notes), f"{key}."))
    turned, last = [], None
    for place, decision in enumerate(claims.primary, start=1):
        if (subject := study.subject(decision.test)) != last:
            turned.append(heading(last := subject))
        name = f"{decision.test.hypothesis}: {study.arm(decision.test)}"
        turned.append(row(name, *(own.cells[place] for own in rows), indented=True))
    heads = (stub("Hypothesis"), *(Column(own.cells[0].text, "Adjusted p-value") for own in rows))
    return Table("survival", title, heads, tuple(turned), (" ".join(notes),))


def fall_cell(study: StudyContext, fall: Fall, value: float, name: str) -> Cell:
    """A delta, in the units of the endpoint that is shifted."""
    statistic = Statistic(
        name, value, fall.tipping, category=fall.hypothesis, endpoint=fall.endpoint
    )
    return Cell(study.reports[fall.endpoint].number(value), statistic if isfinite(value) else None)


def _falls(study: StudyContext, claims: Claims) -> Table:
    tests = {decision.test.hypothesis: decision.test for decision in claims.primary}
    grids: dict[tuple[str, str], list[Fall]] = {}
    for fall in claims.falls:
        grids.setdefault((fall.endpoint, fall.tipping), []).append(fall)
    rows = []
    for (endpoint, _), falls in grids.items():
        report = study.reports[endpoint]
        analysis = report.name(report.plan.analysis_named(falls[0].analysis))
        scale = ", on the log scale" if report.trial.is_log else ""
        rows.append(heading(f"δ in {study.titles[endpoint]}{scale}, from “{analysis}”"))
        apart = [fall for fall in falls if not (fall.moves or fall.outcome == "falls")]
        for fall in [fall for fall in falls if fall not in apart]:
            test, end = tests[fall.hypothesis], plain(round(fall.delta, 8))
            course = {
                "falls": "Falls" if fall.moves else "Falls with an earlier claim",
                "holds": f"Holds up to δ = {end}",
                "not established": f"Not established at δ = {end}",
            }[fall.outcome]
            delta = fall.delta if fall.outcome == "falls" else np.nan
            cells = [
                fall_cell(study, fall, delta, "delta"),
                fall_cell(study, fall, fall.nominal, "nominal"),
            ]
            rows.append(row(test.hypothesis, study.arm(test), course, *cells, indented=True))
    columns = (
        stub("Hypothesis"),
        stub("Arm"),
        stub("Claim"),
        Column("With multiplicity", "Tipping point, δ"),
        Column("On its own", "Tipping point, δ"),
    )
    note = (
        "A δ shifts only the comparison of its grid, such as that of means. A hypothesis that it "
        "neither shifts nor brings down is not listed. On its own, one is tested at the whole "
        "level."
    )
    return Table("falls", "The δ at which each claim falls", columns, tuple(rows), (note,))
