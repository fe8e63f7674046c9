"""The estimand, and the account of the data's rows."""

from readout.engine.data.trial import Trial
from readout.engine.errors import counted, listed
from readout.engine.report.context import ReportContext
from readout.engine.report.displays import (
    Block,
    Column,
    Reference,
    Section,
    Table,
    listing,
    row,
    say,
    stub,
)

_ATTRIBUTES = {
    "treatment": "Treatment",
    "population": "Population",
    "variable": "Variable",
    "intercurrent_events": "Intercurrent events",
    "summary": "Population-level summary",
}


def estimand(report: ReportContext) -> Section:
    """The attributes that the plan states."""
    rows: list[tuple[str, ...]] = [
        (name, text)
        for key, name in _ATTRIBUTES.items()
        if (text := getattr(report.plan.estimand, key))
    ]
    blocks = (
        say("The plan defines the estimand by these attributes (ICH E9(R1))."),
        listing("", ("Attribute", "Definition"), rows),
    )
    return Section("estimand", "Estimand", blocks if rows else ())


def data(report: ReportContext, source: str) -> Section:
    """Where the values came from, and what became of each row."""
    trial, columns = report.trial, report.trial.columns
    covariates = [describe_covariate(trial, name) for name in trial.covariates]
    notes = list(trial.notes)
    if covariates:
        notes.insert(0, f"Covariates: {listed(covariates, most=99)}.")
    blocks: list[Block] = [
        say(
            f"The outcome is {columns.outcome} in {source}, by subject ({columns.subject}), arm "
            f"({columns.arm}) and visit ({columns.visit}). The analysis set has "
            f"{counted(len(trial.subjects), 'subject')}, and the control is "
            f"{report.arm_in_text(0)}. The visits are, in order: {', '.join(report.visits)}. "
            + "".join(f"{note} " for note in notes),
            Reference("rows"),
            " accounts for every row.",
        )
    ]
    rows = []
    for file in dict.fromkeys(count.file for count in trial.row_counts):
        counts = [count for count in trial.row_counts if count.file == file]
        rows.append(
            row(
                f"Rows read from {file}",
                report.count(sum(c.rows for c in counts), f"Rows read from {file}", None),
                opens=True,
            )
        )
        rows += [row(c.fate, report.count(c.rows, c.fate, None), indented=True) for c in counts]
    blocks.append(
        Table("rows", "Account of the rows in the data", (stub("Rows"), Column("n")), tuple(rows))
    )
    return Section("data", "Data", tuple(blocks))


def describe_covariate(trial: Trial, name: str) -> str:
    """``SEX (factor with 2 levels)``."""
    covariate, is_baseline = trial.covariates[name], name == trial.columns.baseline
    kind = (
        f"factor with {counted(len(covariate.levels), 'level')}" if covariate.levels else "numeric"
    )
    if covariate.varies_over_time:
        kind += ", varying over time"
    elif is_baseline:
        kind += ", the baseline"
    return f"{name} ({kind})"
