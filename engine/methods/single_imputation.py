"""Values carried forward, or observed cases, analysed as if the data were complete."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from readout.engine.arrays import Flags, Floats
from readout.engine.data.scale import unchanged_outcome
from readout.engine.data.trial import Trial
from readout.engine.imputation.intercurrent import handle_events
from readout.engine.imputation.scenario import Scenario, build_scenario
from readout.engine.inference.estimands import Estimand
from readout.engine.inference.testing import Inference, Tests, wald
from readout.engine.methods.context import AnalysisContext
from readout.engine.methods.endpoints import Endpoints
from readout.engine.methods.estimability import undetermined
from readout.engine.methods.imputing import (
    ImputationSetup,
    PreparedImputation,
    check_determined,
    specify,
)
from readout.engine.methods.procedure import Procedure, Unpooled
from readout.engine.methods.rubins_rules import analysed_rows, unpooled_rows
from readout.engine.plan.analyses import SingleImputationAnalysis


def prepare(context: AnalysisContext, analysis: SingleImputationAnalysis) -> PreparedImputation:
    """Fill every missing value, whether or not it follows an event."""
    trial = context.trial
    handling = handle_events(context.plan, trial, analysis)
    missing = np.isnan(handling.outcome)
    endpoints = Endpoints(context, analysis, handling)
    estimands, scenario = endpoints.estimands(), build_scenario(trial, analysis, handling)
    lost = undetermined(estimands, missing)
    filled = carried_forward(trial, handling.outcome, analysis.strategy, context.plan.data.better)
    imputed = handling.imputed & ~np.isnan(filled)
    specification = specify(endpoints, scenario, check_determined(endpoints, lost), imputed=imputed)
    strategies = (analysis.strategy,) if imputed.any() else ()
    setup = ImputationSetup(
        endpoints, replace(specification, strategies=strategies), scenario, estimands, lost
    )
    return setup.completed_by(SingleImputation, missing=missing, filled=filled[missing])


def carried_forward(trial: Trial, outcome: Floats, strategy: str, better: str | None) -> Floats:
    """(n, J): what the strategy puts in place of a missing value of ``outcome``.

    That is the subject's last or worst earlier value and, where it has none, its baseline.
    """
    if strategy == "none":
        return np.full(outcome.shape, np.nan)
    earlier: Floats = np.full(outcome.shape, np.nan)
    if strategy == "wocf":
        earlier = (np.fmax if better == "lower" else np.fmin).accumulate(outcome, axis=1)
    elif strategy == "locf":
        seen = np.where(np.isnan(outcome), 0, np.arange(outcome.shape[1]))
        earlier = np.take_along_axis(outcome, np.maximum.accumulate(seen, axis=1), axis=1)
    if not np.isnan(earlier[np.isnan(outcome)]).any():
        return earlier
    baseline = unchanged_outcome(trial, "carrying baseline forward")
    return np.where(np.isnan(earlier), baseline[:, None], earlier)


@dataclass
class SingleImputation(Procedure):
    """``filled`` has a value for each of the ``missing`` (n, J), in their order."""

    missing: Flags
    filled: Floats
    fit: None = None

    def estimate(
        self, scenario: Scenario, estimands: Sequence[Estimand], export: bool = False
    ) -> Unpooled:
        """The values are ``imputations`` (1, S), with their variances."""
        imputed = (self.filled + scenario.shift[self.missing])[None]
        rows = analysed_rows(estimands, self.missing, imputed, export)
        return replace(unpooled_rows(estimands, rows, True, export), expected=imputed[0])

    def pool(self, unpooled: Unpooled, tests: Tests) -> Inference:
        """The inference of complete data."""
        assert unpooled.variances is not None
        se = np.sqrt(np.maximum(unpooled.variances[0], 0))
        return wald(unpooled.values["imputations"][0], se, unpooled.complete_df, tests)

    def monte_carlo(self, unpooled: Unpooled, tests: Tests) -> None:
        """Nothing is random."""
