"""The ``[data]`` and ``[events]`` tables."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from readout.engine.plan.analyses import Discard, Strategy, strategy_name
from readout.engine.plan.section import AnyCase, Label, Name, OneOrMore, Section

Where = dict[Name, Annotated[tuple[Label, ...], OneOrMore, Field(min_length=1)]]


class Data(Section):
    """Where the outcome data are, and what their columns mean."""

    path: Path | None = None
    subjects: Path | None = None
    sheet: Name | None = None
    encoding: Name | None = None
    where: Where = {}
    subject: Name = "USUBJID"
    arm: Name | None = None
    visit: Name = "AVISIT"
    visit_order: Name | None = None
    visits: Annotated[tuple[Label, ...], Field(min_length=1)] | None = None
    wide: dict[Label, Name] = {}
    outcome: Name = "CHG"
    outcome_is: Annotated[Literal["change", "value"], AnyCase] = "change"
    value: Name | None = None
    baseline: Name | None = None
    factors: Annotated[tuple[Name, ...], OneOrMore] = ()
    missing_covariates: Annotated[Literal["error", "exclude", "mean"], AnyCase] = "error"
    control: Label
    better: Annotated[Literal["lower", "higher"], AnyCase] | None = None

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(
                'this is no known encoding; try "utf-8", "cp1252" or "shift_jis"'
            ) from None
        return encoding


class Events(Section):
    """The intercurrent events, at most one for each subject; by default in the subjects file."""

    path: Path | None = None
    sheet: Name | None = None
    where: Where = {}
    visit: Name | None = None
    date: Name | None = None
    visit_date: Name = "ADT"
    strategy: Name | None = None
    reason: Name | None = None
    by_reason: dict[Label, Annotated[Strategy, BeforeValidator(strategy_name)]] = {}
    no_event: Annotated[tuple[Label, ...], OneOrMore] = ()
    discard: Discard = False

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.by_reason or self.no_event) and self.reason is None:
            raise ValueError(
                'by_reason and no_event need the column of reasons; add reason = "<column>"'
            )
        if self.visit and self.date:
            raise ValueError("an event is placed by visit or by date; give one of them")
        return self
