"""The layout of the data that two pencils exchange.

The data is an array [array, s, a, b] of elements. In the *outer* stage a rank works on whole lines along a, for the
share of b that it *owns*. In the *inner* stage it is a *reader*, and works on whole lines along b, for its share of a.

Shares are cut into *cells* of a few a by a few b, which are contiguous, so that both stages use memory in long runs.
The cells that one owner and one reader have in common are a *tile*.
"""

from __future__ import annotations

from typing import NamedTuple


class Layout(NamedTuple):
    """The shape of an exchange's data, and this rank's shares of it."""

    arrays: int
    depth: int  # of s
    height: int  # of a cell, in values of a
    width: int  # of a cell, in elements
    lanes: int  # the values of b in an element
    element_bytes: int
    a: slice
    b: slice
    by_rows: bool  # whether the inner stage takes every s for each a, and not every a for each s

    @property
    def cell_bytes(self) -> int:
        """The size of a cell."""
        return self.height * self.width * self.element_bytes

    @property
    def elements(self) -> int:
        """How many elements this rank's share of b takes up."""
        return -(-(self.b.stop - self.b.start) // self.lanes)

    @property
    def rows(self) -> int:
        """How many cells this rank's share of a takes up."""
        return -(-(self.a.stop - self.a.start) // self.height)

    @property
    def columns(self) -> int:
        """How many cells this rank's share of b takes up."""
        return -(-self.elements // self.width)


class Tile(NamedTuple):
    """Where a tile's first cell is, and how many cells apart they are along each index."""

    address: int
    by_array: int
    by_s: int
    by_row: int
    by_column: int


def pitch(cells: int) -> int:
    """The room that a run of cells is given. A spare cell keeps long runs from falling in the same cache sets."""
    return cells + (cells >= 32 and cells % 8 == 0)
