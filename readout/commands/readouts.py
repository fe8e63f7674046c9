"""``init``, ``check``, ``run``, ``demo`` and ``serve``."""

import sys
from math import isfinite
from pathlib import Path

from readout.commands import terminal
from readout.commands.options import Options
from readout.commands.terminal import say
from readout.engine import stages
from readout.engine.audit.files import home_folder, make_folder, write_whole
from readout.engine.audit.record import Run
from readout.engine.audit.request import OUTPUTS, Request, parse_formats, study_folder
from readout.engine.data.disposition import count_by_arm, count_disposition
from readout.engine.data.draft import draft_plan
from readout.engine.data.scale import WORDS
from readout.engine.errors import AnalysisError, InputError, Problems, counted
from readout.engine.estimates import Estimate
from readout.engine.plan.analyses import Analysis
from readout.engine.plan.toml_file import load_plan
from readout.engine.preflight import check_destination, checked_inputs_or_all_faults
from readout.engine.preparation import PreparedPlan
from readout.engine.report import conclusions
from readout.engine.report.context import ReportContext
from readout.engine.report.sections.data import describe_covariate
from readout.engine.report.sections.subgroups import subgroups_in_brief
from readout.engine.report.sections.tipping_words import tipping_in_brief
from readout.engine.simulation.demo import demo_files
from readout.engine.steps import InMemory
from readout.flows.hosting.launch import Hosting, hosted, preflight
from readout.flows.hosting.serve import Schedule, check_schedule, serve_plans


def write_demo() -> Path:
    """Put the demo's files in Readout's home, and give the plan's path."""
    folder = home_folder("demo")
    for name, content in demo_files().items():
        write_whole(make_folder((folder / name).parent) / Path(name).name, content)
    say("The demo trial is simulated; it has no real patients.")
    return folder / "plan.toml"


def init(data: Path, subjects: Path | None, out: Path) -> None:
    """Save the draft and print it, even if it does not run yet."""
    if out.exists() and (out.is_dir() or out.stat().st_size):
        raise InputError(
            f"{out} exists, and a plan is never overwritten. Name a new file with --out."
        )
    text, problems = draft_plan(data, out, subjects)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    print(text, end="")
    if problems:
        raise InputError(
            *(f"The draft in {out} needs your help: {problem}" for problem in problems)
        )
    print(f"\nSaved as {out}. Check each GUESS, then: readout run {out}", file=sys.stderr)


def check(plans: list[Path]) -> None:
    """Show what each sound plan would analyse, then all problems of the others."""
    problems = Problems()
    for path in plans:
        with problems.gathering(f"{path}: " if len(plans) > 1 else ""):
            inputs = checked_inputs_or_all_faults(path)
            _show_counts(stages.validate_data(InMemory(), inputs.plan, inputs.sources))
    problems.stop_if_any()


def run(plans: list[Path], options: Options) -> None:
    """Check all plans first, then run each."""
    requests = _requests(plans, options)
    prefixes = {r.plan: f"{r.plan.name}: " if len(plans) > 1 else "" for r in requests}
    checked, runs, failures = [], [], []
    with terminal.showing_progress(options) as hosting:
        problems = Problems()
        for request in requests:
            with problems.gathering(prefixes[request.plan]):
                checked.append(preflight(request))
        problems.stop_if_any()
        with hosted(hosting) as host:
            for request, handover in checked:
                try:
                    runs.append(host.readout(request, handover))
                except AnalysisError as error:
                    failures.append(f"{prefixes[request.plan]}{error}")
    for finished in runs:
        show_run(finished)
    if failures:
        failures.append(
            "No report was written for a plan that failed. The analyses that succeeded are in the "
            "cache."
        )
        raise AnalysisError("\n".join(failures))


def _requests(plans: list[Path], options: Options) -> list[Request]:
    """Several plans go to folders within ``--out`` that have their names."""
    formats, invocation = parse_formats(options.formats), terminal.invocation(options.reason)
    folders: dict[Path, Path | None] = dict.fromkeys(path.absolute() for path in plans)
    if out := options.out:
        folders = {path: (out / path.stem if len(plans) > 1 else out).resolve() for path in folders}
        if len(set(folders.values())) < len(plans):
            raise InputError(
                "Two plans have the same file name, and would share a folder in --out. Rename one."
            )
    return [
        Request(path, invocation, formats, out=folder, cache=options.cache)
        for path, folder in folders.items()
    ]


def serve(
    plans: list[Path], options: Options, *, cron: str, timezone: str, settle: float, port: int
) -> None:
    """The plans must be sound; their data need not have arrived."""
    schedule = Schedule(cron, timezone, parse_formats(options.formats), settle)
    check_destination(None, schedule.formats)
    outputs = options.out or OUTPUTS
    folders = {path.absolute(): study_folder(outputs, load_plan(path).study.id) for path in plans}
    check_schedule(schedule)
    serve_plans(folders, schedule, Hosting(options.server, progress=terminal.Printer()), port)


def show_run(run: Run) -> None:
    """The main results, the warnings, and where the files are."""
    report = ReportContext(run.results)
    for arm in report.active:
        say(
            f"\n{report.plan.study.id}: {report.outcome} at {report.when}, "
            f"{report.arm_in_text(arm)} against {report.arm_in_text(0)}",
            "bold",
        )
        rows = []
        for analysis in report.with_arm(arm, report.plan.analysis):
            for name, found in _main_results(report, analysis, arm):
                limits = f"({report.text(found, 'lower')}, {report.text(found, 'upper')})"
                estimate, se, p = (report.text(found, key) for key in ("estimate", "se", "p"))
                rows.append(
                    [analysis.id, name, estimate, se, limits if isfinite(found.lower) else "", p]
                )
        terminal.show_table(
            [
                "Id",
                "Analysis",
                "Estimate",
                "SE",
                report.interval.replace(" ", "\N{NO-BREAK SPACE}"),
                "p",
            ],
            rows,
            2,
        )
        primary = conclusions.primary_result(report, arm)
        say(f"\n{primary} {conclusions.agreement(report, arm)}".rstrip())
    if subgroups := subgroups_in_brief(report):
        say(subgroups)
    if report.plan.tipping:
        say(tipping_in_brief(report))
    terminal.say_all("Warnings", run.manifest.warnings, "bold yellow")
    tasks = run.manifest.tasks
    say(f"\n{counted(len(tasks), 'task')}, {sum(task.cached for task in tasks)} from the cache.")
    say(f"Run:    {run.folder}")
    for name in ("report.html", "report.pdf"):
        if name in run.manifest.outputs:
            say(f"Report: {run.folder / name}")


def _main_results(
    report: ReportContext, analysis: Analysis, arm: int
) -> list[tuple[str, Estimate]]:
    """An analysis's comparison of means and of each responder, with their names."""
    found = []
    if analysis.gives_means:
        name = f"{report.name(analysis)}; ratio" if report.trial.is_log else report.name(analysis)
        found.append((name, report.find(analysis, report.difference, arm)))
    responder = analysis.setting("responder")
    for at, threshold in responder.thresholds.items() if responder else ():
        parameter = (
            "odds-ratio"
            if report.plan.parameter_of(analysis) == "odds-ratio"
            else "risk-difference"
        )
        what = conclusions.parameter_in_words(parameter)
        name = f"{report.responder_name(analysis)}; {what} at {threshold:g}"
        found.append((name, report.find(analysis, parameter, arm, at=at)))
    return found


def _donor_counts(prepared: PreparedPlan) -> list[str]:
    lines, shares = [], prepared.trial.weights_at(prepared.visit)
    for name, analysis in prepared.analyses.items():
        trial = analysis.trial
        for found in analysis.specification.donations:
            if found.visit >= 0 and shares[found.visit]:
                counts = zip(trial.arms, found.donors, found.recipients, strict=True)
                by_arm = "; ".join(f"{arm} {given} ({taking})" for arm, given, taking in counts)
                visit = f", {trial.visits[found.visit]}" if shares[found.visit] < 1 else ""
                lines.append(f"{name}, {found.strategy}{visit}: {by_arm}")
    return lines


def _show_counts(prepared: PreparedPlan) -> None:
    plan, trial = prepared.plan, prepared.trial
    counts = count_disposition(trial)
    say(
        f"{plan.study.id}: observed values of {trial.columns.outcome}, {WORDS[trial.scale]} "
        f"{'on the log scale ' if trial.is_log else ''}(missing in brackets)",
        "bold",
    )
    terminal.show_table(
        ["Visit", *(f"{arm} (N={n})" for arm, n in zip(trial.arms, counts.subjects, strict=True))],
        (
            [
                f"{visit} (primary)" if j == prepared.visit else visit,
                *(
                    f"{seen} ({n - seen})"
                    for seen, n in zip(
                        count_by_arm(trial, ~trial.any_at(~trial.observed, j)),
                        counts.subjects,
                        strict=True,
                    )
                ),
            ]
            for j, visit in enumerate(trial.timepoints)
        ),
    )
    primary = prepared.analyses[plan.primary.id]
    for fate, cells in primary.handling.counts(primary.trial).items():
        if count := int(cells[:, trial.weights_at(prepared.visit) > 0].sum()):
            verb, noun = (
                ("discards", "observed value") if fate == "discarded" else ("replaces", "value")
            )
            say(
                f"The primary analysis {verb} {counted(count, noun)} at "
                f"{trial.timepoints[prepared.visit]}."
            )
    sets = (
        f"{name}: {counted(len(analysis.trial.subjects), 'subject')}"
        for name, analysis in prepared.analyses.items()
        if plan.analysis_named(name).where
    )
    terminal.say_all("Analysis sets", sets)
    terminal.say_all("Donors (recipients) at the primary visit", _donor_counts(prepared))
    covariates = [describe_covariate(trial, name) for name in trial.covariates]
    terminal.say_all("Covariates", covariates)
    terminal.say_all(
        "Rows", (f"{count.file}: {count.fate}: {count.rows:,}" for count in trial.row_counts)
    )
    terminal.say_all("Notes", trial.notes)
    terminal.say_all("Warnings", prepared.warnings, "bold yellow")
    total = len(plan.analysis) + len(plan.tipping)
    say(
        f"\nThe plan and the data are valid. The control is {trial.arms[0]}; {total} "
        f"analys{'i' if total == 1 else 'e'}s would run."
    )
