"""Read CSV and other delimited text."""

import csv
import io
import re
from itertools import islice
from pathlib import Path

from readout.engine.data.table import Table, label_key
from readout.engine.errors import InputError, listed
from readout.engine.text_files import GUESSED_ENCODING, decode

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 20
_OTHER_FORMATS = {".xpt", ".sas7bdat", ".xlsx", ".xls", ".json", ".ndjson", ".dsjc", ".parquet"}


def read_delimited(content: bytes, name: str, subject: str) -> Table:
    """The table in a file; its header is the first line that names the ``subject`` column."""
    if Path(name).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{name} is not a CSV file. Export the data as CSV.")
    text, encoding = decode(content, name)
    text = text.rstrip("\x1a")
    notes = []
    if encoding == GUESSED_ENCODING:
        notes.append(f"{name} is not UTF-8 and was read as Windows-1252; check accented labels.")
    delimiter, title_rows = _find_header(text, subject)
    records = _records(text, delimiter, name)
    if any(any(row) and not re.match("sep=", row[0]) for _, row in records[:title_rows]):
        notes.append(
            f"{name}: the text above the header, line {records[title_rows][0]}, is ignored."
        )
    records = [(line, row) for line, row in records[title_rows:] if any(row)]
    if not records:
        raise InputError(f"{name} is empty. Check the export.")
    (_, header), *body = records
    width = max(index for index, column in enumerate(header) if column) + 1
    if ragged := [line for line, row in body if len(row) < width or any(row[len(header) :])]:
        raise InputError(
            f"{name}: the header has {width} fields, but line{'s' * (len(ragged) > 1)} "
            f"{listed(ragged)} ha{'ve' if len(ragged) > 1 else 's'} another number. Look for a "
            "cut-off file, a note under the data, or a delimiter in a value without quotes."
        )
    return Table(
        name=name,
        header=tuple(header[:width]),
        rows=[row for _, row in body],
        lines=[line for line, _ in body],
        allows_decimal_comma=delimiter != ",",
        notes=tuple(notes),
    )


def _find_header(text: str, subject: str) -> tuple[str, int]:
    """The delimiter, and the number of records above the header."""
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        try:
            for index, row in enumerate(islice(reader, _HEADER_WITHIN)):
                if len(row) > 1 and label_key(subject) in [label_key(cell) for cell in row]:
                    return delimiter, index
        except csv.Error:
            continue
    return max(_DELIMITERS, key=text[:10_000].count), 0


def _records(text: str, delimiter: str, name: str) -> list[tuple[int, list[str]]]:
    """Each record's first line and its trimmed cells."""
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    records = []
    line = 1
    try:
        for row in reader:
            records.append((line, [cell.strip() for cell in row]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}: line {line} cannot be read ({error}). Check its quotation marks."
        ) from None
    return records
