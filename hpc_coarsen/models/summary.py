"""The few numbers that describe a state, which every pass over the grid gives."""

from __future__ import annotations

from typing import NamedTuple

Span = tuple[float, float]


class Range(NamedTuple):
    """The mean of a field, and its least and largest value."""

    mean: float
    low: float
    high: float

    @property
    def size(self) -> float:
        """The largest |φ|."""
        return max(-self.low, self.high)


class Summary(NamedTuple):
    """A state's energy, ranges and other statistics, in the model's units."""

    energy: float  # F / V
    ranges: tuple[Range, ...]  # of each field
    statistics: tuple[float, ...] = ()  # the values of `Equation.means`, and then of `Equation.maxima`

    def flat(self) -> list[float]:
        """All the numbers in one list, as a checkpoint holds them."""
        return [self.energy, *(value for each in self.ranges for value in each), *self.statistics]
