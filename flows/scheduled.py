"""The flow that a schedule starts: a readout, if the inputs are new and have stopped changing."""

import time
from pathlib import Path

from prefect import flow
from prefect.artifacts import create_markdown_artifact

from readout.engine.audit.log import Log
from readout.engine.audit.request import Occasion, input_paths, read_inputs
from readout.engine.audit.run import logged_attempt
from readout.engine.errors import InputError, counted
from readout.engine.plan.toml_file import load_plan
from readout.flows.launch import Launch
from readout.flows.readout import run_inputs
from readout.tasks.cached import discreetly


@flow(name="scheduled-readout", persist_result=False, log_prints=False, retries=0)
def scheduled_flow(plan: str, folder: str, formats: list[str], settle: float) -> None:
    """Run the plan into a new folder within ``folder``, or log why there is no need."""
    summary = discreetly(lambda: run_if_due(Path(plan), Path(folder), tuple(formats), settle))
    # No estimate goes in the summary, since others on the server may have to stay blind.
    create_markdown_artifact(summary, key="readout-summary", description=Path(plan).name)


def run_if_due(plan: Path, folder: Path, formats: tuple[str, ...], settle: float) -> str:
    """What happened, in a few lines of Markdown."""
    log, occasion = Log(folder), Occasion(f"readout serve {plan}", "scheduled")
    about = {"plan": str(plan), **vars(occasion)}
    try:
        before = _state(plan)
        # A file's own time may be old while it is copied, so always look twice.
        age = time.time() - max((modified / 1e9 for _, modified in before.values()), default=0)
        time.sleep(min(settle, max(settle - age, 2)))
        inputs = read_inputs(plan)
        after = _state(plan)
    except InputError:
        with logged_attempt(log, plan, occasion):
            raise
    if after != before:
        log.append(
            "deferred",
            files=[path.name for path in after if after[path] != before.get(path)],
            **about,
        )
        return "**Deferred.** An input file is still being written; the next run will look again."
    done = [e for e in log.entries() if e["event"] == "completed" and e.get("plan") == str(plan)]
    if (
        done
        and done[-1]["readout"] == inputs.fingerprint(formats)
        and (folder / done[-1]["folder"]).is_dir()
    ):
        log.append("unchanged", same_as=done[-1]["run"], folder=done[-1]["folder"], **about)
        return (
            f"**Unchanged.** The inputs are those of `{folder / done[-1]['folder']}`, so there is "
            "no new report."
        )
    run = run_inputs(inputs, folder, False, formats, True, Launch(occasion))
    tasks = run.manifest.tasks
    return (
        f"**Completed.** The run is in `{run.folder}`.\n\n"
        f"- Analyses: {len(inputs.plan.analysis)}; tipping analyses: {len(inputs.plan.tipping)}\n"
        f"- {counted(len(tasks), 'task')}, {sum(task.cached for task in tasks)} from the cache\n"
        f"- {counted(len(run.manifest.warnings), 'warning')}"
    )


def _state(plan: Path) -> dict[Path, tuple[int, int]]:
    paths = [plan, *input_paths(load_plan(plan)).values()]
    return {
        path: ((found := path.stat()).st_size, found.st_mtime_ns) for path in paths if path.exists()
    }
