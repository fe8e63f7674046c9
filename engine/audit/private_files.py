"""Folders and files that only their owner can read, and that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path

from platformdirs import user_data_path

from readout.engine.errors import InputError


def home_folder(name: str) -> Path:
    """A private folder within ``READOUT_HOME``, or else within the user's data folder."""
    home = Path(os.environ.get("READOUT_HOME") or user_data_path("readout", appauthor=False))
    return private_folder(private_folder(home.expanduser().absolute()) / name)


def private_folder(path: Path) -> Path:
    """Make the folder if need be; those above it get the usual permissions."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def open_private(path: str, flags: int) -> int:
    """An ``opener`` for ``open``."""
    return os.open(path, flags, 0o600)


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step."""
    partial = path.with_name(f".partial-{uuid.uuid4().hex}")
    try:
        _write(partial, content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_vacant(folder: Path) -> None:
    """Results go only where nothing can be overwritten."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is not empty, and results are never overwritten. Name a new folder."
        )
    if folder.exists() and (folder.is_mount() or folder.samefile(Path.cwd())):
        raise InputError(
            f"{folder} is in use and cannot be replaced in one step. Name a new folder inside it."
        )


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write the files, in order, to a hidden folder that takes this name when it is complete."""
    partial = private_folder(folder.with_name(f".partial-{uuid.uuid4().hex}"))
    try:
        for name, content in files.items():
            _write(private_folder((partial / name).parent) / Path(name).name, content)
        check_vacant(folder)
        if folder.exists():
            folder.rmdir()
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _write(path: Path, content: bytes) -> None:
    with open(path, "xb", opener=open_private) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
