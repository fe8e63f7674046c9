"""Notice a default of the plan that the data speak against."""

import numpy as np

from readout.engine.data.trial import Trial
from readout.engine.plan.plan import Plan


def doubt_about_outcome(plan: Plan, trial: Trial) -> str | None:
    """A message if the outcome is taken as a change by default only, and looks like a value."""
    # In wide data the outcome's name is only a default; the columns' own names count.
    name = next(iter(plan.data.wide.values()), trial.columns.outcome).upper()
    if "outcome_is" in plan.data.model_fields_set or "CHG" in name or "CHANGE" in name:
        return None
    near_baseline = False
    if trial.columns.baseline:
        baseline, first = (
            trial.covariates[trial.columns.baseline].values,
            np.nanmean(trial.outcome[:, 0]),
        )
        near_baseline = abs(baseline.mean()) > baseline.std() and abs(
            first - baseline.mean()
        ) < abs(first)
    if name != "AVAL" and not near_baseline:
        return None
    return (
        f"{trial.columns.outcome} is taken as a change from baseline, but looks like a value. "
        'Say which it is under [data]: outcome_is = "value" or "change".'
    )
