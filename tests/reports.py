"""Make reports without Prefect."""

from readout.engine.audit.request import Occasion, read_inputs
from readout.engine.audit.run import conduct
from readout.engine.diagnostics.preparation import diagnostics_step
from readout.engine.report.compose import compose
from readout.engine.report.displays import Paragraph
from readout.engine.steps import InMemory


class Unrecorded(InMemory):
    def records(self):
        return []


def composed(results):
    diagnostics = InMemory()(diagnostics_step(results.plan, results.trial, results.trial.outcome))
    return compose(results, diagnostics, "data.csv", raster=False)


def prose(document):
    return " ".join(
        str(part)
        for section in document.sections
        for block in section.blocks
        if isinstance(block, Paragraph)
        for part in block.parts
    )


def run_folder(plan, formats=("html", "pdf", "rtf")):
    return conduct(
        read_inputs(plan), plan.parent / "run", True, formats, Occasion("test"), Unrecorded()
    ).folder
