"""Which claims stand: every run of the procedure, and the deltas at which they fall."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import nan

import pandas as pd

from readout.engine.multiplicity.decisions import AllFindings, Decision, decide
from readout.engine.multiplicity.falls import Fall, falls_under
from readout.engine.multiplicity.hypotheses import PRIMARY, Analyses, Family
from readout.engine.steps import Executor
from readout.engine.tipping.search import TippingGrid

_COLUMNS = [
    "hypothesis",
    "endpoint",
    "analysis",
    "parameter",
    "arm",
    "visit",
    "p",
    "adjusted_p",
    "rejected",
    "tested",
    "at",
    "null",
    "sides",
    "primary",
    "estimated_by",
]
_FALL_COLUMNS = [
    "hypothesis",
    "endpoint",
    "tipping",
    "analysis",
    "outcome",
    "delta",
    "moves",
    "nominal",
]


@dataclass(frozen=True)
class Claims:
    """The decisions of each of the family's ``runs``."""

    family: Family
    runs: dict[str, tuple[Decision, ...]]
    falls: tuple[Fall, ...]

    @property
    def primary(self) -> tuple[Decision, ...]:
        """Those that count."""
        return self.runs[PRIMARY]


def judge_claims(
    family: Family,
    endpoints: Mapping[str, Analyses],
    findings: AllFindings,
    grids: Mapping[str, Mapping[str, tuple[TippingGrid, ...]]],
    execute: Executor,
) -> Claims:
    """``findings`` and ``grids`` are by endpoint, and then by the id of their table."""
    runs = {
        name: decide(family, tests, endpoints, findings, execute)
        for name, tests in family.runs.items()
    }
    falls = [
        fall
        for name, own in endpoints.items()
        for tipping in own.plan.tipping
        if tipping.vary == "delta"
        for fall in falls_under(family, runs, name, own.plan, tipping, grids[name][tipping.id])
    ]
    return Claims(family, runs, tuple(falls))


def claims_table(claims: Claims | None) -> pd.DataFrame:
    """The table of ``multiplicity.csv``: a row for each run and hypothesis."""
    rows = []
    for name, decisions in claims.runs.items() if claims else ():
        for decision in decisions:
            test, q = decision.test, decision.test.quantity
            labels = [test.hypothesis, test.endpoint, name or test.analysis]
            results = [decision.p, decision.adjusted_p, decision.is_rejected]
            details = [decision.outcome != "not tested", nan if q.at is None else q.at, test.null]
            details += [test.sides]
            rows.append(
                [
                    *labels,
                    q.parameter,
                    q.arm,
                    q.visit,
                    *results,
                    *details,
                    name == PRIMARY,
                    test.analysis,
                ]
            )
    return pd.DataFrame(rows, columns=_COLUMNS)


def falls_table(claims: Claims | None) -> pd.DataFrame:
    """The table of ``claim-tipping.csv``: a row for each delta grid and hypothesis."""
    return pd.DataFrame(
        [vars(fall) for fall in claims.falls] if claims else [], columns=_FALL_COLUMNS
    )


def decisions_on(claims: Claims | None, endpoint: str) -> tuple[Decision, ...] | None:
    """Those of the primary run that concern an endpoint; None without a procedure."""
    if claims is None:
        return None
    return tuple(decision for decision in claims.primary if decision.test.endpoint == endpoint)
