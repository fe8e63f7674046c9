"""Read CSV and other delimited text, a block of rows at a time."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, repeat

from readout.engine.advance import counting
from readout.engine.data.content import Content
from readout.engine.data.readers.records import HEADER_WITHIN, Body, Record, header_position
from readout.engine.data.table import Table, check_size
from readout.engine.errors import InputError
from readout.engine.text_files import GUESSED_ENCODING, encoding_of, encoding_warning

_DELIMITERS = ",;\t|"
_CHARACTERS_AT_ONCE = 1_000_000


def read_delimited(
    content: Content, name: str, subjects: tuple[str, ...], encoding: str | None
) -> Table:
    """The table in a text file; the delimiter is that which sets off the subject column."""
    used = encoding_of(content.pieces, name, encoding)
    text = io.TextIOWrapper(content.open(), used, newline="")
    delimiter = _delimiter(text.read(200_000), subjects)
    text.seek(0)
    reader = _Reader(text, name, delimiter)
    body = Body(name, reader.one_by_one(), subjects, "line")
    for lines, delimiters in counting(reader.blocks(), len(content) // _CHARACTERS_AT_ONCE + 1):
        reader.add(lines, delimiters, body)
    table = body.table()
    # A quotation mark that is not closed swallows the rows after it, up to the next one.
    for line, most in reader.spanning.items():
        if most >= len(table.header) - 1:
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


class _Reader:
    """For each record of several lines, ``spanning`` has the most delimiters in a later one."""

    def __init__(self, text: io.TextIOWrapper, name: str, delimiter: str) -> None:
        self._text, self._name, self._delimiter = text, name, delimiter
        self._line, self._cells = 1, 0
        self._filled = re.compile(rf"[^\s{re.escape(delimiter)}]")
        self.spanning: dict[int, int] = {}

    def one_by_one(self) -> Iterator[Record]:
        """The records, with no line read ahead."""
        for line in self._single_lines():
            yield from self._records([line])

    def blocks(self) -> Iterator[tuple[list[str], list[int]]]:
        """The lines that are left, some at a time, with the delimiters in each."""
        while (block := self._lines(_CHARACTERS_AT_ONCE))[0]:
            yield block

    def add(self, lines: list[str], delimiters: list[int], body: Body) -> None:
        """Parse a block. Full rows without quotation marks need only be split."""
        is_full = set(delimiters) == {body.width - 1} and '"' not in "".join(lines)
        if is_full and all(map(self._filled.search, lines)):
            body.add_delimited(self._line, lines, self._delimiter)
            self._line += len(lines)
        else:
            body.add_records(self._records(lines))

    def _lines(self, characters: int) -> tuple[list[str], list[int]]:
        """One line, and more up to so many ``characters``; and the delimiters in each."""
        lines = self._text.readlines(characters) if characters else list(islice(self._text, 1))
        if lines:
            lines[-1] = lines[-1].rstrip("\x1a")  # Old programs end a file with it.
        delimiters = list(map(str.count, lines, repeat(self._delimiter)))
        self._cells += sum(delimiters)
        check_size(self._name, 1, self._cells)
        return lines, delimiters

    def _single_lines(self) -> Iterator[str]:
        while lines := self._lines(0)[0]:
            yield from lines

    def _records(self, lines: list[str]) -> list[Record]:
        """Those that begin in these ``lines``; the last may take further ones."""
        source, first, records = chain(lines, self._single_lines()), self._line, []
        reader = csv.reader(source, delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                records.append((self._line, cells))
                if first + reader.line_num > self._line + 1:
                    later = (part for cell in cells for part in cell.splitlines()[1:])
                    counts = (part.count(self._delimiter) for part in later)
                    self.spanning[self._line] = max(counts, default=-1)
                self._line = first + reader.line_num
                if reader.line_num >= len(lines):
                    break
        except csv.Error as error:
            raise InputError(
                f"{self._name}: line {self._line} cannot be read ({error}). Check its quotation "
                "marks."
            ) from None
        return records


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
