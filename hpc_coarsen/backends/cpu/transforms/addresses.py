"""Finding the elements of a line among the tiles of an exchange."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.codegen.arguments import Ints, Words
from hpc_coarsen.backends.cpu.codegen.vector_code import Code
from hpc_coarsen.backends.cpu.exchange.exchange import Exchange


class Addresses(NamedTuple):
    """Where `length` elements of a line are. Each has an origin, from which it moves by whole cells with the array,
    with s and with the line's own cell. They move differently, as they are in the tiles of different ranks.
    """

    length: int
    cell_bytes: int
    lines_per_cell: int
    origins: Ints
    by_array: Words
    by_s: Words
    by_cell: Words
    table: Ints  # the addresses for one line

    def find(self, code: Code, array: Any, s: Any, cell: Any) -> None:
        """Write the instructions that fill the table."""
        array = code.word(array)
        s = code.word(s)
        cell = code.word(cell)
        size = code.whole(code.word(self.cell_bytes))
        for i in code.range(0, self.length, unroll=True):
            cells = self.by_array[i] * array + self.by_s[i] * s + self.by_cell[i] * cell
            self.table[i] = self.origins[i] + code.whole(cells) * size


def addresses(exchange: Exchange, is_outer: bool, is_writing: bool, indices: NDArray | None = None) -> Addresses:
    """The addresses at which a stage reads or writes some indices along its lines, or else those of a line's cells."""
    indices = exchange.cell_starts(is_outer) if indices is None else indices
    (origins, steps) = exchange.locate(indices, is_outer, is_writing)
    layout = exchange.layout
    sizes = (len(indices), layout.cell_bytes, layout.width if is_outer else 1)
    arrays = (origins.astype(np.int64), *steps.astype(np.int32, order="C"), np.zeros(len(indices), np.int64))
    return Addresses(*sizes, *arrays)
