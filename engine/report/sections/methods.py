"""The methods, written from the plan so that the analyses can be repeated."""

from math import inf, isfinite

from readout.engine.errors import listed
from readout.engine.imputation.strategies import STRATEGIES
from readout.engine.mmrm.covariance import NAMES
from readout.engine.mmrm.posterior import CHAINS
from readout.engine.plan.analyses import (
    Analysis,
    Bootstrapping,
    ImputationAnalysis,
    ModelImputationAnalysis,
    RandomImputationAnalysis,
    RobustAnalysis,
)
from readout.engine.report import naming
from readout.engine.report.displays import Block, Bullets, Reference, Section, Table, row, say, stub
from readout.engine.report.formatting import percent, plain, sentence_case
from readout.engine.report.sections.method_texts import METHODS, REFERENCES, STRATEGY_TEXTS
from readout.engine.report.writer import Writer


def methods(w: Writer) -> Section:
    """The methods that the plan uses, then each analysis's own settings, then the references."""
    used = _topics(w)
    paragraphs = [
        say(
            f"The primary visit is {w.when}. Confidence intervals are two-sided at "
            f"{percent(w.hypothesis.level)}, and tests are at the {w.test}, without adjustment "
            f"for multiplicity. {w.sign_note} "
            + f"Random numbers come from the seed {w.plan.study.seed}. "
            * (not w.results.monte_carlo.empty),
            Reference("analyses"),
            " specifies each analysis.",
            lead="General.",
        ),
        *(say(text, lead=f"{lead}.") for key, (lead, text) in METHODS.items() if key in used),
    ]
    strategies = {
        name for result in w.results.analyses.values() for name in result.specification.strategies
    }
    definitions = tuple(
        f"{sentence_case(STRATEGIES[name].name)}{f' ({short})' * short.isupper()}: "
        f"{STRATEGY_TEXTS[name]}"
        for name in STRATEGIES
        if name in strategies
        for short in [naming.abbreviation(name)]
    )
    marks, notes = w.notes(w.plan.analysis)
    rows = tuple(
        row(a.id, sentence_case(w.plan.role_of(a)), _specification(w, a, marks[a.id]), opens=True)
        for a in w.plan.analysis
    )
    prose = " ".join(str(part) for paragraph in paragraphs for part in paragraph.parts) + " ".join(
        definitions
    )
    cited = tuple(entry for citation, entry in REFERENCES.items() if citation in prose)
    blocks: list[Block] = [*paragraphs]
    if definitions:
        blocks.append(Bullets(definitions, lead="Assumptions from the event on"))
    blocks.append(
        Table(
            "analyses",
            "Specification of each analysis",
            (stub("Id"), stub("Role"), stub("Specification")),
            rows,
            (*notes[:-2], *_fall_backs(w), notes[-1]),
        )
    )
    return Section("methods", "Methods", (*blocks, Bullets(cited, lead="References")))


def _topics(w: Writer) -> set[str]:
    used = {"diagnostics", *["tipping"] * bool(w.plan.tipping)}
    for analysis in w.plan.analysis:
        used |= {analysis.method, f"{analysis.method}:{analysis.variance}"}
        if isinstance(analysis, ModelImputationAnalysis):
            used.add("imputation")
        if analysis.variance == "rubin" and analysis.method == "multiple-imputation":
            used.add(f"draws:{analysis.draws}")
        if isinstance(analysis, RandomImputationAnalysis) and (
            analysis.responder or analysis.quantiles or analysis.cdf
        ):
            used.add("estimands")
    return used | ({"monte-carlo"} if not w.results.monte_carlo.empty else set())


def _fall_backs(w: Writer) -> list[str]:
    users: dict[tuple[str, ...], list[str]] = {}
    for analysis in w.plan.analysis:
        users.setdefault(w.plan.model_of(analysis).covariance, []).append(analysis.id)
    return [
        f"Covariance structures{f' of {listed(ids, most=999)}' * (len(users) > 1)}, in the order "
        f"in which they are tried: {', '.join(NAMES[name] for name in structures)}."
        for structures, ids in users.items()
        if len(structures) > 1
    ]


def _specification(w: Writer, analysis: Analysis, mark: str) -> str:
    result = w.results.analyses[analysis.id]
    parts = [analysis.title] if analysis.title else []
    parts += [
        f"{naming.assumption_name(analysis)}: {naming.method_name(analysis)}{mark}",
        sentence_case(naming.effort_note(analysis)),
    ]
    if discard := w.plan.discard_of(analysis):
        which = "any event" if discard is True else f"an event for {listed(discard, most=99)}"
        parts.append(f"Values observed after {which} are discarded")
    if isinstance(analysis, Bootstrapping) and analysis.strata:
        parts.append(f"Resampling within arm and {listed(analysis.strata, most=99)}")
    if "failed_replicates" in result.findings.facts:
        share = percent(getattr(analysis, "failure_share", 0))
        parts.append(
            f"Failed replicates replaced: {result.findings.facts['failed_replicates']:.0f} (at "
            f"most {share} allowed)"
        )
    if isinstance(analysis, ImputationAnalysis):
        parts += _assumptions(w, analysis, result.specification.strategies)
    if analysis.method == "multiple-imputation" and "thin" in result.findings.facts:
        parts.append(
            f"{CHAINS} chains, {analysis.warmup} warm-up iterations, one draw in "
            f"{result.findings.facts['thin']:.0f} kept"
        )
    if analysis.method == "distributional" and analysis.variance != "sandwich":
        parts.append(f"{'Exp(1)' if analysis.weights == 'exponential' else 'Poisson(1)'} weights")
    if isinstance(analysis, RobustAnalysis):
        parts += _robust(w, analysis, result.findings.facts)
    return ". ".join(parts) + "."


def _assumptions(w: Writer, analysis: ImputationAnalysis, strategies: tuple[str, ...]) -> list[str]:
    parts = []
    if analysis.strategy == "events":
        parts.append(
            "Each subject's own strategy "
            f"({', '.join(map(naming.abbreviation, strategies)) or 'no events'})"
        )
    if isinstance(analysis, ModelImputationAnalysis):
        if "causal" in strategies:
            parts.append(
                f"With k0 = {naming.by_reason(analysis.k0)} and k1 = "
                f"{naming.by_reason(analysis.k1)}"
            )
        if analysis.times:
            parts.append(f"The visits are at times {', '.join(map(plain, analysis.times))}")
        if analysis.regression_from == "active":
            parts.append("The regression on earlier values is that of the subject's own arm")
    if not analysis.fit_after_event:
        parts.append("Values observed after an event are left out of the fit under MAR too")
    if analysis.delta:
        parts.append(
            naming.delta_in_words(analysis.delta, [w.arm_in_text(arm) for arm in w.active])
        )
    if isinstance(analysis, RandomImputationAnalysis):
        if analysis.round:
            parts.append(f"Imputed values are rounded to multiples of {plain(analysis.round)}")
        low, high = analysis.bounds or (-inf, inf)
        for bound, side in ((low, "below"), (high, "above")):
            if isfinite(bound):
                parts.append(f"An imputed value {side} {plain(bound)} is set to {plain(bound)}")
        if analysis.responder:
            parts.append(f"A responder has {naming.responder_in_words(analysis.responder)}")
        if analysis.quantiles:
            parts.append(f"Quantiles at {', '.join(map(plain, sorted(analysis.quantiles)))}")
    return parts


def _robust(w: Writer, analysis: RobustAnalysis, facts: dict[str, float]) -> list[str]:
    parts = []
    if analysis.leverage == "cv":
        chosen = ", ".join(plain(value) for key, value in facts.items() if key.startswith("tuning"))
        parts.append(
            f"Leverage ν by five-fold cross-validation with fixed folds, in visit order: "
            f"{chosen or 'none needed'}"
        )
    elif analysis.leverage:
        parts.append(f"Leverage ν = {plain(analysis.leverage)}")
    if "epsilon" in (analysis.loss, analysis.analysis_loss):
        parts.append(f"The insensitive zone is {plain(analysis.epsilon)} scales each way")
    if analysis.analysis_loss in ("huber", "epsilon"):
        parts.append(
            f"The analysis model's scale at {w.when} is "
            f"{w.number(facts[f'scale at {w.results.visit}'])}"
        )
    if analysis.gaps:
        parts.append(
            "Values after a gap are dropped and imputed"
            if analysis.gaps == "cut"
            else "Gaps are filled with their MAR conditional means, which the variance takes as "
            "known"
        )
    return parts
