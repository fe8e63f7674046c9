"""Read and write plans as TOML."""

import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from readout.engine.errors import InputError
from readout.engine.plan.messages import describe
from readout.engine.plan.plan import Plan
from readout.engine.text_files import decode, read_bytes


class PlanError(InputError):
    """Faults in a plan; ``sound_part`` is a plan without them, by which data can be checked."""

    sound_part: Plan | None = None


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Read a plan file. Paths in it are taken relative to the file."""
    return parse_plan(read_bytes(Path(path), "plan"), Path(path))


def parse_plan(content: bytes, path: Path) -> Plan:
    """The plan that ``content``, read from ``path``, describes."""
    try:
        document = tomllib.loads(decode(content, path.name)[0])
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Text needs straight quotes, "
            "and a path with backslashes needs single quotes."
        ) from None
    for table in (document.get("data"), document.get("events")):
        if isinstance(table, dict) and isinstance(table.get("path"), str):
            table["path"] = path.absolute().parent / table["path"].replace("\\", "/")
    try:
        return Plan.model_validate(document)
    except ValidationError as error:
        failure = PlanError(*(f"{path.name}: {message}" for message in describe(error, document)))
        failure.sound_part = _sound_part(document, error)
    raise failure


def dump_plan(plan: Plan) -> str:
    """TOML that reads back as ``plan`` from any folder."""
    document = plan.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    for table in (document["data"], document.get("events", {})):
        if "path" in table:
            table["path"] = Path(table["path"]).absolute().as_posix()
    return tomli_w.dumps(document)


def _sound_part(document: Mapping[str, Any], error: ValidationError) -> Plan | None:
    """The plan less its faulty tables, if the description of the data is sound."""
    places = [fault["loc"] for fault in error.errors()]
    tables = {place[0] for place in places if place}
    kept = {name: table for name, table in document.items() if name not in {*tables, "tipping"}}
    entries = document.get("analysis")
    sound = [
        entry
        for number, entry in enumerate(entries if isinstance(entries, list) else [])
        if not any(place[:2] == ("analysis", number) for place in places)
    ]
    plain = {"id": "mmrm", "method": "mmrm", "variance": "satterthwaite"}
    for analyses in (sound, [plain]):
        with suppress(ValidationError):
            return Plan.model_validate({**kept, "study": {"id": "study"}, "analysis": analyses})
    return None
