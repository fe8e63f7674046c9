"""Read and write plans as TOML."""

import os
import re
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
from readout.engine.text_files import GUESSED_ENCODING, decode, read_bytes

_PATHS = (("data", "path"), ("data", "subjects"), ("events", "path"), ("report", "templates"))
_WINDOWS_PATH = re.compile(r'(\b(?:path|subjects|templates)\s*=\s*)("[^"\n]*")')


class PlanError(InputError):
    """Faults in a plan; ``sound_part`` is a plan without them, by which data can be checked."""

    sound_part: Plan | None = None


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Read a plan file. Paths in it are taken relative to the file."""
    return parse_plan(read_bytes(Path(path), "plan"), Path(path))


def parse_plan(content: bytes, path: Path) -> Plan:
    """The plan that ``content``, read from ``path``, describes."""
    document = parse_toml(content, path.name)
    for table, key in _PATHS:
        keys = document.get(table)
        if isinstance(keys, dict) and isinstance(keys.get(key), str):
            keys[key] = path.absolute().parent / keys[key].strip().replace("\\", "/")
    try:
        return Plan.model_validate(document)
    except ValidationError as error:
        failure = PlanError(*(f"{path.name}: {message}" for message in describe(error, document)))
        failure.sound_part = _sound_part(document, error)
    raise failure


def parse_toml(content: bytes, name: str) -> dict[str, Any]:
    """The tables of a plan file, however its editor saved it."""
    text, encoding = decode(content, name)
    if encoding == GUESSED_ENCODING and not content.decode(errors="ignore").isascii():
        line = (
            content.decode(errors="replace").partition("\N{REPLACEMENT CHARACTER}")[0].count("\n")
            + 1
        )
        raise InputError(
            f"{name} is partly UTF-8, but line {line} is not. Retype that line, and save the plan "
            "as UTF-8."
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    # A Windows path in double quotes is meant as it is typed.
    text = _WINDOWS_PATH.sub(lambda match: match[1] + match[2].replace("\\", "/"), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid TOML: {error}. Text needs straight quotes, and a key or table "
            "may be given once."
        ) from None


def dump_plan(plan: Plan) -> str:
    """TOML that reads back as ``plan`` from any folder."""
    document = plan.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    for table, key in _PATHS:
        if key in document.get(table, {}):
            document[table][key] = Path(document[table][key]).absolute().as_posix()
    return tomli_w.dumps(document)


def without_paths(plan: Plan) -> Plan:
    """The plan with its files' folders and names blanked, as no result depends on those."""
    for table, key in _PATHS:
        if getattr(section := getattr(plan, table), key, None):
            plan = plan.model_copy(update={table: section.model_copy(update={key: Path()})})
    return plan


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
