"""The audit log: JSON lines beside the runs, each holding the hash of the one before it.

A small head file repeats the last entry's number and hash, so that entries cut from the end show.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock

from readout.engine.audit.private_files import open_private, private_folder, write_whole

FORMAT_VERSION = 1
NAME = "readout-log.jsonl"

Entry = dict[str, Any]


def now() -> str:
    """The time in UTC, to the second."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def seal(record: Mapping[str, Any]) -> str:
    """The SHA-256 of a record less its own ``sha256``, as compact ASCII JSON with sorted keys."""
    rest = {key: value for key, value in record.items() if key != "sha256"}
    return hashlib.sha256(
        json.dumps(rest, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


class Log:
    """The log of the runs in a folder."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        self._head = folder / ".readout-log.head"
        self._lock = FileLock(folder / ".readout-log.lock", mode=0o600)

    def exists(self) -> bool:
        """Whether the folder has, or shows that it has had, a log."""
        return self.path.exists() or self._head.exists()

    def append(self, event: str, **fields: object) -> Entry:
        """Add an entry. If the disk is full, the log stays as it was."""
        private_folder(self.path.parent)
        with self._lock, open(self.path, "a+b", buffering=0, opener=open_private) as file:
            file.seek(0)
            content = file.readall()
            sound = (entry for line in reversed(content.splitlines()) if (entry := _parse(line)))
            # Going on from the head, if it is ahead, keeps a gap visible.
            last = max(
                filter(None, [self._read_head(), next(sound, None)]),
                key=lambda e: e["number"],
                default=None,
            )
            entry = {
                "format_version": FORMAT_VERSION,
                "number": last["number"] + 1 if last else 1,
                "time": now(),
                "event": event,
                **fields,
                "previous": last["sha256"] if last else "",
            }
            entry["sha256"] = seal(entry)
            line = b"\n" * (content[-1:] not in (b"", b"\n")) + json.dumps(entry).encode() + b"\n"
            try:
                while line:
                    line = line[file.write(line) :]
                os.fsync(file.fileno())
                write_whole(
                    self._head,
                    json.dumps({key: entry[key] for key in ("number", "sha256")}).encode(),
                )
            except OSError:
                file.truncate(len(content))
                raise
        return entry

    def entries(self) -> list[Entry]:
        """The entries that can be read."""
        return [entry for line in self._lines() if (entry := _parse(line))]

    def faults(self) -> list[str]:
        """Each entry that was changed, added, moved or removed."""
        head = self._read_head()  # Read first, since a run that ends now moves both on.
        faults = []
        number, previous = 0, ""
        for place, line in enumerate(self._lines(), start=1):
            where = f"{NAME}, line {place}"
            if (entry := _parse(line)) is None:
                faults.append(f"{where}: this is no log entry; it was damaged or added.")
            elif entry["number"] <= number:
                faults.append(
                    f"{where}: entry {entry['number']} stands after entry {number}; it was added "
                    "or moved."
                )
            else:
                if seal(entry) != entry["sha256"]:
                    faults.append(f"{where}: entry {entry['number']} was changed.")
                elif entry["number"] > number + 1:
                    faults.append(
                        f"{where}: {_missing(number + 1, entry['number'] - 1)} before it."
                    )
                elif entry.get("previous") != previous:
                    faults.append(
                        f"{where}: entry {number} is not the one that entry {entry['number']} "
                        "followed; it was changed."
                    )
                if head and head["number"] == entry["number"] and head["sha256"] != entry["sha256"]:
                    faults.append(
                        f"{where}: entry {entry['number']} is not the one that was last written; "
                        "it was changed."
                    )
                number, previous = entry["number"], entry["sha256"]
        if head and head["number"] > number:
            faults.append(f"{NAME}: {_missing(number + 1, head['number'])} from the end.")
        return faults

    def _lines(self) -> list[bytes]:
        return self.path.read_bytes().splitlines() if self.path.exists() else []

    def _read_head(self) -> Entry | None:
        return _parse(self._head.read_bytes()) if self._head.exists() else None


def _parse(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)
    except ValueError:
        return None
    sound = (
        isinstance(entry, dict)
        and isinstance(entry.get("number"), int)
        and isinstance(entry.get("sha256"), str)
    )
    return entry if sound else None


def _missing(first: int, last: int) -> str:
    return (
        f"entry {first} was removed" if first == last else f"entries {first} to {last} were removed"
    )
