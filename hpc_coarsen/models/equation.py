"""What a scheme is told of an equation. Every way of writing a model becomes one of these."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

Span = tuple[float, float]


class Range(NamedTuple):
    mean: float
    low: float
    high: float


class Summary(NamedTuple):
    """The numbers that a round trip gives for any state."""

    energy: float
    ranges: tuple[Range, ...]  # of each field
    gauges: tuple[float, ...] = ()  # the largest values of whatever else the equation asks for

    def flat(self) -> list[float]:
        return [self.energy, *(value for each in self.ranges for value in each), *self.gauges]

    @classmethod
    def from_flat(cls, values: Sequence[float], fields: int) -> Self:
        ranges = tuple(Range(*values[1 + 3 * i : 4 + 3 * i]) for i in range(fields))
        return cls(values[0], ranges, tuple(values[1 + 3 * fields :]))


class Scales(NamedTuple):
    """In the model's units."""

    length: float
    time: float


class Stiffness(NamedTuple):
    """Of one field, where it is and where it is bound to go."""

    most: float  # a bound on f″
    curvature: float  # on |f″|
    is_convex: bool  # no mode can grow


class Terrain(Protocol):
    """What the energy does over the values that the fields take."""

    scales: Scales

    def stiffnesses(self, summary: Summary) -> list[Stiffness]: ...

    def bulk_energy(self, summary: Summary) -> float:
        """The energy density that the fields would have in their phases, with no walls between them."""

    def save(self) -> dict[str, Any]: ...

    def restore(self, saved: dict[str, Any], is_adaptive: bool) -> None: ...


@dataclass(frozen=True)
class Field:
    symbols: Callable[[float, float, float, float], tuple[float, float]]
    """M and L, from k², kx, ky and kz."""

    amplitude: float = 1.0


@dataclass(frozen=True)
class Equation:
    """∂φᵢ/∂t = −Mᵢ (Lᵢ φᵢ + ∂f/∂φᵢ), in the model's units."""

    fields: tuple[Field, ...]

    local: Callable[[tuple, float, float, float, float], tuple[tuple, tuple, tuple]]
    """From the fields, x, y, z and t at a point: each ∂f/∂φᵢ; (f,); and each −φᵢ and φᵢ in turn, then the gauges."""

    survey: Callable[[Summary, Span], Terrain]
    """From the start, and the smallest and largest k² of the grid."""

    gauges: int = 0
