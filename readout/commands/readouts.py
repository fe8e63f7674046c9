"""``init``, ``check``, ``run``, ``demo`` and ``serve``."""

import sys
from math import isfinite
from pathlib import Path

import numpy as np

from readout import api
from readout.commands import terminal
from readout.commands.terminal import say
from readout.engine.audit.private_files import home_folder, private_folder, write_whole
from readout.engine.audit.request import parse_formats, study_folder
from readout.engine.audit.run import Run
from readout.engine.data.disposition import count_disposition
from readout.engine.data.draft import draft_plan
from readout.engine.data.scale import WORDS
from readout.engine.errors import AnalysisError, InputError, Problems, counted
from readout.engine.plan.toml_file import load_plan
from readout.engine.programme import Programme
from readout.engine.report import conclusions
from readout.engine.report.sections.data import describe_covariate
from readout.engine.report.sections.tipping_words import tipping_in_brief
from readout.engine.report.writer import Writer
from readout.engine.simulation.demo import demo_files
from readout.flows.launch import launcher
from readout.flows.serve import check_schedule, serve_plans


def write_demo() -> Path:
    """Put the demo's files in Readout's home, and give the plan's path."""
    folder = home_folder("demo")
    for name, content in demo_files().items():
        write_whole(private_folder((folder / name).parent) / Path(name).name, content)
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
        with problems.gathering(f"{path}: " * (len(plans) > 1)):
            _show_counts(api.check(path)[1])
    problems.stop_if_any()


def run(
    plans: list[Path],
    out: Path | None,
    formats: str,
    cache: bool,
    reason: str | None,
    server: str | None,
    dask: str | None,
) -> None:
    """Check all plans first. Several plans go to folders within ``out`` that have their names."""
    chosen, several = parse_formats(formats), len(plans) > 1
    folders = {
        path.absolute(): out and (out / path.stem if several else out).resolve() for path in plans
    }
    if out and len(set(folders.values())) < len(plans):
        raise InputError(
            "Two plans have the same file name, and would share a folder in --out. Rename one."
        )
    runs, failures = [], []
    with terminal.launch_from_terminal(reason, server, dask) as launch:
        problems = Problems()
        for path, folder in folders.items():
            with problems.gathering(f"{path.name}: " * several):
                api.preflight(path, folder, chosen, launch.occasion)
        problems.stop_if_any()
        with launcher(launch) as flows:
            for path, folder in folders.items():
                try:
                    runs.append(api.start_readout(flows, path, folder, chosen, cache))
                except AnalysisError as error:
                    failures.append(f"{path.name}: " * several + str(error))
    for finished in runs:
        show_run(finished)
    if failures:
        raise AnalysisError(
            "\n".join(
                [
                    *failures,
                    "No report was written for a plan that failed. The analyses that succeeded "
                    "are in the cache.",
                ]
            )
        )


def serve(
    plans: list[Path],
    cron: str,
    timezone: str,
    out: Path,
    formats: str,
    settle: float,
    server: str | None,
    port: int,
) -> None:
    """The plans must be sound; their data need not have arrived."""
    chosen = parse_formats(formats)
    check_schedule(cron, timezone)
    api.check_destination(None, chosen)
    folders = {path.absolute(): study_folder(out, load_plan(path).study.id) for path in plans}
    serve_plans(folders, cron, timezone, chosen, settle, server, port, terminal.Printer())


def show_run(run: Run) -> None:
    """The main results, the warnings, and where the files are."""
    w = Writer(run.results)
    for arm in w.active:
        say(f"\n{w.plan.study.id}: {w.outcome} at {w.when}, {w.contrast(arm)}", "bold")
        rows = []
        for analysis in w.plan.analysis:
            found = w.find(analysis, "difference", arm)
            limits = (
                f"({w.text(found, 'lower')}, {w.text(found, 'upper')})"
                if isfinite(found.lower)
                else ""
            )
            rows.append(
                [
                    analysis.id,
                    w.name(analysis),
                    w.text(found, "estimate"),
                    w.text(found, "se"),
                    limits,
                    w.text(found, "p"),
                ]
            )
        terminal.show_table(
            [
                "Id",
                "Analysis",
                "Estimate",
                "SE",
                w.interval.replace(" ", "\N{NO-BREAK SPACE}"),
                "p",
            ],
            rows,
            2,
        )
        say(f"\n{conclusions.primary_result(w, arm)} {conclusions.agreement(w, arm)}".rstrip())
    if w.plan.tipping:
        say(tipping_in_brief(w))
    terminal.say_all("Warnings", run.manifest.warnings, "bold yellow")
    tasks = run.manifest.tasks
    say(f"\n{counted(len(tasks), 'task')}, {sum(task.cached for task in tasks)} from the cache.")
    say(f"Run:    {run.folder}")
    for name in ("report.html", "report.pdf"):
        if name in run.manifest.outputs:
            say(f"Report: {run.folder / name}")


def _show_counts(programme: Programme) -> None:
    plan, trial = programme.plan, programme.trial
    counts = count_disposition(trial)
    say(
        f"{plan.study.id}: observed values of {trial.columns.outcome}, {WORDS[trial.scale]} "
        "(missing in brackets)",
        "bold",
    )
    terminal.show_table(
        ["Visit", *(f"{arm} (N={n})" for arm, n in zip(trial.arms, counts.subjects, strict=True))],
        (
            [
                visit + " (primary)" * (j == programme.visit),
                *(
                    f"{seen} ({n - seen})"
                    for seen, n in zip(counts.observed[j], counts.subjects, strict=True)
                ),
            ]
            for j, visit in enumerate(trial.visits)
        ),
    )
    outcome = programme.analyses[plan.primary.id].outcome
    if discarded := int((trial.observed & np.isnan(outcome))[:, programme.visit].sum()):
        say(
            f"The primary analysis discards {counted(discarded, 'observed value')} at "
            f"{trial.visits[programme.visit]}."
        )
    covariates = [describe_covariate(trial, name) for name in trial.covariates]
    terminal.say_all("Covariates", covariates)
    terminal.say_all(
        "Rows", (f"{count.file}: {count.fate}: {count.rows:,}" for count in trial.row_counts)
    )
    terminal.say_all("Notes", trial.notes)
    terminal.say_all("Warnings", programme.warnings, "bold yellow")
    total = len(plan.analysis) + len(plan.tipping)
    say(
        f"\nThe plan and the data are valid. The control is {trial.arms[0]}; {total} "
        f"analys{'i' if total == 1 else 'e'}s would run."
    )
