"""The list of steps that a plan calls for. ``analyse`` and the flow walk the same list."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from readout.engine.cautions import analysis_cautions, gathered_warnings
from readout.engine.data.sources import data_paths, read_sources, validation_step
from readout.engine.data.table import position
from readout.engine.data.trial import Trial
from readout.engine.diagnostics.normality import Diagnostics
from readout.engine.diagnostics.preparation import diagnostics_step
from readout.engine.errors import AnalysisError, Problems
from readout.engine.methods.imputing import PreparedImputation
from readout.engine.methods.table import METHODS
from readout.engine.methods.workbench import Prepared, Workbench
from readout.engine.plan.messages import suggestion
from readout.engine.plan.plan import Plan
from readout.engine.results import AnalysisResult, Results
from readout.engine.simulation.own_trial import own_trial_studies, simulation_model
from readout.engine.simulation.study import simulate
from readout.engine.steps import Executor, InMemory, Step
from readout.engine.tipping.preparation import prepare_tipping
from readout.engine.tipping.search import TippingGrid


@dataclass(frozen=True)
class Programme:
    """Every analysis, checked against the data and ready to run; ``visit`` is the primary one."""

    plan: Plan
    trial: Trial
    visit: int
    analyses: dict[str, Prepared]
    tipping: dict[str, Step[tuple[TippingGrid, ...]]]

    @cached_property
    def diagnostics(self) -> Step[Diagnostics]:
        """The normality checks."""
        return diagnostics_step(self.plan, self.trial, self.analyses[self.plan.primary.id].outcome)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those that are known before any model is fitted, with its first covariance structure."""
        by_analysis = {}
        for analysis in self.plan.analysis:
            specification = self.analyses[analysis.id].specification
            structure = self.plan.model_of(analysis).covariance[0] if specification.terms else None
            by_analysis[analysis.id] = [
                *specification.warnings,
                *analysis_cautions(self.plan, self.trial, analysis, specification, structure),
            ]
        return gathered_warnings(self.plan, self.trial, self.visit, by_analysis)

    def carry_out(self, execute: Executor) -> Results:
        """Run every analysis. One that fails does not stop the others, but the whole fails."""
        execute.expect(
            [*(prepared.step for prepared in self.analyses.values()), *self.tipping.values()]
        )
        failures: dict[str, str] = {}
        analyses, grids = {}, {}
        for name, prepared in self.analyses.items():
            try:
                analyses[name] = AnalysisResult(
                    prepared.specification, prepared.outcome, execute(prepared.step)
                )
            except AnalysisError as error:
                failures[name] = str(error)
        for tipping in self.plan.tipping:
            try:
                if tipping.analysis in analyses:
                    grids[tipping.id] = execute(self.tipping[tipping.id])
            except AnalysisError as error:
                failures[tipping.id] = str(error)
        if failures:
            raise AnalysisError(
                "\n".join(f'Analysis "{name}" failed. {why}' for name, why in failures.items())
            )
        results = Results(self.plan, self.trial, self.visit, analyses, grids)
        if self.plan.simulation is None:
            return results
        studies = own_trial_studies(self.plan, self.trial, execute)
        return replace(
            results,
            simulation=simulate(
                studies, self.plan.simulation.trials, self.plan.study.seed, execute
            ),
        )


def read_and_draw_up(plan: Plan, frame: pd.DataFrame | None) -> Programme:
    """The programme on the plan's files; a ``frame`` takes the place of the outcome data."""
    paths = {
        kind: path for kind, path in data_paths(plan).items() if kind != "data" or frame is None
    }
    return draw_up(plan, InMemory()(validation_step(plan, read_sources(paths), frame)))


def draw_up(plan: Plan, trial: Trial) -> Programme:
    """The programme; an InputError lists every analysis that the data cannot support."""
    bench = Workbench(plan, trial)
    problems = Problems()
    if not bench.visit_is_known:
        hint = suggestion(plan.study.visit or "", trial.visits, "visits")
        problems.add(f'[study] visit: "{plan.study.visit}" is not an analysed visit. {hint}')
    labelled = (
        ("arm", plan.report.arm_labels, trial.arms),
        ("visit", plan.report.visit_labels, trial.visits),
    )
    for kind, labels, names in labelled:
        for name in (name for name in labels if position(name, names) is None):
            problems.add(
                f'[report] {kind}_labels: there is no {kind} "{name}". '
                f"{suggestion(name, names, kind + 's')}"
            )
    analyses, tipping = {}, {}
    for analysis in plan.analysis:
        with problems.gathering(f'[[analysis]] "{analysis.id}": '):
            analyses[analysis.id] = METHODS[analysis.method](bench, analysis)
    for table in plan.tipping:
        if isinstance(base := analyses.get(table.analysis), PreparedImputation):
            with problems.gathering(f'[[tipping]] "{table.id}": '):
                tipping[table.id] = prepare_tipping(bench, table, base)
    if plan.simulation:
        with problems.gathering("[simulation]: "):
            simulation_model(bench)
    problems.stop_if_any()
    return Programme(plan, trial, bench.visit, analyses, tipping)
