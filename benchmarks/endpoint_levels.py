"""Whether the intervals and tests of each endpoint hold their level.

Usage: python benchmarks/endpoint_levels.py SUBJECTS_AN_ARM [TRIALS]
"""

import sys
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import readout

VISITS = 3
EFFECT = -0.5
LOGISTIC = {"model": "logistic"}
STRATIFIED = {"model": "mantel-haenszel", "strata": ["SEX"]}


def counting(threshold: float = -1, **keys: Any) -> dict[str, Any]:
    """Responders, where a missing value is no response."""
    responder = {"scale": "change", "at_most": threshold, "missing": "non-responder", **keys}
    return {"method": "single-imputation", "strategy": "none", "responder": responder}


def imputing(**keys: Any) -> dict[str, Any]:
    """Means and responders by multiple imputation under MAR."""
    return {
        "method": "multiple-imputation",
        "strategy": "mar",
        "draws": "bootstrap",
        "imputations": 30,
        "responder": {"scale": "change", "at_most": -1, **keys},
    }


BY_SEX = {"subgroups": ["SEX"]}
ANALYSES = {
    "MMRM": {"method": "mmrm"} | BY_SEX,
    "Jackknife": {"method": "conditional-mean", "strategy": "mar"} | BY_SEX,
    "Observed cases": {"method": "single-imputation", "strategy": "none"} | BY_SEX,
    "MI, logistic": imputing(**LOGISTIC) | BY_SEX,
    "MI, Mantel-Haenszel": imputing(**STRATIFIED),
    "NRI, logistic, Ye": counting(**LOGISTIC) | BY_SEX,
    "NRI, logistic, Ge": counting(**LOGISTIC, variance="ge"),
    "NRI, Mantel-Haenszel": counting(**STRATIFIED),
    "NRI, logistic, rare": counting(-2.2, **LOGISTIC),
}


def trial(rng: np.random.Generator, per_arm: int, effect: float) -> pd.DataFrame:
    """The effect is the same at every visit. A fifth leave, whatever their outcome."""
    subjects = 2 * per_arm
    baseline, male = rng.normal(size=subjects), rng.random(subjects) < 0.4
    active = np.arange(subjects) < per_arm
    noise = rng.multivariate_normal(np.zeros(VISITS), 0.5 + 0.5 * np.eye(VISITS), subjects)
    change = noise + (0.5 * baseline + 0.4 * male + effect * active)[:, None]
    change[:, 1:][(rng.random((subjects, VISITS - 1)) < 0.1).cumsum(axis=1) > 0] = np.nan
    subject, visit = (index.ravel() for index in np.indices(change.shape))
    columns = {
        "USUBJID": subject,
        "TRT01P": np.where(active, "Drug", "Placebo")[subject],
        "SEX": np.where(male, "M", "F")[subject],
        "AVISIT": visit + 1,
        "BASE": 20 + baseline[subject],
        "CHG": change.ravel(),
    }
    return pd.DataFrame(columns)


def true_risk_difference(responder: dict[str, Any]) -> float:
    """At an average of the last two visits, whose noise has the variance 0.75."""

    def risk(effect: float) -> float:
        return special.ndtr(responder["at_most"] - effect - np.array([0, 0.4])) @ [0.6, 0.4]

    observed = 0.9 ** (VISITS - 1) if "missing" in responder else 1
    return observed * (risk(EFFECT) - risk(0))


def results_of(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The comparisons and the tests of interaction at the average."""
    plan = readout.Plan.model_validate(
        {
            "study": {"id": "levels", "seed": seed, "visit": "Late"},
            "data": {"control": "Placebo", "averages": {"Late": [2, 3]}},
            "model": {"terms": "BASE + SEX + TRT01P*AVISIT", "adjust": ["BASE", "SEX"]},
            "analysis": [{"id": name, **keys} for name, keys in ANALYSES.items()],
        }
    )
    results = readout.analyse(plan, frame)
    by_sex = results.subgroups.query("level == ''")
    return pd.concat([results.estimates.query("visit == 'Late'"), by_sex]).dropna(subset="p")


def main() -> None:
    """Print the type I error without an effect, and the coverage with one, as percentages."""
    per_arm, trials = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 2000
    rng, rejects, covers = np.random.default_rng(1), defaultdict(list), defaultdict(list)
    for seed in range(trials):
        for row in results_of(trial(rng, per_arm, 0), seed).itertuples():
            if row.parameter != "mean":
                rejects[row.analysis, row.parameter].append(row.p < 0.05)
        for row in results_of(trial(rng, per_arm, EFFECT), seed).itertuples():
            if row.parameter.endswith("difference"):
                truth = EFFECT
                if row.parameter == "risk-difference":
                    truth = true_risk_difference(ANALYSES[row.analysis]["responder"])
                covers[row.analysis, row.parameter].append(row.lower < truth < row.upper)
    print("| Analysis | Parameter | Tested | Type I error | Coverage |\n|---|---|--:|--:|--:|")
    for key, found in sorted(rejects.items()):
        coverage = f"{100 * np.mean(covers[key]):.1f}" if covers[key] else ""
        print(
            f"| {' | '.join(key)} | {len(found)} | {100 * sum(found) / trials:.1f} | {coverage} |"
        )


if __name__ == "__main__":
    main()
