"""Read the user's text files, whichever encoding an editor or spreadsheet saved them in."""

import codecs
from pathlib import Path

from readout.engine import limits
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
    most = limits.PLAN_BYTES if kind == "plan" else limits.FILE_BYTES
    try:
        limits.within(
            path.stat().st_size,
            most,
            f"The {kind} file {path} has {{}} bytes",
            "Is it the right file?",
        )
        if not path.is_file():
            raise OSError("it is not a file")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        hint = "" if kind == "plan" else " Paths in a plan are relative to the plan file."
        raise InputError(
            f"The {kind} file {path} cannot be read: {reason}. Check the path.{hint}"
        ) from None


def decode(content: bytes, name: str, stated: str | None = None) -> tuple[str, str]:
    """The text and its encoding: as marked, else ``stated``, else UTF-8 or Windows-1252."""
    known = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    if stated:
        known.append(stated)
    # Mostly Latin text in UTF-16 has a zero in every other byte.
    start = content[:400]
    known += [
        f"utf-16-{end}"
        for end, at in (("le", 1), ("be", 0))
        if 4 * start[at::2].count(0) > len(start)
    ]
    for encoding in known[:1] or ["utf-8", GUESSED_ENCODING]:
        try:
            text = content.decode(str(encoding))
        except UnicodeError:
            continue
        if "\0" not in text:
            return text, str(encoding)
    raise InputError(
        f"{name} is not text in {known[0] if known else 'UTF-8 or Windows-1252'}. Save it as UTF-8 "
        "or, for data, name its code page in [data] encoding."
    )


def encoding_warning(name: str, encoding: str) -> str:
    """What to tell the user where the encoding was a guess."""
    return (
        f"{name} is not UTF-8 and was read as {encoding}. Advice: If accented labels look wrong, "
        "name its code page in [data] encoding."
    )
