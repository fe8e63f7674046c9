"""The ``[report]`` table."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from readout.engine.plan.section import AnyCase, Count, Label, Name, Section


class Display(Section):
    """A sponsor's own number or title for a table or figure."""

    number: Name | None = None
    title: Name | None = None


class Report(Section):
    """How the report looks. No key here changes a result."""

    page_size: Annotated[Literal["letter", "a4"], AnyCase] = "letter"
    decimals: Annotated[Count, Field(ge=0, le=8)] | None = None
    p_decimals: Annotated[Count, Field(ge=2, le=6)] = 3
    outcome: Name | None = None
    analysis_set: Name | None = None
    arm_labels: dict[Label, Name] = {}
    visit_labels: dict[Label, Name] = {}
    variable_labels: dict[Name, Name] = {}
    characteristics: tuple[Name, ...] | None = None
    number_prefix: str = ""
    displays: dict[Name, Display] = {}
    templates: Path | None = None
