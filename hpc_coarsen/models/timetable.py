"""When an equation's expressions change, so that no step passes over a pulse or a jump.

Time is cut into pieces, until interval arithmetic shows that every `TimedPart` changes little in each, anywhere in the
box. Where a comparison switches, the cutting goes on down to the rounding of t. The pieces depend on the equation and
its start alone, so a resumed run finds the same ones.
"""

from __future__ import annotations

import bisect
import math
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.intervals import Interval, enclosures
from hpc_coarsen.formulas.timed_parts import Kind, corners, timed_parts
from hpc_coarsen.formulas.tree import Formula, Tree, names_in
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.summary import Summary

CUTS = 16  # into which a piece is cut at a time
CELLS = 4096  # into which the box is cut. More would give closer bounds, and take longer
MOST_CHANGE = 0.5  # of an argument in a piece
INSTANT = 2.0**-46  # a piece that is this share of its time is cut no further
BLURRED = (
    sys.float_info.max
)  # stands for the rate of a switch that the rounding of its argument lets be placed no closer


class Piece(NamedTuple):
    """A stretch of time. `rate` bounds how fast any argument changes in it, and is infinite for a switch."""

    start: float
    end: float
    rate: float


class Timetable:
    """The pieces for an equation, in the model's units.

    The box has these `lengths` and this `spacing`. An argument that holds a field is followed for the values that the
    field has at the `start`.
    """

    def __init__(self, equation: Equation, start: Summary, lengths: Sequence[float], spacing: Sequence[float]) -> None:
        self.is_timed = equation.is_timed
        parts = timed_parts(equation.expressions)
        units = equation.units
        found = corners(equation.expressions)
        self._corners = [time / units.time for time, _ in found]
        self._bends = [bend * units.time for _, bend in found]
        self._kinds = [part.kind for part in parts]
        self._time_unit = units.time
        trees: list[Tree] = []
        for part in parts:
            trees += [part.argument, _speed_of(part.argument), part.value, part.envelope]
        self._formula = Formula((), trees)

        # Arrays are by [piece, x, y, z, value of the fields], and in the user's units, as the trees are.
        self._given: dict[str, Interval] = {}
        for name, values in zip(equation.names, start.ranges, strict=True):
            samples = units.offset + units.field * np.array(values)
            self._given[name] = Interval(samples, samples)
        axes = [axis for axis, name in enumerate("xyz") if name in names_in(*trees)]
        self._spacing_in_cells = 1.0
        for axis in axes:
            points = round(lengths[axis] / spacing[axis])
            cells = min(round(CELLS ** (1 / len(axes))), points)
            edges = np.linspace(0, lengths[axis] * units.length, cells + 1).reshape(-1, *[1] * (3 - axis))
            self._given["xyz"[axis]] = Interval(edges[:-1], edges[1:])
            self._spacing_in_cells = min(self._spacing_in_cells, cells / points)
        self._nearest = self._spacing_in_cells if axes else 0.0
        self._rates = lru_cache(maxsize=256)(self._find_rates)
        self._latest = Piece(0.0, 0.0 if parts else math.inf, 0.0)

    def after_switch(self, time: float) -> float:
        """The time just after the switch that is at this time, or the same time if there is none."""
        for _ in range(CUTS):  # a switch at the edge of a piece is in its neighbour too
            if (piece := self._piece_at(time)).rate < math.inf:
                break
            time = piece.end
        return time

    def next_corner(self, time: float) -> float:
        """The first corner of a table after a time, or infinity."""
        place = bisect.bisect_right(self._corners, time * (1 + INSTANT))
        return self._corners[place] if place < len(self._corners) else math.inf

    def bend_at(self, time: float) -> float:
        """By how much a table's rate changes at a time, as a share of the table's spread. It is 0 but at a corner."""
        first, last = (bisect.bisect_right(self._corners, time * (1 + side * INSTANT)) for side in (-1, 1))
        return max(self._bends[first:last], default=0.0)

    def reach(self, time: float, end: float, change: float = math.inf) -> float:
        """How far a step from `time` may go towards `end`: up to a switch, or until an argument has changed so much."""
        for piece in self.pieces(time, end):
            start = max(piece.start, time)
            if piece.rate == math.inf and start > time:
                return start
            if 0 < piece.rate < math.inf:
                if start + change / piece.rate < min(piece.end, end):
                    return start + change / piece.rate
                change -= piece.rate * (piece.end - start)
        return end

    def pieces(self, time: float, end: float) -> Iterator[Piece]:
        """The pieces that lie between two times, wholly or in part."""
        while time < end:
            yield (piece := self._piece_at(time))
            time = piece.end

    def _piece_at(self, time: float) -> Piece:
        if self._latest.start <= time < self._latest.end:
            return self._latest
        # The first cuts are of [0, 1), [1, 16), [16, 256) and so on. Powers of two keep every edge exact.
        start = 0.0
        length = 1.0
        while length <= time:
            length *= CUTS
        while True:
            rates = self._rates(start, length)
            length = length / CUTS
            place = int((time - start) // length)
            start += place * length
            if rates[place] * length <= MOST_CHANGE:
                self._latest = Piece(start, start + length, rates[place])
                return self._latest
            if rates[place] == BLURRED or length <= INSTANT * max(start, INSTANT**2):
                self._latest = Piece(start, start + length, math.inf)
                return self._latest

    def _find_rates(self, start: float, length: float) -> list[float]:
        """The rate of each of the CUTS of a stretch of time."""
        edges = self._time_unit * (start + length * np.arange(CUTS + 1) / CUTS)
        middles = (edges[:-1] + edges[1:]) / 2
        duration = edges[1] - edges[0]
        earlier = edges[0] * 0.5 ** np.arange(CUTS) if start else np.full(CUTS, edges[0])
        margin = CUTS / 2 * np.spacing(edges[-1])  # a kernel rounds otherwise, so no edge may be so close to a switch
        ends = np.maximum(edges[:-1] - margin, 0.0), edges[1:] + margin
        times = (np.stack([end, middles, earlier]).reshape(3, CUTS, 1, 1, 1, 1) for end in ends)
        found = enclosures(self._formula, {**self._given, "t": Interval(*times)}, self._nearest)

        fastest = np.zeros(CUTS)
        for place, kind in enumerate(self._kinds):
            argument, speed, value, envelope = map(_by_times, found[4 * place : 4 * place + 4])
            with np.errstate(all="ignore"):
                rate = self._rate(kind, argument[0], argument[1], speed[0].largest_size, duration)
                # The width counts the change of every term, and each is rounded, even if they cancel.
                rounding = np.spacing(edges[-1]) * argument[0].width / duration
                rate = np.where((rate == math.inf) & (speed[0].largest_size * duration < rounding), BLURRED, rate)
                has_faded = envelope[0].largest_size <= np.finfo(float).eps * envelope[2].least_size.max(axis=0)
                rate = np.where(has_faded | (value[0].width == 0) | np.isnan(rate), 0.0, rate)
            fastest = np.maximum(fastest, rate.reshape(CUTS, -1).max(axis=1))
        return [each if each == BLURRED else each * self._time_unit for each in fastest.tolist()]

    def _rate(self, kind: Kind, argument: Interval, midway: Interval, speed: NDArray, duration: float) -> Any:
        """How fast an argument changes in each cell, from its bounds over each piece and at the piece's middle."""
        speed = np.fmin(speed, argument.width / duration)
        # What moves through the box need be followed no more closely than from one point of the grid to the next.
        over_a_spacing = self._spacing_in_cells * midway.width
        if kind is Kind.PHASE:
            return speed
        if kind is Kind.SATURATING:
            return speed / np.maximum(np.hypot(1.0, argument.least_size), over_a_spacing)
        if kind is Kind.DIVISOR:
            return speed / np.maximum(argument.least_size, over_a_spacing)
        low = np.fmax(argument.low, midway.low - speed * duration)
        high = np.fmin(argument.high, midway.high + speed * duration)
        passes = (low <= 0) & (high >= 0) if kind is Kind.SIGN else np.floor(high) >= np.ceil(low)
        return np.where(passes, speed / over_a_spacing, 0.0)


def _speed_of(argument: Tree) -> Tree:
    """A part's derivative in time. Without one, the width of its bounds over a piece does instead, less closely."""
    try:
        return gradient(argument, ["t"])[0]
    except InputError:
        return math.inf


def _by_times(bounds: Interval) -> list[Interval]:
    """Split bounds into those over the pieces, at their middles, and at some earlier times."""
    low, high, _ = np.broadcast_arrays(*bounds, np.empty((3, CUTS, 1, 1, 1, 1)))
    return list(map(Interval, low, high))
