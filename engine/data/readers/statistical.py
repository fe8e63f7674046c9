"""Read SAS transport and data files, Stata and SPSS, through ReadStat."""

import io
import re
import struct
from dataclasses import replace
from typing import Any

from readout.engine.data.readers.date_formats import sas_clock, spss_clock, stata_clock
from readout.engine.data.table import ColumnType, Table, cell_text, check_size, typed_table
from readout.engine.errors import InputError
from readout.engine.process_state import ignoring
from readout.engine.text_files import encoding_warning

_SAS7BDAT = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_CARD = 80
_CLOCKS = {"xport": sas_clock, "sas7bdat": sas_clock, "dta": stata_clock, "sav": spss_clock}
# Tried in turn where a file states no encoding. Latin-1 reads any byte.
_ANY_BYTE = "iso-8859-1"
_GUESSES = ("utf-8", "windows-1252", _ANY_BYTE)


def kind_of(content: bytes, suffix: str) -> str | None:
    """ReadStat's name for the format, if the file is in one of its formats."""
    if content.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    if content[12:32] == _SAS7BDAT:
        return "sas7bdat"
    if content.startswith((b"$FL2", b"$FL3")):
        return "sav"
    is_old_stata = suffix == ".dta" and content[1:3] in (b"\x01\x01", b"\x02\x01")
    return "dta" if content.startswith(b"<stata_dta>") or is_old_stata else None


def read_statistical(content: bytes, name: str, kind: str, encoding: str | None) -> Table:
    """Special and user-defined missing values are missing, and dates become ISO text."""
    expected = None
    if kind == "xport":
        content, expected = _checked_transport(content, name)
    if (
        kind == "dta"
        and content.startswith(b"<")
        and not content.rstrip().endswith(b"</stata_dta>")
    ):
        raise InputError(f"{name} is cut off before its closing tag. Get a new copy.")
    columns, metadata, used = _read(content, name, kind, encoding)
    header = list(columns)
    count = len(columns[header[0]]) if header else 0
    if (expected or metadata.number_rows or count) != count:
        raise InputError(
            f"{name} declares {expected or metadata.number_rows:,} rows but holds {count:,}; it "
            "is cut off. Get a new copy."
        )

    clocks = [_CLOCKS[kind](metadata.original_variable_types.get(c) or "") for c in header]
    types: list[ColumnType] = []
    for column, clock in zip(header, clocks, strict=True):
        if metadata.readstat_variable_types[column] == "string":
            types.append("character")
        else:
            types.append("date" if clock else "numeric")

    def values(index: int) -> list[object]:
        found, clock = list(columns[header[index]]), clocks[index]
        return [clock.moment(value) for value in found] if clock else found

    # Labels stand for codes only where every code in the column has one.
    labels = {}
    for column, names in metadata.variable_value_labels.items():
        named = {cell_text(code): cell_text(text) for code, text in names.items()}
        if {cell_text(value) for value in columns.get(column, ())} <= {"", *named}:
            labels[column] = named
    guessed = not encoding and used in _GUESSES[1:]
    return replace(
        typed_table(name, header, count, values, types),
        value_labels=labels,
        variable_labels={c: cell_text(text) for c, text in metadata.column_names_to_labels.items()},
        encoding=used or str(metadata.file_encoding or "utf-8").lower(),
        warnings=(encoding_warning(name, str(used)),) if guessed else (),
    )


def _read(
    content: bytes, name: str, kind: str, encoding: str | None
) -> tuple[dict[str, Any], Any, str | None]:
    import pyreadstat  # Slow to import, and only this needs it.

    read, failures = getattr(pyreadstat, f"read_{kind}"), []
    for attempt in [encoding] if encoding else [None, *_GUESSES[1:]]:
        settings = {
            "encoding": _ANY_BYTE if encoding else attempt,
            "disable_datetime_conversion": True,
            "output_format": "dict",
        }
        try:
            with ignoring():
                declared = read(io.BytesIO(content), metadataonly=True, **settings)[1]
                check_size(name, declared.number_rows or 0, declared.number_columns)
                columns, metadata = read(io.BytesIO(content), **settings)
            if encoding:
                columns = _recoded(columns, metadata, encoding)
            return columns, metadata, attempt
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Damage surfaces from the C library as almost any type.
            failures.append(error)
    raise InputError(
        f"{name} is cut off or damaged, or not in the encoding given ({failures[0]}). Get a new "
        "copy."
    )


def _recoded(columns: dict[str, Any], metadata: Any, encoding: str) -> dict[str, Any]:
    """Decode here what was read byte for byte, since ReadStat knows encodings by other names."""

    def decoded(value: Any) -> Any:
        if isinstance(value, str):
            return value.encode(_ANY_BYTE).decode(encoding)
        if isinstance(value, dict):
            return {decoded(key): decoded(item) for key, item in value.items()}
        return value

    for name in (
        "column_names_to_labels",
        "variable_value_labels",
        "original_variable_types",
        "readstat_variable_types",
    ):
        setattr(metadata, name, decoded(getattr(metadata, name)))
    return {decoded(name): list(map(decoded, values)) for name, values in columns.items()}


def _checked_transport(content: bytes, name: str) -> tuple[bytes, int | None]:
    """Refuse what ReadStat would read short.

    Gives the content with its last card padded by blanks, where some programs write NUL, and the
    row count, which only version 8 declares.
    A version 5 file that is cut where a record and an 80-byte card end together looks whole.
    """
    cut = InputError(f"{name} ends within a record, so it is cut off or damaged. Get a new copy.")
    headers = [
        m
        for m in re.finditer(rb"HEADER RECORD\*{7}(MEMB|NAM|OBS)", content)
        if m.start() % _CARD == 0
    ]
    kinds = [match[1] for match in headers]
    if kinds.count(b"MEMB") > 1:
        raise InputError(f"{name} holds several data sets. Export each to its own file.")
    if len(content) % _CARD or kinds != [b"MEMB", b"NAM", b"OBS"]:
        raise cut
    member, names, observations = (match.start() for match in headers)
    try:
        size, variables = (
            int(content[member + 74 : member + 78]),
            int(content[names + 48 : names + 58]),
        )
        starts = range(names + _CARD, names + _CARD + size * variables, size)
        record = sum(struct.unpack_from(">H", content, start + 4)[0] for start in starts)
        body = len(content) - observations - _CARD
        rest = content[len(content) - body % record :]
    except (ValueError, struct.error, ZeroDivisionError):
        raise cut from None
    if rest.strip(b" \0") or len(rest) >= _CARD:
        raise cut
    # Padding can be longer than a short record, and would then pass for a row of zeros.
    padding = len(rest)
    while padding + record < _CARD and not content[-padding - record :].strip(b" \0"):
        padding += record
    if b"\0" in content[len(content) - padding :]:
        content = content[:-padding] + b" " * padding
    declared = content[observations + 48 : observations + 63].strip()
    return content, (int(declared) or None) if declared.isdigit() else None
