"""Read CSV and other delimited text."""

import csv
import io
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import islice

from readout.engine.data.table import Table, check_size
from readout.engine.errors import InputError, listed
from readout.engine.text_files import GUESSED_ENCODING, decode, encoding_warning

HEADER_WITHIN = 20
_DELIMITERS = ",;\t|"


def read_delimited(
    content: bytes, name: str, subjects: tuple[str, ...], encoding: str | None
) -> Table:
    """The table in a text file; the delimiter is that which sets off the subject column."""
    text, used = decode(content, name, encoding)
    text = text.rstrip("\x1a")
    delimiter = _delimiter(text, subjects)
    check_size(name, 1, text.count(delimiter))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    records, lines = [], []
    line = 1
    try:
        for record in reader:
            records.append(record)
            lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}: line {line} cannot be read ({error}). Check its quotation marks."
        ) from None
    table = from_records(name, records, lines, subjects, "line")
    # A quotation mark that is not closed swallows the rows after it, up to the next one.
    for at, end, record in zip(lines, [*lines[1:], line], records, strict=True):
        later = (part for cell in record if end - at > 1 for part in cell.splitlines()[1:])
        if any(part.count(delimiter) >= len(table.header) - 1 for part in later):
            raise InputError(
                f"{name}: a quoted value that opens at line {at} runs over other rows. Close its "
                "quotation mark."
            )
    warnings = []
    if used == GUESSED_ENCODING and not encoding:
        warnings.append(encoding_warning(name, "Windows-1252"))
    return replace(
        table,
        allows_decimal_comma=True,
        dots_may_group=delimiter != ",",
        encoding=used,
        warnings=(*warnings, *table.warnings),
    )


def header_position(records: Sequence[Sequence[str]], subjects: tuple[str, ...]) -> int | None:
    """The first of the leading records that names a subject column beside others."""
    wanted = {subject.casefold() for subject in subjects}
    found = (
        i
        for i, r in enumerate(records[:HEADER_WITHIN])
        if len(r) > 1 and wanted & {c.strip().casefold() for c in r}
    )
    return next(found, None)


def from_records(
    name: str, records: list[list[str]], lines: Sequence[int], subjects: tuple[str, ...], word: str
) -> Table:
    """The table under the header. Empty rows are passed over, and title rows with a warning."""
    filled = [i for i, record in enumerate(records) if any(map(str.strip, record))]
    if not filled:
        raise InputError(f"{name} is empty. Check the export.")
    start = header_position(records, subjects)
    start = filled[0] if start is None else start
    titled = any(i < start and not records[i][0].startswith("sep=") for i in filled)
    header = [cell.strip() for cell in records[start]]
    width = max(index for index, column in enumerate(header) if column) + 1
    rows = [i for i in filled if i > start]
    if ragged := [
        lines[i]
        for i in rows
        if len(records[i]) < width or any(map(str.strip, records[i][len(header) :]))
    ]:
        several = len(ragged) > 1
        raise InputError(
            f"{name}: the header has {width} fields, but {word}{'s' if several else ''} "
            f"{listed(ragged)} {'have' if several else 'has'} another number. Look for a cut-off "
            "file, a note under the data, or a delimiter in a value without quotes."
        )
    body = [records[i] for i in rows]
    ignored = f"{name}: the text above the header in {word} {lines[start]} is ignored."
    return Table(
        name=name,
        header=tuple(header[:width]),
        column=cache(lambda index: [record[index].strip() for record in body]),
        lines=[lines[i] for i in rows],
        rows=range(len(rows)),
        line_word=word,
        warnings=(ignored,) if titled else (),
    )


def _delimiter(text: str, subjects: tuple[str, ...]) -> str:
    start = text[:200_000]
    for delimiter in _DELIMITERS:
        reader = csv.reader(
            io.StringIO(start, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            if header_position(list(islice(reader, HEADER_WITHIN)), subjects) is not None:
                return delimiter
        except csv.Error:
            continue
    return max(_DELIMITERS, key=start.lstrip().partition("\n")[0].count)
