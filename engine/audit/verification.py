"""Check a run folder against its manifest, and the manifest against the log."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from readout.engine.audit import log, manifest
from readout.engine.errors import counted


@dataclass(frozen=True)
class Verification:
    """``faults`` name what was changed, added or removed; ``notes`` say what was checked."""

    faults: tuple[str, ...]
    notes: tuple[str, ...]


def sha256_of(path: Path) -> str:
    """A file's hash."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def verify_run(folder: Path) -> Verification:
    """The log is the one beside the folder; a run that was moved away from it is checked alone."""
    record, recorded = manifest.read_record(folder), manifest.read_manifest(folder)
    faults = [f"{manifest.NAME} was changed."] * (log.seal(record) != record.get("sha256"))
    present = {
        path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if not path.is_dir()
    }
    for name in sorted({*present, *recorded.outputs} - {manifest.NAME}):
        if name not in present:
            faults.append(f"{name} was removed.")
        elif name not in recorded.outputs:
            faults.append(f"{name} was added.")
        elif not present[name].is_file() or sha256_of(present[name]) != recorded.outputs[name]:
            faults.append(f"{name} was changed.")
    notes = [f"Checked {counted(len(recorded.outputs), 'file')} against the manifest."]

    beside = log.Log(folder.resolve().parent)
    if not beside.exists():
        return Verification(
            tuple(faults),
            (
                *notes,
                f"There is no {log.NAME} beside the run, so the manifest was not checked against "
                "a log.",
            ),
        )
    faults += beside.faults()
    entries = beside.entries()
    own = [
        entry
        for entry in entries
        if entry.get("run") == recorded.run and entry.get("event") == "completed"
    ]
    if not own:
        faults.append(
            f"{log.NAME} has no entry for the completion of run {recorded.run}: it was removed, "
            "or the run is from another folder."
        )
    elif own[0].get("manifest") != sha256_of(folder / manifest.NAME):
        faults.append(
            f"{manifest.NAME} is not the one that log entry {own[0]['number']} recorded; it was "
            "changed."
        )
    notes.append(
        f"Checked the chain of {len(entries):,} log entr{'y' if len(entries) == 1 else 'ies'}."
    )
    ended = {entry.get("run") for entry in entries if entry.get("event") != "started"}
    notes += [
        f"Run {entry.get('run')} (log entry {entry['number']}) started and has not ended: it was "
        "killed, or is still running."
        for entry in entries
        if entry.get("run") not in ended
    ]
    return Verification(tuple(dict.fromkeys(faults)), tuple(notes))
