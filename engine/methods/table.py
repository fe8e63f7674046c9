"""The methods, by their name in the plan. A new method is one module and one entry here."""

from collections.abc import Callable
from typing import Any

from readout.engine.methods import (
    conditional_mean,
    distributional,
    mmrm,
    multiple_imputation,
    robust,
)
from readout.engine.methods.workbench import Prepared, Workbench

METHODS: dict[str, Callable[[Workbench, Any], Prepared]] = {
    "mmrm": mmrm.prepare,
    "conditional-mean": conditional_mean.prepare,
    "multiple-imputation": multiple_imputation.prepare,
    "distributional": distributional.prepare,
    "robust": robust.prepare,
}
