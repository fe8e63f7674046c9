"""What an analysis gives back."""

from dataclasses import dataclass, field
from math import isnan, nan

from readout.engine.arrays import Floats
from readout.engine.mmrm.fit import Fit


@dataclass(frozen=True)
class Quantity:
    """What is estimated: a row of ``results.csv`` less its analysis and its numbers."""

    parameter: str
    arm: str
    visit: str
    at: float | None = None

    @property
    def is_comparison(self) -> bool:
        """Whether this is the named arm minus the control."""
        return self.parameter.endswith("difference")


@dataclass(frozen=True)
class Estimate:
    """A quantity's numbers, NaN where there are none.

    ``mc_se`` is the Monte Carlo standard error of the estimate; the other ``mc_se`` fields are
    those of the standard error, the limits and p.
    """

    quantity: Quantity
    estimate: float
    se: float = nan
    df: float = nan
    lower: float = nan
    upper: float = nan
    p: float = nan
    mc_se: float = nan
    mc_se_se: float = nan
    mc_se_lower: float = nan
    mc_se_upper: float = nan
    mc_se_p: float = nan

    @property
    def is_estimable(self) -> bool:
        """Whether the data determine the quantity."""
        return not isnan(self.estimate)

    @property
    def length(self) -> float:
        """The width of the confidence interval."""
        return self.upper - self.lower


@dataclass(frozen=True)
class Findings:
    """An analysis's estimates, with the fit that they rest on.

    ``facts`` are figures of the computation, such as ``failed_replicates``, for the report.
    ``imputed`` (data sets, missing values) is kept only where the plan asks to export it.
    """

    estimates: tuple[Estimate, ...]
    fit: Fit | None
    facts: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    imputed: Floats | None = None

    def find(
        self, parameter: str, arm: str, visit: str, at: float | None = None
    ) -> Estimate | None:
        """The estimate of a quantity, if the analysis has one."""
        wanted = Quantity(parameter, arm, visit, at)
        return next((found for found in self.estimates if found.quantity == wanted), None)


def by_arm(
    arms: tuple[str, ...], visit: str, level: str, comparison: str, at: float | None = None
) -> list[Quantity]:
    """A ``level`` for each arm, then a ``comparison`` for each active arm."""
    return [
        *(Quantity(level, arm, visit, at) for arm in arms),
        *(Quantity(comparison, arm, visit, at) for arm in arms[1:]),
    ]


def mean_quantities(arms: tuple[str, ...], visits: tuple[str, ...]) -> tuple[Quantity, ...]:
    """Means and differences at every visit, in the order of an array (J, 2 arms - 1)."""
    return tuple(q for visit in visits for q in by_arm(arms, visit, "mean", "difference"))
