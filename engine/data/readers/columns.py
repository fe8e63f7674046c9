"""A file's columns, packed in blocks of rows. Only the cells that are asked for become text."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from readout.engine.arrays import Floats
from readout.engine.data.content import Packed

# A reader holds about this many cells as Python objects at a time.
BLOCK_CELLS = 250_000
# No reader lets this character into a cell.
_BETWEEN = "\0"

# The distinct cells of a block's column, and which of them each row has.
Coded = tuple[NDArray[np.object_], NDArray[Any]]


class Columns:
    """Columns of text or, where ``is_number``, of numbers; ``texts`` give their values as cells."""

    def __init__(self, is_number: Sequence[bool], texts: Sequence[Callable[[Any], str]]) -> None:
        self._is_number, self._texts = is_number, texts
        self._blocks: list[Sequence[Packed | Sequence[Any]]] = []
        self._starts = [0]
        self._coded: dict[tuple[int, int], Coded] = {}

    def __len__(self) -> int:
        return self._starts[-1]

    def add(self, columns: Sequence[Sequence[Any]]) -> None:
        """Add a block of rows, given as the values of each column."""
        if not columns or not len(columns[0]):
            return
        self._starts.append(len(self) + len(columns[0]))
        is_small = len(self) * len(columns) <= BLOCK_CELLS  # Then packing gains nothing.
        self._blocks.append(columns if is_small else list(map(_packed, columns, self._is_number)))

    def cells(self, index: int, rows: Sequence[int]) -> list[str]:
        """Those of the column at ``index`` in these ``rows``, which may be in any order."""
        wanted = np.asarray(rows, dtype=np.int32)
        order = np.argsort(wanted, kind="stable")
        cuts = np.searchsorted(wanted[order], np.array(self._starts, dtype=np.int32))
        cells = np.empty(len(wanted), dtype=object)
        for block in np.flatnonzero(np.diff(cuts)).tolist():
            distinct, codes = self._code(block, index)
            inside = order[cuts[block] : cuts[block + 1]]
            cells[inside] = distinct[codes[wanted[inside] - self._starts[block]]]
        return cells.tolist()

    def _code(self, block: int, index: int) -> Coded:
        if (block, index) in self._coded:
            return self._coded[block, index]
        held, is_number = self._blocks[block][index], self._is_number[index]
        given = _unpacked(held, is_number) if isinstance(held, Packed) else held
        # Adding zero takes the sign off -0, which would stand for every zero.
        values = np.asarray(given, dtype=float) + 0.0 if is_number else np.asarray(given, object)
        codes, distinct = pd.factorize(values, use_na_sentinel=not is_number)
        cells = np.array(list(map(self._texts[index], distinct.tolist())), dtype=object)
        coded = cells, codes.astype(np.min_scalar_type(len(cells)))
        # Measurements seldom repeat, and keeping all of a large file's would fill the memory.
        if not isinstance(held, Packed) or 4 * len(cells) <= len(codes):
            self._coded[block, index] = coded
        return coded


def _packed(values: Sequence[Any], is_number: bool) -> Packed:
    if is_number:
        return Packed.of(np.array(values, dtype=float).tobytes())
    return Packed.of(_BETWEEN.join(values).encode(errors="surrogatepass"))


def _unpacked(packed: Packed, is_number: bool) -> Floats | list[str]:
    if is_number:
        return np.frombuffer(packed.plain())
    return packed.plain().decode(errors="surrogatepass").split(_BETWEEN)
