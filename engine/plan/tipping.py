"""The ``[[tipping]]`` tables."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from readout.engine import limits
from readout.engine.errors import listed
from readout.engine.plan.analyses import Analysis, Scope
from readout.engine.plan.section import AnyCase, Count, Label, Name, Number, Section

Range = Annotated[tuple[Number, ...], Field(min_length=2, max_length=2)]


class Tipping(Section):
    """A search, on top of an imputation analysis, for the assumption that changes its result."""

    id: Annotated[Label, Field(min_length=1)]
    title: Name | None = None
    analysis: Label
    vary: Annotated[Literal["delta", "k0", "k1"], AnyCase]
    range: Range
    control_range: Range | None = None
    steps: Annotated[Count, Field(ge=2, le=limits.GRID_STEPS)] = 21
    parameter: Annotated[Literal["difference", "risk-difference"], AnyCase] = "difference"
    scope: Scope | None = None

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        if any(ends and ends[0] == ends[1] for ends in (self.range, self.control_range)):
            raise ValueError("a range needs two different ends")
        if self.vary != "delta" and (self.control_range or self.scope):
            raise ValueError('control_range and scope belong to vary = "delta"; remove them')
        if self.vary == "k1" and min(self.range) < 0:
            raise ValueError("k1 is a rate of decay and cannot be negative; start the range at 0")
        return self

    def faults(self, analyses: Sequence[Analysis]) -> list[str]:
        """Why this cannot be done on top of the analysis that it names."""
        base = next((analysis for analysis in analyses if analysis.id == self.analysis), None)
        if base is None:
            ids = listed(analysis.id for analysis in analyses)
            return [f'no analysis has the id "{self.analysis}"; the ids are {ids}']
        if not base.can_vary:
            return [
                f'"{base.id}" imputes nothing that could be varied; name an imputation analysis'
            ]
        faults = []
        if not base.has_variance:
            faults.append(f'"{base.id}" has no variance, so no test can tip; give it one')
        if self.vary not in base.can_vary:
            faults.append(f'the {base.method} method has no causal model; use vary = "delta"')
        if self.parameter == "risk-difference" and not base.setting("responder"):
            faults.append(f'"{base.id}" defines no responder; add one, with random imputations')
        return faults
