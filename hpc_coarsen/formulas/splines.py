"""Functions of one number that are given by a table: straight lines between its rows, or a cubic spline."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.tree import Tabulated, Tree, apply, distinct_parts, rewritten

MARGIN = 1e-9  # of a table's range, by which rounding may carry its argument beyond an end


@dataclass(frozen=True)
class Entry:
    """The operation that reads an array of doubles at an index. It is all that a back end knows of a table."""

    content: bytes = field(repr=False)

    def __call__(self, index: Any) -> NDArray:
        return self.values[np.asarray(index, int)]

    @property
    def values(self) -> NDArray:
        """The array, which shares the memory of `content`."""
        return np.frombuffer(self.content)


@dataclass(frozen=True)
class Spline(Tabulated):
    """The curve through some rows, or its derivative of some `order`. Beyond the rows it keeps its last value, which
    serves only estimates and trial steps: a run stops once an argument is out there.
    """

    name: str
    rows: bytes = field(repr=False)  # pairs of doubles, of which the first rises from row to row
    is_straight: bool
    order: int = 0

    def __call__(self, argument: Any) -> Any:
        knots = self.knots
        argument = np.clip(argument, knots[0], knots[-1])
        piece = np.clip(np.searchsorted(knots, argument, side="right") - 1, 0, len(knots) - 2)
        value = 0.0 * argument
        for coefficients in self._polynomials:
            value = value * (argument - knots[piece]) + coefficients[piece]
        return value

    @property
    def derivative(self) -> Spline:
        return replace(self, order=self.order + 1)

    @property
    def knots(self) -> NDArray:
        """The table's first column."""
        return np.frombuffer(self.rows)[::2]

    @property
    def spread(self) -> float:
        """How far the table's largest value lies above its least."""
        return float(np.ptp(np.frombuffer(self.rows)[1::2]))

    @property
    def allowed(self) -> tuple[float, float]:
        """The least and the largest argument that the table covers, with a margin for rounding."""
        low, high = self.knots[[0, -1]].tolist()
        return low - MARGIN * (high - low), high + MARGIN * (high - low)

    def out_of_range(self, argument: str, value: float) -> str:
        """Say in words that an argument has a value which the table does not cover."""
        low, high = self.knots[[0, -1]]
        return f"the table of {self.name} covers {argument} from {low:.9g} to {high:.9g}, and not {value:.9g}"

    def corners(self) -> tuple[NDArray, NDArray]:
        """Where straight lines meet at an angle or end, and the change of slope at each of those places."""
        slopes = np.pad(self._polynomials[0], 1)
        bends = np.diff(slopes)
        is_corner = np.abs(bends) > MARGIN * np.abs(slopes[1:])
        return self.knots[is_corner], bends[is_corner]

    def row_numbers(self) -> Spline:
        """The straight lines that are a whole number at each row, and between two whole numbers elsewhere."""
        knots = self.knots
        beyond = knots[-1] - knots[0]
        places = [knots[0] - beyond, *knots, knots[-1] + beyond]
        numbers = [-0.5, *range(len(knots)), len(knots) - 0.5]
        return Spline(self.name, np.column_stack([places, numbers]).tobytes(), is_straight=True)

    def extremes(self, low: Any, high: Any) -> tuple[NDArray, NDArray]:
        """The least and the largest value at two arguments and at the rows between them."""
        ends = self(low), self(high)
        first, last = np.broadcast_arrays(*(np.searchsorted(self.knots, each) for each in (low, high)))
        has_rows = first < last
        level = np.log2(np.maximum(last - first, 1)).astype(int)
        found = []
        for extreme, table in zip((np.fmin, np.fmax), _running_extremes(self), strict=True):
            halves = table[level, np.where(has_rows, first, 0)], table[level, np.where(has_rows, last - 2**level, 0)]
            found.append(extreme(extreme(*ends), np.where(has_rows, extreme(*halves), np.nan)))
        return found[0], found[1]

    def written_out(self, argument: Tree) -> Tree:
        """The same function in `Entry`s, by Horner's rule. Every derivative reads the same entries."""
        knots = self.knots
        inside = apply("min", apply("max", ("double", argument), float(knots[0])), float(knots[-1]))
        piece, start = _piece_of(inside, knots)
        offset = apply("-", inside, start)
        polynomials = _polynomials(self.rows, self.is_straight, 0)
        value: Tree = 0.0
        for power in reversed(range(self.order, len(polynomials))):
            coefficient = (Entry(polynomials[-1 - power].tobytes()), piece)
            value = apply("+", apply("*", value, offset), apply("*", float(math.perm(power, self.order)), coefficient))
        return value

    @property
    def _polynomials(self) -> NDArray:
        return _polynomials(self.rows, self.is_straight, self.order)


def splines_in(*trees: Tree) -> list[tuple[Spline, Tree]]:
    """Each table that some trees use, with its argument. A table's derivatives count as the table."""
    found = [part for part in distinct_parts(*trees) if isinstance(part, tuple) and isinstance(part[0], Spline)]
    return list(dict.fromkeys((replace(spline, order=0), argument) for spline, argument in found))


def undefined_beyond_tables(tree: Tree) -> Tree:
    """A tree that is NaN wherever the argument of one of its tables is out of range."""

    def rule(part: Any, visit: Any) -> Tree | None:
        if not (isinstance(part, tuple) and isinstance(part[0], Spline)):
            return None
        argument = visit(part[1])
        low, high = part[0].allowed
        is_covered = apply("*", apply(">=", argument, low), apply("<=", argument, high))
        return ("+", apply(part[0], argument), ("sqrt", apply("-", is_covered, 1.0)))

    return rewritten(tree, rule) if splines_in(tree) else tree


def _piece_of(inside: Tree, knots: NDArray) -> tuple[Tree, Tree]:
    """The number of the piece that holds an argument, and where that begins. Unless the knots are evenly spaced, it
    takes a binary search, which has no branch.
    """
    pieces = len(knots) - 1
    first = float(knots[0])
    width = float(knots[-1] - first) / pieces
    if np.abs(knots - first - width * np.arange(len(knots))).max() <= 1e-12 * width * pieces:
        number = apply("min", apply("floor", apply("*", 1 / width, apply("-", inside, first))), pieces - 1.0)
        return number, apply("+", first, apply("*", width, number))
    levels = math.ceil(math.log2(pieces))
    starts = Entry(np.pad(knots[:-1], (0, 2**levels - pieces), constant_values=math.inf).tobytes())
    piece: Tree = 0.0
    for stride in (2.0**level for level in reversed(range(levels))):
        is_beyond = apply(">=", inside, (starts, apply("+", piece, stride)))
        piece = apply("+", piece, apply("*", stride, is_beyond))
    return piece, (starts, piece)


@lru_cache(maxsize=64)
def _polynomials(rows: bytes, is_straight: bool, order: int) -> NDArray:
    """The coefficients by [power, piece], from the highest power down, in the distance from each piece's start."""
    knots, values = np.frombuffer(rows).reshape(-1, 2).T
    if is_straight:
        found = np.array([np.diff(values) / np.diff(knots), values[:-1]])
    else:
        from scipy.interpolate import CubicSpline  # slow to load

        found = CubicSpline(knots, values).c
    for _ in range(order):
        found = found[:-1] * np.arange(len(found) - 1, 0, -1)[:, None]
    return found


@lru_cache(maxsize=16)
def _running_extremes(spline: Spline) -> tuple[NDArray, NDArray]:
    """The least and the largest value among the 2ⁿ rows from each row on, by [n, row]."""
    tables = []
    for extreme in (np.fmin, np.fmax):
        levels = [spline(spline.knots)]
        for level in range(int(math.log2(len(spline.knots)))):
            levels.append(extreme(levels[-1], np.roll(levels[-1], -(2**level))))
        tables.append(np.array(levels))
    return tables[0], tables[1]
