"""The timed pieces of work, as plans for ``readout.analyse``."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import readout
from readout.engine.qualification.checks import CASES

STRATEGIES = ("mar", "j2r", "cr", "cir")
ANTIDEPRESSANT = {
    "subject": "PATIENT",
    "arm": "THERAPY",
    "visit": "VISIT",
    "outcome": "CHANGE",
    "baseline": "BASVAL",
    "control": "PLACEBO",
}
BCVA = {
    "arm": "ARMCD",
    "visit_order": "VISITN",
    "outcome": "BCVA_CHG",
    "baseline": "BCVA_BL",
    "control": "CTL",
}
HAMD = {
    "subject": "PATIENT",
    "arm": "TRT",
    "visit": "WEEK",
    "outcome": "CHANGE",
    "baseline": "BASVAL",
    "control": "1",
}


@dataclass(frozen=True)
class Work:
    """``recorded`` is the peer's CPU time where it cannot be measured, and ``ratio`` the goal."""

    key: str
    title: str
    plan: readout.Plan
    recorded: float | None = None
    ratio: float | None = None
    seconds: float | None = None


def plan(data: dict, analyses: list[dict], **tables: object) -> readout.Plan:
    """A plan from its tables."""
    return readout.Plan.model_validate(
        {"study": {"id": "benchmark"}, "data": data, "analysis": analyses, **tables}
    )


def each(strategies: tuple[str, ...], method: str, **keys: object) -> list[dict]:
    """One analysis for each strategy."""
    return [{"id": name, "method": method, "strategy": name, **keys} for name in strategies]


def works(folder: Path) -> list[Work]:
    """The recorded times are of rbmi 1.5.2 and mmrm 0.3.18, on one AMD EPYC core."""
    trial = ANTIDEPRESSANT | {"path": folder / "antidepressant.csv"}
    bcva = BCVA | {"path": folder / "bcva_data.csv"}
    hamd = HAMD | {"path": folder / "hamd17_high_dropout.csv"}
    bcva_model = {"terms": "BCVA_BL + RACE + ARMCD*AVISIT"}

    def grid(steps: int) -> readout.Plan:
        tipping = {
            "id": "grid",
            "analysis": "mar",
            "vary": "delta",
            "range": [-2, 8],
            "control_range": [-5, 5],
            "steps": steps,
        }
        return plan(trial, each(("mar",), "conditional-mean"), tipping=[tipping])

    distributional = each(
        ("mar", "j2r", "rtb", "washout"),
        "distributional",
        imputations=100,
        replicates=100,
        responder={"scale": "percent-change", "at_most": -50},
        quantiles=[q / 20 for q in range(1, 20)],
    )
    by_arm = {"terms": "BASVAL*WEEK*TRT", "by_arm": True, "likelihood": "ml", "interact": True}
    bootstrap = each(STRATEGIES, "conditional-mean", variance="bootstrap", replicates=10_000)
    approximate = each(STRATEGIES, "multiple-imputation", draws="bootstrap", imputations=200)
    mmrm = [{"id": "mmrm", "method": "mmrm", "variance": "satterthwaite"}]
    return [
        *sponsors_works(),
        Work(
            "jackknife",
            "Table 1, four strategies, jackknife",
            plan(trial, each(STRATEGIES, "conditional-mean")),
            17.8,
            300,
        ),
        Work(
            "bootstrap", "The same, 10,000 bootstrap replicates", plan(trial, bootstrap), 930, 600
        ),
        Work(
            "approximate",
            "The same, 200 approximate-Bayes imputations",
            plan(trial, approximate),
            20.7,
            200,
        ),
        Work("grid", "11 by 11 tipping grid", grid(11), 171, 2000),
        Work(
            "bcva-mmrm",
            "bcva_data, one MMRM with Satterthwaite",
            plan(bcva, mmrm, model=bcva_model),
            1.9,
            40,
        ),
        Work(
            "bcva-jackknife",
            "bcva_data, J2R by jackknife",
            plan(bcva, each(("j2r",), "conditional-mean"), model=bcva_model),
            2000,
            300,
        ),
        Work("fine-grid", "101 by 101 tipping grid", grid(101), seconds=1),
        Work(
            "distributional",
            "Distributional imputation, four strategies, all estimands",
            plan(hamd, distributional, model=by_arm),
            seconds=1,
        ),
    ]


def sponsors_works() -> list[Work]:
    """On the simulated weight trial; the recorded times are of mice 3.15.0 and mmrm 0.3.18."""
    data = {
        "path": CASES / "w1.csv",
        "subjects": CASES / "w1_adsl.csv",
        "where": {"PARAMCD": "WEIGHT"},
        "outcome": "PCHG",
        "control": "Placebo",
    }
    tables = {
        "events": {"path": CASES / "w1_ice.csv", "discard": True},
        "model": {
            "terms": "BASE*AVISIT + TRT01P*AVISIT + SEX + REGION",
            "adjust": ["BASE", "SEX", "REGION"],
        },
    }
    mar = each(("mar",), "regression-imputation")
    by_mmrm = each(("mar",), "regression-imputation", analysis_model="mmrm")
    grid = {"id": "grid", "analysis": "mar", "vary": "delta", "carried": True}
    grid |= {"range": [0, 10], "control_range": [-5, 5]}
    return [
        Work("mice", "w1, 1,000 imputations by regression", plan(data, mar, **tables), 37, 200),
        Work("w1-mmrm", "The same, with an MMRM of each", plan(data, by_mmrm, **tables), 381, 200),
        Work(
            "w1-grid",
            "The first, with a 21 by 21 grid for both doses",
            plan(data, mar, tipping=[grid], **tables),
        ),
    ]


def logistic_trial() -> tuple[readout.Plan, pd.DataFrame]:
    """One visit of 1,000 subjects, of whom a quarter are imputed 1,000 times."""
    rng = np.random.default_rng(1)
    arm, baseline = np.arange(1000) % 2, rng.normal(100, 15, 1000)
    change = rng.normal(-3 - 4 * arm - 0.05 * (baseline - 100), 6)
    columns = {
        "USUBJID": np.arange(1000),
        "TRT01P": np.array(["Placebo", "Drug"])[arm],
        "AVISIT": 1,
        "BASE": baseline,
        "SEX": rng.choice(["F", "M"], 1000),
        "REGION": rng.choice(["Americas", "Asia", "Europe"], 1000),
        "CHG": np.where(rng.random(1000) < 0.25, np.nan, change),
    }
    responder = {"scale": "change", "at_most": -5, "model": "logistic"}
    analyses = each(("mar",), "regression-imputation", responder=responder)
    model = {"adjust": ["BASE", "SEX", "REGION"]}
    return plan({"control": "Placebo"}, analyses, model=model), pd.DataFrame(columns)


def small_plan(folder: Path, scratch: Path) -> Path:
    """A plan file for the antidepressant trial: an MMRM, two jackknifes and a tipping point."""
    tables = {
        "study": {"id": "benchmark"},
        "data": ANTIDEPRESSANT | {"path": str(folder / "antidepressant.csv")},
        "analysis": [
            {"id": "primary", "method": "mmrm"},
            *each(("j2r", "mar"), "conditional-mean"),
        ],
        "tipping": [{"id": "grid", "analysis": "mar", "vary": "delta", "range": [0, 8]}],
    }
    (scratch / "small.toml").write_text(tomli_w.dumps(tables))
    return scratch / "small.toml"
