"""A file's columns, packed in blocks of rows. Only the cells that are asked for become text."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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
        self._blocks: list[list[Packed]] = []
        self._starts = [0]
        self._coded: dict[tuple[int, int], Coded] = {}

    def __len__(self) -> int:
        return self._starts[-1]

    def add(self, columns: Sequence[Sequence[Any]]) -> None:
        """Add a block of rows, given as the values of each column."""
        if not columns or not len(columns[0]):
            return
        block = []
        for values, is_number in zip(columns, self._is_number, strict=True):
            if is_number:
                plain = np.array(values, dtype=float).tobytes()
            else:
                plain = _BETWEEN.join(values).encode(errors="surrogatepass")
            block.append(Packed.of(plain, compress=bool(self._blocks)))
        self._blocks.append(block)
        self._starts.append(len(self) + len(columns[0]))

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
        plain = self._blocks[block][index].plain()
        if self._is_number[index]:
            values = np.frombuffer(plain)
        else:
            values = np.array(plain.decode(errors="surrogatepass").split(_BETWEEN), dtype=object)
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        cells = np.array(list(map(self._texts[index], distinct.tolist())), dtype=object)
        coded = cells, codes.astype(np.min_scalar_type(len(cells)))
        # Measurements seldom repeat, and keeping all of a large file's would fill the memory.
        if block == 0 or 4 * len(cells) <= len(codes):
            self._coded[block, index] = coded
        return coded
