"""Operating characteristics, in the layouts of the papers whose designs they follow."""

from readout.engine.audit.environment import versions
from readout.engine.plan.report import Report
from readout.engine.report.displays import (
    Block,
    Cell,
    Column,
    Document,
    Section,
    Statistic,
    Table,
    heading,
    row,
    say,
    stub,
)
from readout.engine.report.formatting import decimals_for, fixed, percent, plain, sentence_case
from readout.engine.report.numbering import numbered
from readout.engine.simulation.performance import Measures, Performance

_PERCENTAGES = ("coverage", "rejection", "variance_bias")
_REJECTIONS = {True: "Type I error", False: "Power", None: "Rejection"}
_LAYOUTS = {
    "rows": ("truth", "bias", "empirical_se", "mean_se", "coverage", "rejection"),
    "liu": (
        "truth",
        "mean",
        "bias",
        "empirical_variance",
        "mean_variance",
        "variance_bias",
        "coverage",
        "rejection",
        "interval_length",
        "rmse",
    ),
    "wolbers": ("mean", "bias", "empirical_se", "mean_se", "coverage", "rejection"),
}
OWN_TRIAL = (
    "The trial's subjects are randomised anew, outcomes are drawn from the primary analysis's "
    "mixed model, and subjects leave at random given their arm, the visit and their last value, "
    "at the fitted rates. No values are simulated after an event, and none is bounded or rounded. "
    "Each analysis is judged against the value that its own assumptions give in very large "
    "trials of this kind."
)


def simulation(studies: tuple[Performance, ...], introduction: str = OWN_TRIAL) -> Section:
    """One table for each study."""
    blocks: list[Block] = [say(introduction)] * bool(studies and introduction)
    return Section(
        "simulation",
        "Operating characteristics by simulation",
        (*blocks, *map(performance_table, studies)),
    )


def simulation_document(name: str, studies: tuple[Performance, ...], own_trial: bool) -> Document:
    """A report of the simulation alone."""
    facts = {
        "Trials in each scenario": f"{studies[0].trials:,}",
        "Seed": str(studies[0].seed),
        "Readout": versions()["readout"],
    }
    sections = numbered([simulation(studies, OWN_TRIAL * own_trial)], Report())
    return Document(
        "Simulation study",
        name,
        "",
        "",
        "Simulated trials",
        tuple(facts.items()),
        f"{studies[0].trials:,} simulated trials",
        "simulation.csv",
        "letter",
        sections,
    )


def performance_table(study: Performance) -> Table:
    """Each measure with its Monte Carlo error in brackets."""
    heads = {
        "truth": "True value",
        "mean": "Mean estimate",
        "bias": "Bias",
        "empirical_se": "Empirical SE",
        "mean_se": "Mean SE",
        "coverage": "Coverage, %",
        "rejection": f"{_REJECTIONS[study.null]}, %",
        "empirical_variance": "True variance",
        "mean_variance": "Mean variance",
        "variance_bias": "Relative bias, %",
        "interval_length": "CI length",
        "rmse": "RMSE",
    }
    spreads = [r.values["empirical_se"][0] for r in study.rows if r.values["empirical_se"][0] > 0]
    decimals = decimals_for(5 * max(spreads, default=1))

    def cells(found: Measures, measure: str) -> list[Cell]:
        factor, places = (
            (100, 1) if measure in _PERCENTAGES else (1, decimals + measure.endswith("variance"))
        )
        q = found.target.quantity
        value, error = found.values[measure]
        where = (found.target.analysis, q.parameter, q.arm, q.visit, q.at, study.name)
        return [
            Cell(fixed(factor * value, places), Statistic(measure, value, *where)),
            Cell(
                f"({fixed(factor * error, places)})" if error > 0 else "",
                Statistic(f"{measure}_mc_se", error, *where),
            ),
        ]

    measures = _LAYOUTS[study.layout]
    rows = []
    if study.layout == "wolbers":
        methods = list(dict.fromkeys(r.target.method for r in study.rows))
        for assumption in dict.fromkeys(r.target.assumption for r in study.rows):
            across = [r for r in study.rows if r.target.assumption == assumption]
            rows.append(heading(assumption))
            rows += [
                row(heads[m], *(c for r in across for c in cells(r, m)), indented=True)
                for m in measures
            ]
        columns = [
            stub("Imputation and measure"),
            *(Column(head, method) for method in methods for head in ("Value", "(MC SE)")),
        ]
    else:
        names = [f"{r.target.assumption}: {r.target.method}" for r in study.rows]
        for quantity in dict.fromkeys(r.target.quantity for r in study.rows):
            at = "" if quantity.at is None else f" at {plain(quantity.at)}"
            rows.append(
                heading(
                    f"{sentence_case(quantity.parameter.replace('-', ' '))}{at}: {quantity.arm}"
                )
            )
            chosen = [
                (name, r)
                for name, r in zip(names, study.rows, strict=True)
                if r.target.quantity == quantity
            ]
            for name, found in chosen:
                label = name + f" ({found.target.analysis})" * (
                    [n for n, _ in chosen].count(name) > 1
                )
                values, errors = zip(*(cells(found, m) for m in measures), strict=True)
                rows += [row(label, *values, indented=True), row("", *errors)]
        columns = [stub("Analysis"), *(Column(heads[m]) for m in measures)]
    failures = ", ".join(
        dict.fromkeys(f"{r.target.analysis} in {r.failed:,}" for r in study.rows if r.failed)
    )
    notes = (
        f"{study.description} {study.trials:,} trials; {percent(study.level)} intervals. Monte "
        "Carlo standard errors are in brackets.",
        f"Trials in which an analysis failed are left out of its results: {failures}."
        if failures
        else "No analysis failed in any trial.",
    )
    key = f"simulation-{study.name.replace(' ', '-')}"
    return Table(
        key, f"Operating characteristics: {study.name}", tuple(columns), tuple(rows), notes
    )
