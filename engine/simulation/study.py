"""Run a plan's analyses on many simulated trials, in chunks that can be cached and spread."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.data.trial import Trial
from readout.engine.errors import ReadoutError
from readout.engine.estimates import Quantity
from readout.engine.methods.context import AnalysisContext, prepare_analysis
from readout.engine.plan.analyses import Analysis, ConditionalMeanAnalysis
from readout.engine.plan.plan import Plan
from readout.engine.random_streams import stream
from readout.engine.simulation.performance import Performance, Target, summarise
from readout.engine.steps import Executor, InMemory, Step

# A longer study reuses the chunks of a shorter one, so the size is fixed.
CHUNK = 50
_LARGE_TRIALS = 20
_LARGE_SUBJECTS = 40_000


class Generator(Protocol):
    """A dataclass that draws trials."""

    def trial(self, rng: np.random.Generator, times: int = 1) -> Trial:
        """A trial with ``times`` the design's number of subjects."""
        ...


@dataclass(frozen=True)
class Study:
    """A design with its analyses.

    ``null`` says whether the null hypothesis holds, and is None if it does for some arms only.
    ``truths`` gives the true values that are known, by analysis and parameter. Any other mean
    difference is judged against the value that its assumptions give in very large trials, drawn
    from ``clean`` if outliers are to be left out of those.
    """

    name: str
    description: str
    generator: Generator
    plan: Plan
    null: bool | None
    truths: dict[tuple[str, str], float] = field(default_factory=dict)
    layout: str = "rows"
    clean: Generator | None = None


def simulate(
    studies: Sequence[Study], trials: int, seed: int, execute: Executor
) -> tuple[Performance, ...]:
    """Each study's operating characteristics. The numbers do not depend on how chunks are run."""
    work = []
    for study in studies:
        example = study.generator.trial(stream(seed, "example"))
        targets = _targets(study.plan, example)
        chunks = [
            Step(
                f"{study.name}: trials {start + 1} to {stop} of {trials}",
                run_trials,
                generator=study.generator,
                plan=study.plan,
                targets=targets,
                seed=seed,
                numbers=(start, stop),
            )
            for start in range(0, trials, CHUNK)
            for stop in [min(start + CHUNK, trials)]
        ]
        unknown = tuple(
            t for t in targets if (t.analysis, t.quantity.parameter) not in study.truths
        )
        limits = Step(
            f"{study.name}: true values",
            _large_sample_values,
            generator=study.clean or study.generator,
            plan=study.plan,
            targets=unknown,
            seed=seed,
            times=-(-_LARGE_SUBJECTS // len(example.subjects)),
        )
        work.append((study, targets, unknown, limits, chunks))
    execute.expect(step for *_, limits, chunks in work for step in (limits, *chunks))
    found = []
    for study, targets, unknown, limits, chunks in work:
        computed = dict(zip(unknown, execute(limits).tolist(), strict=True))
        truths = np.array(
            [
                computed.get(t) or [study.truths[t.analysis, t.quantity.parameter], 0.0]
                for t in targets
            ]
        )
        rows = summarise(targets, np.concatenate([execute(chunk) for chunk in chunks]), truths)
        found.append(
            Performance(
                study.name,
                study.description,
                study.layout,
                study.null,
                trials,
                seed,
                study.plan,
                rows,
            )
        )
    return tuple(found)


def run_trials(
    generator: Generator,
    plan: Plan,
    targets: tuple[Target, ...],
    seed: int,
    numbers: tuple[int, int],
    times: int = 1,
) -> Floats:
    """(trials, targets, 5): estimate, SE, limits and rejection; NaN where it failed."""
    found = np.full((numbers[1] - numbers[0], len(targets), 5), np.nan)
    for row, number in zip(found, range(*numbers), strict=True):
        rng = stream(seed, "trial", times, number)
        trial = generator.trial(rng, times)
        study = plan.study.model_copy(update={"seed": int(rng.integers(2**62))})
        context, execute = (
            AnalysisContext(plan.model_copy(update={"study": study}), trial, check_mixing=False),
            InMemory(),
        )
        for analysis in plan.analysis:
            try:
                findings = execute(prepare_analysis(context, analysis).findings)
            except ReadoutError:
                continue
            for index, target in enumerate(targets):
                if target.analysis == analysis.id and (e := findings.find(**vars(target.quantity))):
                    row[index] = (
                        e.estimate,
                        e.se,
                        e.lower,
                        e.upper,
                        np.nan if np.isnan(e.p) else e.p < context.hypothesis.alpha,
                    )
    return found


def _targets(plan: Plan, trial: Trial) -> tuple[Target, ...]:
    visit = trial.visits[AnalysisContext(plan, trial).visit]
    targets = []
    for analysis in plan.analysis:
        kinds: list[tuple[str, float | None]] = [("difference", None)]
        if analysis.setting("responder"):
            kinds.append(("risk-difference", None))
        kinds += [("quantile-difference", q) for q in analysis.setting("quantiles", ())]
        targets += [
            Target(analysis.id, Quantity(kind, arm, visit, at))
            for kind, at in kinds
            for arm in trial.arms[1:]
        ]
    return tuple(targets)


def _large_sample_values(
    generator: Generator, plan: Plan, targets: tuple[Target, ...], seed: int, times: int
) -> Floats:
    """(targets, 2): the mean over very large trials, and its standard error."""
    if not targets:
        return np.empty((0, 2))
    wanted = {target.analysis for target in targets}
    limits = plan.model_copy(
        update={"analysis": tuple(_limit(a) for a in plan.analysis if a.id in wanted)}
    )
    estimates = run_trials(generator, limits, targets, seed, (0, _LARGE_TRIALS), times)[:, :, 0]
    return np.column_stack(
        [estimates.mean(axis=0), estimates.std(axis=0, ddof=1) / np.sqrt(_LARGE_TRIALS)]
    )


def _limit(analysis: Analysis) -> Analysis:
    """Every imputation method aims at the mean difference that conditional means give."""
    if not analysis.assumptions:
        return analysis.model_copy(update={"variance": "satterthwaite"})
    return ConditionalMeanAnalysis.model_construct(
        id=analysis.id,
        method="conditional-mean",
        variance="none",
        model=analysis.model,
        discard=analysis.discard,
        **analysis.assumptions,
    )
