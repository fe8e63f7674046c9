"""Make reports without Prefect."""

from readout.engine.audit.request import Occasion, read_inputs
from readout.engine.audit.run import conduct
from readout.engine.audit.store import Store
from readout.engine.diagnostics.preparation import diagnostics_step
from readout.engine.report.compose import compose
from readout.engine.report.displays import Paragraph
from readout.engine.steps import InMemory
from readout.tasks.keys import Keys


class Unrecorded(InMemory):
    def records(self):
        return []


class Cached(Unrecorded):
    """Uses the keys and the store as the flow's tasks do."""

    def __init__(self, folder, seed):
        self.store, self.keys = Store(folder), Keys(seed)

    def __call__(self, step, /):
        key = self.keys.of(step)
        if not self.store.holds(key):
            earlier = {name: self(value) for name, value in step.upstream.items()}
            self.store.put(key, step.compute(step.arguments | earlier))
        return self.store.get(key)


def composed(results):
    diagnostics = InMemory()(diagnostics_step(results.plan, results.trial, results.trial.outcome))
    return compose(results, diagnostics, "data.csv", raster=False)


def prose(document):
    return " ".join(section_text(document, section.key) for section in document.sections)


def section_text(document, key):
    (section,) = (section for section in document.sections if section.key == key)
    paragraphs = (block for block in section.blocks if isinstance(block, Paragraph))
    return " ".join(str(part) for paragraph in paragraphs for part in paragraph.parts)


def table_of(document, key):
    return next(display for display in document.displays() if display.key == key)


def run_folder(plan, formats=("html", "pdf", "rtf"), out=None, cache=None):
    inputs = read_inputs(plan)
    execute = Cached(cache, inputs.plan.study.seed) if cache else Unrecorded()
    return conduct(
        inputs, out or plan.parent / "run", True, formats, Occasion("test"), execute
    ).folder
