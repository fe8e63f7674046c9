"""Read CSV and other delimited text, a block of rows at a time."""

import csv
import io
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

from readout.engine.data.content import Content
from readout.engine.data.readers.columns import BLOCK_CELLS, Columns
from readout.engine.data.table import Table, all_rows, check_size
from readout.engine.errors import InputError, listed
from readout.engine.text_files import GUESSED_ENCODING, encoding_of, encoding_warning

HEADER_WITHIN = 20
_DELIMITERS = ",;\t|"
_CHARACTERS_AT_ONCE = 200_000

# A record's line in the file, and its cells.
Record = tuple[int, list[str]]


def read_delimited(
    content: Content, name: str, subjects: tuple[str, ...], encoding: str | None
) -> Table:
    """The table in a text file; the delimiter is that which sets off the subject column."""
    used = encoding_of(content.pieces, name, encoding)
    text = io.TextIOWrapper(content.open(), used, newline="")
    delimiter = _delimiter(text.read(_CHARACTERS_AT_ONCE), subjects)
    text.seek(0)
    spanning: dict[int, int] = {}
    table = from_records(name, _records(text, name, delimiter, spanning), subjects, "line")
    # A quotation mark that is not closed swallows the rows after it, up to the next one.
    for line, delimiters in spanning.items():
        if delimiters >= len(table.header) - 1:
            raise InputError(
                f"{name}: a quoted value that opens at line {line} runs over other rows. Close "
                "its quotation mark."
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


def _records(
    text: io.TextIOWrapper, name: str, delimiter: str, spanning: dict[int, int]
) -> Iterator[Record]:
    """For a record of several lines, ``spanning`` gets the most delimiters in a later one."""
    lines = chain.from_iterable(_lines(text, name, delimiter))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if reader.line_num > line:
                later = (part for cell in record for part in cell.splitlines()[1:])
                spanning[line] = max((part.count(delimiter) for part in later), default=-1)
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}: line {line} cannot be read ({error}). Check its quotation marks."
        ) from None


def _lines(text: io.TextIOWrapper, name: str, delimiter: str) -> Iterator[list[str]]:
    """Some lines at a time, whose cells are counted before they are parsed."""
    cells = 0
    while lines := text.readlines(_CHARACTERS_AT_ONCE):
        cells += "".join(lines).count(delimiter)
        check_size(name, 1, cells)
        lines[-1] = lines[-1].rstrip("\x1a")  # Old programs end a file with it.
        yield lines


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
    name: str, records: Iterator[Record], subjects: tuple[str, ...], word: str
) -> Table:
    """The table under the header. Empty rows are passed over, and title rows with a warning."""
    leading = list(islice(records, HEADER_WITHIN))
    start = header_position([cells for _, cells in leading], subjects) or 0
    titles = [cells for _, cells in leading[:start] if "".join(cells).strip()]
    filled = (record for record in chain(leading[start:], records) if "".join(record[1]).strip())
    header_line, header = next(filled, (0, []))
    if not header:
        raise InputError(f"{name} is empty. Check the export.")
    header = [cell.strip() for cell in header]
    width = max(index for index, column in enumerate(header) if column) + 1

    columns = Columns([False] * width, [str.strip] * width)
    lines, ragged = array("i"), []
    while block := list(islice(filled, max(1, BLOCK_CELLS // width))):
        ragged += [
            line
            for line, cells in block
            if len(cells) != width and (len(cells) < width or "".join(cells[len(header) :]).strip())
        ]
        if not ragged:
            lines.extend([line for line, _ in block])
            columns.add(list(zip(*[cells for _, cells in block], strict=False))[:width])
    if ragged:
        several = len(ragged) > 1
        raise InputError(
            f"{name}: the header has {width} fields, but {word}{'s' if several else ''} "
            f"{listed(ragged)} {'have' if several else 'has'} another number. Look for a cut-off "
            "file, a note under the data, or a delimiter in a value without quotes."
        )
    ignored = f"{name}: the text above the header in {word} {header_line} is ignored."
    is_titled = any(not cells[0].startswith("sep=") for cells in titles)
    return Table(
        name=name,
        header=tuple(header[:width]),
        cells=columns.cells,
        lines=lines,
        rows=all_rows(len(lines)),
        line_word=word,
        warnings=(ignored,) if is_titled else (),
    )


def _delimiter(start: str, subjects: tuple[str, ...]) -> str:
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
