"""What the imputation methods have in common, and what a tipping analysis needs of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.errors import AnalysisError, counted, listed
from readout.engine.estimates import Findings
from readout.engine.imputation.scenario import Scenario
from readout.engine.inference.estimands import Estimand
from readout.engine.inference.testing import Hypothesis, Inference, Tests, as_estimates
from readout.engine.mmrm.fit import Fit

NEGATIVE_VARIANCE = (
    "The variance came out negative, as von Hippel and Bartlett's can with few bootstrap samples. "
    "Raise replicates or imputations."
)


@dataclass(frozen=True)
class Unpooled:
    """A method's results before pooling; every array's last axis runs over the S quantities.

    ``values`` are estimates in replicates or imputations, under names of the method's choosing.
    ``variances`` are complete-data variances. ``imputed`` is (data sets, missing values).
    """

    values: dict[str, Floats]
    variances: Floats | None = None
    complete_df: Floats | float = np.inf
    facts: dict[str, float] = field(default_factory=dict)
    imputed: Floats | None = None


class Procedure(ABC):
    """An imputation method with its fits and draws, ready to analyse any scenario."""

    # The assumptions in which every replicate's mean difference is linear.
    linear_in: ClassVar[tuple[str, ...]] = ("delta", "k0")
    fit: Fit | None

    @property
    def has_variance(self) -> bool:
        """Whether ``pool`` gives standard errors."""
        return True

    @abstractmethod
    def run(
        self, scenario: Scenario, estimands: Sequence[Estimand], export: bool = False
    ) -> Unpooled:
        """Impute under the scenario and estimate, in every replicate."""

    @abstractmethod
    def pool(self, unpooled: Unpooled, tests: Tests) -> Inference:
        """Estimates, standard errors, limits and p-values."""

    @abstractmethod
    def monte_carlo(self, unpooled: Unpooled, tests: Tests) -> Inference | None:
        """The Monte Carlo errors of ``pool``, or None where nothing is random."""

    def warnings(self, facts: dict[str, float]) -> list[str]:
        """What a reader must know about the computation."""
        failed = int(facts.get("failed_replicates", 0))
        return [
            f"The model could not be estimated in {counted(failed, 'resample')}; "
            "each was replaced by a new one."
        ] * bool(failed)


def analyse_scenario(
    method: type[Procedure],
    scenario: Scenario,
    estimands: tuple[Estimand, ...],
    hypothesis: Hypothesis,
    export: bool,
    **parts: object,
) -> Findings:
    """The step of an imputation analysis; ``parts`` are the method's fields."""
    procedure = method(**parts)
    unpooled = procedure.run(scenario, estimands, export)
    quantities = [quantity for estimand in estimands for quantity in estimand.quantities]
    tests = hypothesis.applied_to(quantities)
    inference = procedure.pool(unpooled, tests)
    if not np.isfinite(inference.estimate).all():
        lost = quantities[int(np.isfinite(inference.estimate).argmin())]
        raise AnalysisError(
            f"The {lost.parameter} of {lost.arm} at visit {lost.visit} cannot be estimated. "
            "Use fewer covariates, or pool sparse levels."
        )
    warnings = procedure.warnings(unpooled.facts)
    lacking = [
        q
        for q, se in zip(quantities, inference.se, strict=True)
        if np.isnan(se) and procedure.has_variance
    ]
    if any(q.at is None and q.is_comparison for q in lacking):
        raise AnalysisError(NEGATIVE_VARIANCE)
    if lacking:
        kinds = listed(dict.fromkeys(q.parameter for q in lacking))
        warnings.append(
            f"The variance came out negative for {counted(len(lacking), 'value')} ({kinds}), "
            "which therefore have no limits."
        )
    if np.isinf([inference.lower, inference.upper]).any():
        warnings.append(
            "Some confidence limits lie beyond the most extreme replicate and are left unbounded. "
            "Raise replicates."
        )
    return Findings(
        estimates=as_estimates(quantities, inference, procedure.monte_carlo(unpooled, tests)),
        fit=procedure.fit,
        facts=unpooled.facts,
        warnings=tuple(warnings),
        imputed=unpooled.imputed,
    )
