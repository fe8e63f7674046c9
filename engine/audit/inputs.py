"""The input files of a run, read once so that what is hashed is what is analysed."""

from dataclasses import dataclass
from pathlib import Path

from readout.engine.audit import manifest
from readout.engine.audit.codec import fingerprint
from readout.engine.audit.comparison import find_input
from readout.engine.audit.environment import installation
from readout.engine.data.sources import Source, data_paths, read_sources
from readout.engine.errors import InputError, Problems
from readout.engine.plan.plan import Plan
from readout.engine.plan.toml_file import parse_plan
from readout.engine.text_files import decode

_TEMPLATE = "template "


@dataclass(frozen=True)
class Inputs:
    """The plan, and by kind each file's path and content; the plan's own kind is ``plan``."""

    plan: Plan
    paths: dict[str, Path]
    sources: dict[str, Source]
    rerun_of: str | None = None

    @property
    def templates(self) -> dict[str, str]:
        """The sponsor's templates, by name."""
        own = (source for kind, source in self.sources.items() if kind.startswith(_TEMPLATE))
        return {source.name: decode(source.content, source.name)[0] for source in own}

    def fingerprint(self, formats: tuple[str, ...]) -> str:
        """Equal for runs that would give the same results in the same formats."""
        return fingerprint([self.sources, installation(), sorted(formats)])


def input_paths(plan: Plan) -> dict[str, Path]:
    """The data files and the templates that a plan names."""
    folder = plan.report.templates
    if folder is not None and not folder.is_dir():
        raise InputError(f"[report] templates: there is no folder {folder}. Correct the path.")
    templates = (
        sorted(p for p in folder.iterdir() if p.suffix in (".jinja", ".css", ".html"))
        if folder
        else []
    )
    return data_paths(plan) | {_TEMPLATE + path.name: path for path in templates}


def read_inputs(path: Path) -> Inputs:
    """The plan at ``path`` and all that it names."""
    own = read_sources({"plan": path})
    plan = parse_plan(own["plan"].content, path)
    paths = input_paths(plan)
    return Inputs(plan, {"plan": path.absolute(), **paths}, own | read_sources(paths))


def recorded_inputs(folder: Path, places: tuple[Path, ...]) -> Inputs:
    """The inputs of an earlier run, found by their hashes; ``places`` are tried first."""
    recorded = manifest.read_manifest(folder)
    problems = Problems()
    for place in places:
        if not place.exists():
            problems.add(f"--data: there is no file or folder {place}. Correct the path.")
    paths = {}
    for file in recorded.inputs:
        if found := find_input(folder, recorded, file.kind, places):
            paths[file.kind] = found.absolute()
        else:
            state = (
                "has changed since the run" if Path(file.path).exists() else "is no longer there"
            )
            problems.add(
                f"The {file.kind} file {file.path} {state}, and no other has its SHA-256, "
                f"{file.sha256}. Point to the original with --data."
            )
    problems.stop_if_any()
    read = read_sources(paths)
    sources = {file.kind: Source(file.name, read[file.kind].content) for file in recorded.inputs}
    return Inputs(parse_plan(sources["plan"].content, paths["plan"]), paths, sources, recorded.run)
