"""The checks that need no flow, so that faulty input is refused at once."""

from pathlib import Path

import pandas as pd

from readout.engine.audit.files import check_vacant
from readout.engine.audit.inputs import Inputs, read_inputs
from readout.engine.errors import InputError
from readout.engine.plan.toml_file import PlanError
from readout.engine.report.html import check_templates
from readout.engine.report.pdf import require_pango
from readout.engine.stages import read_and_validate


def check_destination(out: Path | None, formats: tuple[str, ...]) -> None:
    """Refuse, before any computing, a folder that is taken or a PDF that cannot be made."""
    if out:
        check_vacant(out)
    if "pdf" in formats:
        require_pango()


def checked_inputs(path: Path) -> Inputs:
    """The plan at ``path`` and its files. A fault here names no subject."""
    inputs = read_inputs(path)
    check_templates(inputs.templates)
    return inputs


def checked_inputs_or_all_faults(path: Path) -> Inputs:
    """As ``checked_inputs``, but a faulty plan is also tried against its data."""
    try:
        return checked_inputs(path)
    except PlanError as error:
        raise with_data_faults(error) from None


def with_data_faults(error: PlanError, data: pd.DataFrame | None = None) -> InputError:
    """The plan's faults, and those that its sound part finds in the data."""
    try:
        if error.sound_part:
            read_and_validate(error.sound_part, data)
    except InputError as more:
        return InputError(*error.problems, *more.problems)
    return InputError(*error.problems)
