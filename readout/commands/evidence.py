"""``simulate`` and ``qualify``."""

from pathlib import Path

from readout import api
from readout.commands import terminal
from readout.commands.terminal import say
from readout.engine.audit.environment import versions
from readout.engine.audit.log import now
from readout.engine.audit.private_files import write_folder
from readout.engine.audit.request import parse_formats, study_folder
from readout.engine.errors import InputError, ReadoutError, counted
from readout.engine.methods.workbench import Workbench
from readout.engine.plan.messages import suggestion
from readout.engine.qualification.checks import checks_table, qualify_installation
from readout.engine.qualification.document import qualification_document
from readout.engine.report.data_sets import to_csv
from readout.engine.report.displays import Document
from readout.engine.report.publish import plain_documents
from readout.engine.report.sections.simulation import performance_table, simulation_document
from readout.engine.simulation.own_trial import simulation_model
from readout.engine.simulation.performance import simulation_table
from readout.engine.simulation.scenarios import SCENARIOS
from readout.flows.launch import launcher


def simulate(
    what: str | None,
    trials: int,
    seed: int | None,
    out: Path | None,
    formats: str,
    cache: bool,
    server: str | None,
    dask: str | None,
) -> None:
    """Simulate a scenario or a plan, or list the scenarios."""
    if what is None:
        terminal.show_table(
            ["Scenario", "Design"], ([s.name, s.description] for s in SCENARIOS.values()), 2
        )
        say(
            "\nRun one with `readout simulate SCENARIO`, or trials like your own with `readout "
            "simulate PLAN`."
        )
        return
    name, default_seed = what, 1
    if what not in SCENARIOS:
        if not Path(what).exists():
            raise InputError(
                f'"{what}" is neither a plan file nor a scenario. '
                f"{suggestion(what, SCENARIOS, 'scenarios')}"
            )
        programme = api.check(Path(what))[1]
        simulation_model(Workbench(programme.plan, programme.trial))
        name, default_seed, what = (
            programme.plan.study.id,
            programme.plan.study.seed,
            str(Path(what).absolute()),
        )
    folder, chosen = _destination(out, f"simulation-{name}", formats)
    with terminal.launch_from_terminal(None, server, dask) as launch, launcher(launch) as flows:
        studies = flows.call(
            "simulate:simulate_flow",
            what=what,
            trials=trials,
            seed=default_seed if seed is None else seed,
            cache=cache,
        )
    for study in studies:
        terminal.show_display(performance_table(study))
    document = simulation_document(name, studies, own_trial=what not in SCENARIOS)
    _write(folder, document, chosen, {"simulation.csv": to_csv(simulation_table(studies))})


def qualify(data: Path | None, out: Path | None, formats: str) -> None:
    """Write the report whatever the outcome, and fail if any value differs."""
    folder, chosen = _destination(out, "qualification", formats)
    with terminal.console.status("computing the reference cases"):
        found = qualify_installation(data)
    rows = ([case.title, str(len(case.checks)), str(case.failures)] for case in found.cases)
    terminal.show_table(["Case", "Values", "Failed"], rows)
    terminal.say_all("Not run", found.skipped, "bold yellow")
    _write(
        folder,
        qualification_document(found),
        chosen,
        {"qualification.csv": to_csv(checks_table(found))},
    )
    if found.failures:
        raise ReadoutError(
            f"Qualification failed: {counted(found.failures, 'value')} outside the tolerance. See "
            "qualification.csv."
        )
    say(
        f"All {sum(len(case.checks) for case in found.cases):,} values are within their "
        "tolerances.",
        "bold green",
    )


def _destination(out: Path | None, name: str, formats: str) -> tuple[Path, tuple[str, ...]]:
    chosen = parse_formats(formats)
    folder = (
        out.resolve()
        if out
        else study_folder(api.OUTPUTS, name) / now().replace("-", "").replace(":", "")
    )
    api.check_destination(folder, chosen)
    return folder, chosen


def _write(
    folder: Path, document: Document, formats: tuple[str, ...], tables: dict[str, bytes]
) -> None:
    write_folder(
        folder,
        tables | plain_documents(document, formats, f"Readout {versions()['readout']}, {now()}."),
    )
    say(f"\nResults: {folder}")
