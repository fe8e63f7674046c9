"""Read the user's text files, whichever encoding an editor or spreadsheet saved them in."""

import codecs
from pathlib import Path

from readout.engine.errors import InputError

GUESSED_ENCODING = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, kind: str) -> bytes:
    """The content of the plan, data or event file."""
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        hint = "" if kind == "plan" else " Paths in a plan are relative to the plan file."
        raise InputError(
            f"The {kind} file {path} cannot be read: {reason}. Check the path.{hint}"
        ) from None


def decode(content: bytes, name: str) -> tuple[str, str]:
    """The text and its encoding: the one that the file marks, else UTF-8, else Windows-1252."""
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    for encoding in marked[:1] or ["utf-8", GUESSED_ENCODING]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text, encoding
    raise InputError(f"{name} is not a text file in a known encoding. Save it as UTF-8 text.")
