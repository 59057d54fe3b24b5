"""Interval arithmetic: bounds on the values of a tree, when each of its names may lie anywhere between two ends.

Samples of a function can miss its peak, and these bounds can't. They may be too wide, but the less so the narrower the
given intervals are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.formulas.splines import Spline
from hpc_coarsen.formulas.tree import OPERATIONS, Formula, Map


class Interval(NamedTuple):
    """The two ends, as numbers or as arrays."""

    low: Any
    high: Any

    @property
    def width(self) -> Any:
        return self.high - self.low

    @property
    def largest_size(self) -> Any:
        return np.maximum(-self.low, self.high)

    @property
    def least_size(self) -> Any:
        return np.maximum(np.maximum(self.low, -self.high), 0.0)


def enclosures(formula: Formula, given: Mapping[Any, Interval], nearest: float = 0.0) -> list[Interval]:
    """Bound each of a formula's list of results, from an interval for each of its names.

    A divisor that may be 0 has no finite bound. It is taken to stay away from 0 by the share `nearest` of its width.
    """
    steps, places = formula.instructions
    found: dict[int, Interval] = {}
    with np.errstate(all="ignore"):
        for place, (step, finished) in enumerate(steps):
            if isinstance(step, tuple):
                found[place] = _enclosure(step[0], [found[each] for each in step[1:]], nearest)
            elif isinstance(step, float):
                found[place] = Interval(np.float64(step), np.float64(step))
            else:
                found[place] = given[step]
            for each in finished:
                del found[each]
    return [found[place] for place in places]  # type: ignore[union-attr]


def _enclosure(operation: Any, operands: list[Interval], nearest: float) -> Interval:
    if isinstance(operation, Spline):
        return Interval(*operation.extremes(*operands[0]))
    if isinstance(operation, Map):
        return Interval(*map(np.float64, operation.span))
    function = OPERATIONS[operation]
    first = operands[0]
    match operation:
        case "+" | "*":
            return reduce(partial(_from_ends, function), operands)
        case "/":
            return _from_ends(np.multiply, first, _reciprocal(operands[1], nearest))
        case "^":
            return _power(first, operands[1], nearest)
        case "%":
            quotient = _enclosure("floor", [_enclosure("/", operands, nearest)], nearest)
            remainder = _from_ends(np.subtract, first, _from_ends(np.multiply, operands[1], quotient))
            return _chosen(quotient.width == 0, remainder, _hull(operands[1], Interval(0.0, 0.0)))
        case "abs" | "cosh" | "hypot":
            return _from_ends(function, *map(_sizes, operands))
        case "sin" | "cos":
            return _wave(function, first, crest=math.pi / 2 if operation == "sin" else 0.0)
        case "tan":
            sine, cosine = (_enclosure(name, operands, nearest) for name in ("sin", "cos"))
            return _enclosure("/", [sine, cosine], nearest)
        case "atan2":
            meets_cut = (first.least_size == 0) & (operands[1].low <= 0)
            return _chosen(meets_cut, Interval(-math.pi, math.pi), _from_ends(function, *operands))
        case "where":
            _, one, other = operands
            return _chosen(first.least_size > 0, one, _chosen(first.largest_size == 0, other, _hull(one, other)))
        case "log" | "log10" | "sqrt":
            return _from_ends(function, _within(first, 0.0, math.inf))
        case "asin" | "acos" | "atanh":
            return _from_ends(function, _within(first, -1.0, 1.0))
    return _from_ends(function, *operands)


def _from_ends(function: Callable[..., Any], first: Interval, second: Interval | None = None) -> Interval:
    """Bound a function that only rises, or only falls, with each operand while the other is held."""
    if second is None:
        values = [1.0 * function(end) for end in first]
    else:
        values = [1.0 * function(one, other) for one in first for other in second]
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _reciprocal(divisor: Interval, nearest: float) -> Interval:
    least = np.maximum(divisor.least_size, nearest * divisor.width)
    sizes = Interval(1 / divisor.largest_size, 1 / least)
    return Interval(
        np.where(divisor.low >= 0, sizes.low, -sizes.high), np.where(divisor.high <= 0, -sizes.low, sizes.high)
    )


def _power(base: Interval, exponent: Interval, nearest: float) -> Interval:
    if np.ndim(exponent.low) or exponent.width != 0:
        return _from_ends(np.power, _within(base, 0.0, math.inf), exponent)
    power = float(exponent.low)
    if not power.is_integer():
        base = _within(base, 0.0, math.inf)
    if power < 0:
        base = _reciprocal(base, nearest)
    return _from_ends(lambda each: each ** abs(power), _sizes(base) if power % 2 == 0 else base)


def _wave(function: Callable[..., Any], phase: Interval, crest: float) -> Interval:
    def passes(angle: float) -> Any:
        return np.floor((phase.high - angle) / math.tau) >= np.ceil((phase.low - angle) / math.tau)

    ends = _from_ends(function, phase)
    return Interval(np.where(passes(crest + math.pi), -1.0, ends.low), np.where(passes(crest), 1.0, ends.high))


def _sizes(interval: Interval) -> Interval:
    return Interval(interval.least_size, interval.largest_size)


def _within(interval: Interval, low: float, high: float) -> Interval:
    return Interval(np.clip(interval.low, low, high), np.clip(interval.high, low, high))


def _hull(one: Interval, other: Interval) -> Interval:
    return Interval(np.fmin(one.low, other.low), np.fmax(one.high, other.high))


def _chosen(condition: Any, one: Interval, other: Interval) -> Interval:
    return Interval(np.where(condition, one.low, other.low), np.where(condition, one.high, other.high))
