"""The ``[[analysis]]`` tables, one class for each method."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from readout.engine import limits
from readout.engine.errors import listed
from readout.engine.plan.model import Model
from readout.engine.plan.responder import Responder
from readout.engine.plan.section import (
    AnyCase,
    Count,
    Label,
    Name,
    Names,
    Number,
    OneOrMore,
    Section,
    Where,
)


def strategy_name(value: object) -> object:
    """A strategy in the plan's own spelling: lower case, and ``j2r`` for ``jr``."""
    if not isinstance(value, str):
        return value
    name = value.strip().lower()
    return "j2r" if name == "jr" else name


def _true_is_one(value: object) -> object:
    return 1 if value is True else value


def _replacement(value: object) -> object:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if (word := str(value).strip().lower()) not in ("baseline", "worst", "non-responder"):
        raise ValueError(
            f'{value!r} is not allowed; choose a number, "baseline", "worst" or "non-responder"'
        )
    return word


Strategy = Literal["mar", "j2r", "cr", "cir", "lmcf", "rtb", "washout", "causal"]
ModelStrategy = Annotated[Literal[Strategy, "events"], BeforeValidator(strategy_name)]
Scope = Annotated[Literal["after-event", "all-missing"], AnyCase]
Loss = Annotated[Literal["huber", "absolute", "epsilon", "squared"], AnyCase]
Discard = StrictBool | tuple[Label, ...]
Replacement = Annotated[float | str, BeforeValidator(_replacement)]

# The strategies that need each subject's baseline.
RETURNING = ("rtb", "washout")

_MODEL_VARIANCES = ("kenward-roger", "satterthwaite", "rubin", "complete-data")
_ASSUMPTIONS = ("strategy", "delta", "fit_after_event", "k0", "k1", "times", "regression_from")

Bound = Annotated[float, Field(strict=True, allow_inf_nan=True)]
Replicates = Annotated[Count, Field(ge=2, le=limits.REPLICATES)]


class Delta(Section):
    """A shift of imputed values, in outcome units; ``arms`` defaults to the active arms."""

    arms: Annotated[tuple[Label, ...], OneOrMore, Field(min_length=1)] | None = None
    shift: Number | dict[Label, Number] | None = None
    by_visit: tuple[Number, ...] | None = None
    by_lag: tuple[Number, ...] | None = None
    scope: Scope = "after-event"

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        given = (self.shift is not None, self.by_visit is not None, self.by_lag is not None)
        if given not in ((True, False, False), (False, True, True)):
            raise ValueError("give either shift, or both by_visit and by_lag")
        if self.arms and isinstance(self.shift, dict):
            raise ValueError("a shift for each arm names the arms itself; remove arms")
        return self


class AnalysisBase(Section):
    """The keys of every analysis, and what the rest of Readout may ask of its method."""

    # What a tipping analysis can vary on top of it.
    can_vary: ClassVar[tuple[str, ...]] = ()

    id: Annotated[Label, Field(min_length=1)]
    title: Name | None = None
    role: Annotated[Literal["primary", "sensitivity", "supplementary"], AnyCase] | None = None
    model: Model = Model()
    discard: Discard | None = None
    where: Where = {}
    composite: dict[Label, Replacement] = {}
    subgroups: Names = ()

    def setting(self, key: str, default: Any = None) -> Any:
        """The value of a key that not every method has."""
        return getattr(self, key, default)

    @property
    def assumptions(self) -> dict[str, Any]:
        """What it assumes of the missing values, by key; nothing if it imputes none."""
        return {key: getattr(self, key) for key in _ASSUMPTIONS if hasattr(self, key)}

    @property
    def has_variance(self) -> bool:
        """Whether it gives standard errors."""
        return bool(self.setting("variance") != "none")

    @property
    def has_model_variance(self) -> bool:
        """Whether standard errors come from the analysis model, and not from resampling."""
        return self.setting("variance") in _MODEL_VARIANCES

    @property
    def gives_means(self) -> bool:
        """Not where some subjects are known only as non-responders, and get no value."""
        return "non-responder" not in self.composite.values()

    @property
    def needs_baseline(self) -> bool:
        """Whether it gives some subjects their baseline, whatever the events' own strategies."""
        return "baseline" in self.composite.values()

    def needs_values_after_events(self, strategies: set[str]) -> bool:
        """Whether a simulation of it must go on after events, which have these ``strategies``."""
        return bool(self.composite)

    def unused_model_keys(self) -> dict[str, str]:
        """The keys of ``[model]`` that the method does not read, each with the reason."""
        return {}

    def unused_own_keys(self, model: Model, strategies: tuple[str, ...]) -> dict[str, str]:
        """Its own keys that change nothing, given the ``strategies`` that its events take."""
        return {}

    def faults(self, model: Model) -> list[str]:
        """Why it cannot be done with this model."""
        return []

    def _refuse_unused(self, keys: tuple[str, ...], setting: str) -> None:
        """A key without effect would mislead whoever reads the plan."""
        if given := [key for key in keys if key in self.model_fields_set]:
            raise ValueError(f"{listed(given)} would have no effect unless {setting}; remove it")


class MmrmAnalysis(AnalysisBase):
    """A mixed model for repeated measures on the observed values."""

    method: Literal["mmrm"]
    variance: Annotated[Literal["kenward-roger", "satterthwaite", "sandwich"], AnyCase] = (
        "kenward-roger"
    )

    def unused_model_keys(self) -> dict[str, str]:
        """Those of the ANCOVA."""
        return dict.fromkeys(("adjust", "interact"), "an MMRM takes its covariates from terms")

    def faults(self, model: Model) -> list[str]:
        """Kenward-Roger needs REML."""
        if self.variance != "kenward-roger" or model.likelihood == "reml":
            return []
        return [
            'Kenward-Roger is defined for REML only; use likelihood = "reml" '
            'or variance = "satterthwaite"'
        ]


class ImputationAnalysis(AnalysisBase):
    """The keys of every method that imputes."""

    can_vary: ClassVar[tuple[str, ...]] = ("delta",)
    # Whether a subject's draws keep one weight over all visits, as an average's responders need.
    draws_jointly: ClassVar[bool] = True
    # Whether its imputations are copies of observed values.
    copies_values: ClassVar[bool] = False

    strategy: str
    delta: Delta | None = None
    export: StrictBool = False

    @property
    def imputations_held(self) -> int:
        """How many completed data sets are in memory at once, beyond a batch."""
        return 0

    @property
    def needs_baseline(self) -> bool:
        """Also under a strategy that returns to it."""
        return super().needs_baseline or self.strategy in RETURNING


class ModelImputationAnalysis(ImputationAnalysis):
    """The keys of the methods that impute from the mixed model."""

    can_vary: ClassVar[tuple[str, ...]] = ("delta", "k0", "k1")

    strategy: ModelStrategy
    fit_after_event: StrictBool = True
    k0: Number | dict[Label, Number] = 1.0
    k1: Annotated[Number, Field(ge=0)] | dict[Label, Annotated[Number, Field(ge=0)]] = 1.0
    times: tuple[Number, ...] | None = None
    regression_from: Annotated[Literal["control", "active"], AnyCase] = "control"

    def unused_own_keys(self, model: Model, strategies: tuple[str, ...]) -> dict[str, str]:
        """The causal model's keys, and the choice of a covariance where there is only one."""
        unused: dict[str, str] = {}
        if "causal" not in strategies:
            unused |= dict.fromkeys(("k0", "k1", "times"), "no event takes the causal model")
        if self.regression_from == "active" and not model.by_arm:
            unused["regression_from"] = "the arms share one covariance unless by_arm = true"
        elif self.regression_from == "active" and set(strategies) <= {"mar"}:
            unused["regression_from"] = "every value is imputed under MAR"
        return unused

    @model_validator(mode="after")
    def _suits_the_strategy(self) -> Self:
        if self.strategy not in ("causal", "events"):
            self._refuse_unused(("k0", "k1"), 'strategy = "causal"')
        if self.times and any(a >= b for a, b in zip(self.times, self.times[1:], strict=False)):
            raise ValueError("times must increase from visit to visit")
        return self


class RandomImputationAnalysis(ModelImputationAnalysis):
    """Random imputations have the spread of real outcomes, so they serve more than means."""

    responder: Responder | None = None
    quantiles: Annotated[
        tuple[Annotated[Number, Field(gt=0, lt=1)], ...], OneOrMore, Field(max_length=199)
    ] = ()
    cdf: Annotated[tuple[Number, ...], Field(max_length=500)] | None = None
    bounds: Annotated[tuple[Bound, ...], Field(min_length=2, max_length=2)] | None = None
    round: Annotated[Number, Field(gt=0), BeforeValidator(_true_is_one)] | None = None

    @model_validator(mode="after")
    def _has_room_between_bounds(self) -> Self:
        if self.bounds and not self.bounds[0] < self.bounds[1]:
            raise ValueError("bounds are [low, high]; write inf or -inf for an open end")
        return self


class Bootstrapping(Section):
    """The keys of an analysis that may resample subjects; the arm is always a stratum."""

    replicates: Replicates = 2000
    strata: Names = ()
    failure_share: Annotated[Number, Field(ge=0, le=0.5)] = 0.01


class MeanImputation(Section):
    """Refuses what would be wrong for imputations without noise."""

    @model_validator(mode="before")
    @classmethod
    def _needs_no_noise(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        faults = []
        if str(keys.get("variance")).lower() in ("rubin", "von-hippel"):
            faults.append(
                "Rubin's rules and von Hippel's need random imputations: conditional means have "
                "no variance between imputations, so the standard error would be too small. "
                'Remove variance to get the default, or use method = "multiple-imputation"'
            )
        if given := [key for key in ("responder", "quantiles", "cdf") if key in keys]:
            faults.append(
                f"{listed(given)} cannot be estimated from conditional means, which lack the "
                "spread of real outcomes and are valid for means only. "
                'Use method = "multiple-imputation" or "distributional"'
            )
        if faults:
            raise ValueError("\n".join(faults))
        return keys


class ConditionalMeanAnalysis(ModelImputationAnalysis, Bootstrapping, MeanImputation):
    """Conditional mean imputation, then an ANCOVA at each visit."""

    method: Literal["conditional-mean"]
    variance: Annotated[Literal["jackknife", "bootstrap", "none"], AnyCase] = "jackknife"
    interval: Annotated[Literal["normal", "percentile", "bca"], AnyCase] = "normal"

    @model_validator(mode="after")
    def _uses_its_keys(self) -> Self:
        if self.variance != "bootstrap":
            keys = tuple(Bootstrapping.model_fields)
            if self.interval != "normal":
                keys += ("interval",)
            self._refuse_unused(keys, 'variance = "bootstrap"')
        return self


class MultipleImputationAnalysis(RandomImputationAnalysis, Bootstrapping):
    """Random imputations, each analysed by ANCOVA, and then pooled."""

    method: Literal["multiple-imputation"]
    variance: Annotated[Literal["rubin", "von-hippel"], AnyCase] = "rubin"
    imputations: Replicates | None = None
    draws: Annotated[Literal["bayes", "bootstrap", "fixed"], AnyCase] = "bayes"
    df: Annotated[Literal["barnard-rubin", "rubin"], AnyCase] = "barnard-rubin"
    warmup: Annotated[Count, Field(ge=50, le=100_000)] = 200
    thin: Annotated[Count, Field(ge=1, le=1000)] | None = None

    @property
    def imputation_count(self) -> int:
        """The imputations in all, or under von Hippel's method of each bootstrap sample."""
        return self.imputations or (2 if self.variance == "von-hippel" else 1000)

    @property
    def imputations_held(self) -> int:
        """All, if they are exported."""
        return self.imputation_count if self.export else 0

    @model_validator(mode="after")
    def _uses_its_keys(self) -> Self:
        if self.variance == "von-hippel":
            keys: tuple[str, ...] = ("df", "warmup", "thin")
            if self.draws != "bootstrap":
                keys += ("draws",)
            if self.export:
                keys += ("export",)
            self._refuse_unused(keys, 'variance = "rubin"')
            if self.replicates * self.imputation_count > limits.REPLICATES:
                raise ValueError(
                    f"replicates times imputations may be {limits.REPLICATES:,} at most; "
                    "two imputations of each bootstrap sample are enough"
                )
            return self
        self._refuse_unused(("replicates",), 'variance = "von-hippel"')
        if self.draws != "bootstrap":
            self._refuse_unused(("strata", "failure_share"), 'draws = "bootstrap"')
        if self.draws != "bayes":
            self._refuse_unused(("warmup", "thin"), 'draws = "bayes"')
        return self


class DistributionalAnalysis(RandomImputationAnalysis):
    """Distributional imputation: all draws enter one set of estimating equations."""

    draws_jointly: ClassVar[bool] = False

    method: Literal["distributional"]
    variance: Annotated[Literal["weighted-bootstrap", "sandwich"], AnyCase] = "weighted-bootstrap"
    imputations: Annotated[Count, Field(ge=2, le=10_000)] = 200
    replicates: Replicates = 1000
    weights: Annotated[Literal["exponential", "poisson"], AnyCase] = "exponential"
    failure_share: Annotated[Number, Field(ge=0, le=0.5)] = 0.01

    @property
    def imputations_held(self) -> int:
        """All, since every replicate reweights them."""
        return self.imputations

    @model_validator(mode="after")
    def _uses_its_keys(self) -> Self:
        if self.variance == "sandwich":
            if self.quantiles:
                raise ValueError(
                    "the sandwich variance needs a smooth estimating equation, which a quantile "
                    'lacks; use variance = "weighted-bootstrap"'
                )
            keys = ("replicates", "weights", "failure_share")
            self._refuse_unused(keys, 'variance = "weighted-bootstrap"')
        return self


class RobustAnalysis(ImputationAnalysis, Bootstrapping, MeanImputation):
    """Sequential robust regressions, mean imputation and a robust analysis model."""

    method: Literal["robust"]
    strategy: ModelStrategy
    fit_after_event: StrictBool = True
    variance: Annotated[Literal["linearisation", "bootstrap"], AnyCase] = "linearisation"
    loss: Loss = "huber"
    analysis_loss: Loss = "huber"
    scale: Annotated[Literal["mad", "sd"], AnyCase] = "mad"
    epsilon: Annotated[Number, Field(gt=0, le=2)] = 0.5
    leverage: Annotated[Number, Field(gt=1)] | Literal["cv", False] = 10.0
    gaps: Annotated[Literal["cut", "fill"], AnyCase] | None = None

    def unused_model_keys(self) -> dict[str, str]:
        """Those of the mixed model, which serves only to fill gaps."""
        keys = ["terms", "by_arm", "likelihood"]
        if self.gaps != "fill":
            keys.append("covariance")
        return dict.fromkeys(keys, "the robust method fits regressions on the covariates of adjust")

    def unused_own_keys(self, model: Model, strategies: tuple[str, ...]) -> dict[str, str]:
        """Those of losses that it does not use."""
        unused = {}
        if "epsilon" not in (self.loss, self.analysis_loss):
            unused["epsilon"] = 'neither loss is "epsilon"'
        if self.analysis_loss == "squared":
            unused["scale"] = "a squared analysis_loss needs no scale"
        return unused

    @model_validator(mode="after")
    def _uses_its_keys(self) -> Self:
        if self.strategy == "j2r":
            raise ValueError(
                'what Liu et al. call "J2R" in the robust paper applies the control arm\'s '
                "regressions to the subject's own history, which is copy reference; "
                'write strategy = "cr"'
            )
        if self.strategy not in ("cr", "mar", "events"):
            raise ValueError('the robust method imputes under "cr" or "mar"; choose one')
        if self.variance != "bootstrap":
            self._refuse_unused(tuple(Bootstrapping.model_fields), 'variance = "bootstrap"')
        return self


class SingleImputationAnalysis(ImputationAnalysis):
    """One value for each that is missing, or none; then the usual least-squares ANCOVA."""

    copies_values: ClassVar[bool] = True

    method: Literal["single-imputation"]
    strategy: Annotated[Literal["locf", "bocf", "wocf", "none"], AnyCase]
    variance: Annotated[Literal["complete-data"], AnyCase] = "complete-data"
    responder: Responder | None = None

    @property
    def gives_means(self) -> bool:
        """Not where it only counts missing values as no response."""
        counts_missing = self.responder is not None and self.responder.missing is not None
        return super().gives_means and not (self.strategy == "none" and counts_missing)

    @property
    def needs_baseline(self) -> bool:
        """Baseline stands in where there is no earlier value."""
        return super().needs_baseline or self.strategy != "none"

    def unused_model_keys(self) -> dict[str, str]:
        """Those of the mixed model."""
        keys = ("terms", "covariance", "by_arm", "likelihood")
        return dict.fromkeys(keys, "single imputation fits no mixed model")

    @model_validator(mode="after")
    def _uses_its_keys(self) -> Self:
        if self.strategy == "none":
            self._refuse_unused(("delta", "export"), "the strategy imputes a value")
        return self


Analysis = (
    MmrmAnalysis
    | SingleImputationAnalysis
    | ConditionalMeanAnalysis
    | MultipleImputationAnalysis
    | DistributionalAnalysis
    | RobustAnalysis
)
