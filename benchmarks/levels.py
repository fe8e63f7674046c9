"""How often each variance rejects a true null: in small trials, and for medians of tied scores.

Usage: python benchmarks/levels.py small|ties [TRIALS]
"""

import sys
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

import readout

Keys = dict[str, Any]

DISTRIBUTIONAL = {"method": "distributional", "strategy": "mar", "imputations": 100}
MEDIAN = {"strategy": "mar", "quantiles": [0.5], "cdf": []}
SMALL: dict[str, Keys] = {
    "kenward-roger": {"method": "mmrm"},
    "mmrm sandwich": {"method": "mmrm", "variance": "sandwich"},
    "jackknife": {"method": "conditional-mean", "strategy": "mar"},
    "bootstrap": {
        "method": "conditional-mean",
        "strategy": "mar",
        "variance": "bootstrap",
        "replicates": 200,
        "failure_share": 0.2,
    },
    "weighted bootstrap": DISTRIBUTIONAL | {"replicates": 200},
    "distributional sandwich": DISTRIBUTIONAL | {"variance": "sandwich"},
    "linearisation": {"method": "robust", "strategy": "mar", "leverage": False},
}
TIES: dict[str, Keys] = {
    "rubin": MEDIAN | {"method": "multiple-imputation", "draws": "bootstrap", "imputations": 30},
    "von-hippel": MEDIAN
    | {"method": "multiple-imputation", "variance": "von-hippel", "replicates": 100},
    "weighted bootstrap": MEDIAN
    | {"method": "distributional", "imputations": 40, "replicates": 100},
}


def null_trial(rng: np.random.Generator, per_arm: int, visits: int, sd: float) -> pd.DataFrame:
    """Two arms that do not differ; about a quarter drop out, those who do badly more often."""
    subjects = 2 * per_arm
    baseline = rng.normal(20, 3, subjects)
    lag = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    noise = rng.multivariate_normal(np.zeros(visits), 0.3 + 0.7 * 0.6**lag, subjects)
    # With the half, a rounded median lies between two scores.
    change = sd * (noise - 0.1 * (baseline[:, None] - 20)) + 0.5
    hazard = 0.28 / (visits - 1) * np.where(noise[:, :-1] > 0, 1.4, 0.6)
    gone = (rng.random(hazard.shape) < hazard).cumsum(axis=1) > 0
    change[:, 1:][gone] = np.nan
    subject, visit = (index.ravel() for index in np.indices(change.shape))
    return pd.DataFrame(
        {
            "USUBJID": subject,
            "TRT01P": np.where(subject < per_arm, "Placebo", "Drug"),
            "AVISIT": visit + 1,
            "BASE": baseline[subject],
            "CHG": change.ravel(),
        }
    )


def rejections(frames: list[pd.DataFrame], analyses: dict[str, Keys], parameter: str) -> str:
    """The percentage of p-values under 0.05 at the last visit, with the number of results."""
    found = defaultdict(list)
    for seed, frame in enumerate(frames):
        for name, keys in analyses.items():
            plan = readout.Plan.model_validate(
                {
                    "study": {"id": "null", "seed": seed},
                    "data": {"control": "Placebo"},
                    "analysis": [{"id": "a", **keys}],
                }
            )
            try:
                estimates = readout.analyse(plan, frame).estimates
            except readout.ReadoutError:
                continue
            found[name].append(estimates[estimates["parameter"] == parameter]["p"].iloc[-1] < 0.05)
    return "; ".join(f"{name} {100 * np.mean(p):.1f} ({len(p)})" for name, p in found.items())


def main() -> None:
    """Print a line for each design."""
    trials = int(sys.argv[2]) if len(sys.argv) > 2 else 2000
    rng = np.random.default_rng(1)
    if sys.argv[1] == "small":
        for per_arm in (20, 30, 50, 75, 100):
            frames = [null_trial(rng, per_arm, 4, 6) for _ in range(trials)]
            print(f"{per_arm} an arm: {rejections(frames, SMALL, 'difference')}", flush=True)
        return
    for per_arm, sd in ((150, 1), (150, 2), (150, 4), (150, 7), (50, 2)):
        frames = [null_trial(rng, per_arm, 2, sd).round({"CHG": 0}) for _ in range(trials)]
        rates = rejections(frames, TIES, "quantile-difference")
        print(f"{per_arm} an arm, SD {sd}: {rates}", flush=True)


if __name__ == "__main__":
    main()
