"""Simulated trials of the size that sponsors run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

import readout

METHODS = {"jackknife": "conditional-mean", "bayes": "multiple-imputation"}


@dataclass(frozen=True)
class Design:
    """J2R by a ``method``; ``gaps`` is the share of visits that are missed at random."""

    method: str
    subjects: int = 3000
    visits: int = 8
    sites: int = 0
    gaps: float = 0.0
    imputations: int = 1000

    def frame(self) -> pd.DataFrame:
        """The trial's data."""
        return trial(self.subjects, self.visits, self.sites, self.gaps)

    def plan(self) -> readout.Plan:
        """Any sites are a factor in the imputation model and in the ANCOVA."""
        analysis = {"id": "j2r", "method": METHODS[self.method], "strategy": "j2r"}
        if self.method == "bayes":
            analysis["imputations"] = self.imputations
        tables = {"study": {"id": "benchmark"}, "data": {"control": "Placebo"}}
        if self.sites:
            terms = "BASE*AVISIT + TRT01P*AVISIT + SITEID"
            tables["model"] = {"terms": terms, "adjust": ["BASE", "SITEID"]}
        return readout.Plan.model_validate(tables | {"analysis": [analysis]})


DESIGNS = {
    "sites-jackknife": Design("jackknife", sites=150),
    "sites-bayes": Design("bayes", sites=150),
    "visits-jackknife": Design("jackknife", visits=24, gaps=0.04),
    "visits-bayes": Design("bayes", visits=24, gaps=0.04),
    "both-jackknife": Design("jackknife", visits=24, sites=150, gaps=0.04),
    "both-bayes": Design("bayes", visits=24, sites=150, gaps=0.04),
}
# What is made ten times as large, and the design in which it is.
GROWTH = [
    ("subjects", Design("jackknife", subjects=1000, gaps=0.02)),
    ("subjects", Design("bayes", subjects=1000, gaps=0.02)),
    ("sites", Design("jackknife", sites=50)),
    ("sites", Design("bayes", sites=50)),
    ("imputations", Design("bayes", subjects=1000, gaps=0.02)),
]


def trial(subjects: int, visits: int, sites: int, gaps: float, seed: int = 18) -> pd.DataFrame:
    """Two arms, from which about a quarter of the subjects drop out."""
    rng, visit = np.random.default_rng(seed), np.arange(visits)
    arm, baseline = np.arange(subjects) % 2, rng.normal(20, 4, subjects)
    site = rng.integers(max(sites, 1), size=subjects)
    covariance = 9 * (0.3 + 0.7 * 0.8 ** np.abs(np.subtract.outer(visit, visit)))
    change = rng.multivariate_normal(-0.2 * visit, covariance, subjects, method="cholesky")
    change += rng.normal(size=site.max() + 1)[site, None] - 0.2 * (baseline[:, None] - 20)
    change -= arm[:, None] * (visit + 1) / visits
    left = (rng.random(change.shape) < 1 - 0.75 ** (1 / (visits - 1))) & (visit > 0)
    seen = (left.cumsum(axis=1) == 0) & ((rng.random(change.shape) >= gaps) | (visit == 0))
    i, j = np.nonzero(seen)
    columns = {
        "USUBJID": i,
        "TRT01P": np.array(["Placebo", "Drug"])[arm[i]],
        "SITEID": [f"S{number}" for number in site[i]],
        "AVISIT": [f"Week {2 * number + 2}" for number in j],
        "AVISITN": 2 * j + 2,
        "BASE": baseline[i].round(1),
        "CHG": change[i, j].round(2),
    }
    return pd.DataFrame(columns)


def write_study(folder: Path, endpoints: int = 10, subjects: int = 1000) -> Path:
    """A study file whose endpoints have five analyses each, with its plans and one data file."""
    analyses = {
        "primary": 'method = "mmrm"',
        "j2r": 'method = "multiple-imputation"\nstrategy = "j2r"',
        "cr": 'method = "conditional-mean"\nstrategy = "cr"',
        "washout": 'method = "regression-imputation"\nstrategy = "placebo-washout"',
        "locf": 'method = "single-imputation"\nstrategy = "locf"',
    }
    names = [f"E{number + 1}" for number in range(endpoints)]
    frames = [trial(subjects, 5, 0, 0.02, n).assign(PARAMCD=name) for n, name in enumerate(names)]
    pd.concat(frames).to_csv(folder / "data.csv", index=False)
    study = '[study]\nid = "benchmark"\n[multiplicity]\nmethod = "holm"\n'
    for name in names:
        text = '[study]\nid = "benchmark"\n[data]\npath = "data.csv"\ncontrol = "Placebo"\n'
        text += f'better = "lower"\nwhere = {{ PARAMCD = "{name}" }}\n'
        text += "".join(f'[[analysis]]\nid = "{k}"\n{keys}\n' for k, keys in analyses.items())
        (folder / f"{name}.toml").write_text(text)
        study += f'[[endpoint]]\nid = "{name}"\ntitle = "Score {name}"\nplan = "{name}.toml"\n'
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def write_laboratory(folder: Path, suffix: str, subjects: int, parameters: int = 60) -> Path:
    """An ADaM file of many parameters, with the plan of an MMRM of one; its path is returned."""
    frames = []
    for number in range(parameters):
        own = trial(subjects, 8, 150, 0.02, number)
        ids = own["USUBJID"]
        day = 7 * own["AVISITN"] + ids % 3
        columns = {
            "STUDYID": "BENCHMARK-301",
            "USUBJID": "BENCHMARK-301-" + ids.astype(str).str.zfill(5),
            "SITEID": "S" + (ids % 150).astype(str),
            "TRT01A": own["TRT01P"],
            "AGE": 30 + ids % 47,
            "SEX": np.where(ids % 3, "F", "M"),
            "RACE": np.where(ids % 5, "WHITE", "ASIAN"),
            "ITTFL": np.where(ids % 50, "Y", "N"),
            "SAFFL": "Y",
            "PARAMCD": f"LAB{number + 1}",
            "PARAM": f"Laboratory value {number + 1} (mmol/L)",
            "PARAMN": number + 1,
            "PARCAT1": "CHEMISTRY",
            "ADT": (pd.Timestamp("2024-01-01") + pd.to_timedelta(ids % 400 + day, "D")).astype(str),
            "ADY": day,
            "AVAL": (own["BASE"] + own["CHG"]).round(2),
            "PCHG": 100 * own["CHG"] / own["BASE"],
            "ABLFL": "",
            "ANL01FL": "Y",
            "DTYPE": "",
        }
        frames.append(own.assign(**columns))
    frame, path = pd.concat(frames), folder / f"adlb.{suffix}"
    if suffix == "xpt":
        pyreadstat.write_xport(frame, path, file_format_version=5)
    else:
        frame.to_csv(path, index=False)
    text = f'[study]\nid = "benchmark"\n[data]\npath = "{path.name}"\ncontrol = "Placebo"\n'
    text += 'where = { PARAMCD = "LAB7", ITTFL = "Y", ANL01FL = "Y" }\n'
    path.with_name(f"{suffix}.toml").write_text(f'{text}[[analysis]]\nid = "a"\nmethod = "mmrm"\n')
    return path.with_name(f"{suffix}.toml")
