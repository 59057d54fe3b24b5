"""What the solver is told of an equation. Every way of writing a model becomes one of these."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

from hpc_coarsen.errors import InputError
from hpc_coarsen.models.model import Model, Units

Span = tuple[float, float]


class Box(NamedTuple):
    """What an equation needs to know of the grid."""

    lengths: tuple[float, ...]
    spacing: tuple[float, ...]
    walls: tuple[int, ...]  # the axes that have them
    k2: Span  # roughly the smallest above 0, and the largest


class Range(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def size(self) -> float:
        return max(-self.low, self.high)


class Summary(NamedTuple):
    """The numbers that a round trip gives for any state."""

    energy: float
    ranges: tuple[Range, ...]  # of each field
    gauges: tuple[float, ...] = ()  # whatever else the equation asks for: its means, and then its maxima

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
    reaction: float = 0.0  # on the slope of a source that has an array of its own
    mobility: float = 1.0  # on the factor of M that varies
    least_mobility: float = 1.0  # before it is clipped at 0


class Pace(NamedTuple):
    """Of one field, in one step."""

    time: float
    gradient: float  # the rms of |∇φ|
    speed: float  # the rms of ∂φ/∂t
    drift: float  # of its mean
    travelled: float  # the start's range, or how far the mean has come if that is more


class Terrain(Protocol):
    """What the energy does over the values that the fields take."""

    scales: Scales

    def stiffnesses(self, summary: Summary | None = None) -> list[Stiffness]:
        """With no summary, those that the start promises."""

    def yardstick(self, field: int, summary: Summary, pace: Pace) -> float:
        """The change of a field that its error is a share of."""

    def surprise(self, summary: Summary, time: float, dt: float) -> float:
        """The relative error that a step makes by not seeing what happens to the parameters during it."""

    def bulk_energy(self, summary: Summary) -> float:
        """The energy density that the fields would have in their phases, with no interfaces between them."""

    def save(self) -> dict[str, Any]: ...

    def restore(self, saved: dict[str, Any], is_adaptive: bool) -> None: ...


class Wells(NamedTuple):
    """Of a double well, in the user's units."""

    phases: Span
    energies: Span  # f in each
    curvature: float  # the largest |f″| between them
    tension: float
    width: float  # of an interface: the distance between the phases over its steepest slope


@dataclass(frozen=True)
class Field:
    name: str
    symbols: Callable[[float, float, float, float], tuple[float, float]]
    """M and L, from k², kx, ky and kz."""

    amplitude: float | None = None
    """Its size, if that is known in advance."""

    weight: float = 1.0
    """Fields in different units can be compared once each is multiplied by this."""

    source: int | None = None
    """Which of the outputs of `local` is added to ∂φ/∂t."""

    mobility: int | None = None
    """Which is a factor of M that varies. It stands between the two derivatives of a conserved field."""

    slope: int | None = None
    """Which is that factor's derivative by this field, if noise needs it."""

    @property
    def is_conserved(self) -> bool:
        return bool(self.symbols(0.0, 0.0, 0.0, 0.0)[0] == 0)


@dataclass(frozen=True, kw_only=True)
class Equation:
    """∂φᵢ/∂t = −Mᵢ (Lᵢ φᵢ + ∂f/∂φᵢ) + sourceᵢ, in the model's units."""

    fields: tuple[Field, ...]

    local: Callable[[tuple, float, float, float, float], tuple[tuple, tuple, tuple]]
    """From the fields, x, y, z and t at a point, three tuples: each ∂f/∂φᵢ, then the sources, then those `kept`; f,
    then the gauges to average; and each −φᵢ and φᵢ in turn, then the gauges to take the largest of.
    """

    terrain: Callable[[Summary, Span], Terrain]
    """From the start, and the smallest and largest k² of the grid."""

    gauges: tuple[int, int] = (0, 0)
    """How many means, and how many maxima."""

    units: Units
    tension: float | None = None
    tau_power: int | None = None
    wells: Wells | None = None

    temperature: float = 0.0
    """kT."""

    is_driven: bool = False
    """By noise, a source or a parameter that changes in time, so that the energy may rise."""

    is_placed: bool = False
    """It depends on x, y or z, other than through the walls."""

    needs: str = ""
    """The range outside which it is not defined, in words."""

    model: Model | None = None
    """The same equation, if a `Model` can express it."""

    lines: tuple[str, ...] = ()
    """It as text, in the user's units."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    @property
    def outputs(self) -> int:
        return len(self.fields) + sum(field.source is not None for field in self.fields)

    @property
    def kept(self) -> list[int]:
        """The outputs that stay on the grid."""
        return [each for field in self.fields for each in (field.mobility, field.slope) if each is not None]

    def spans(self, summary: Summary) -> str:
        """For messages."""
        ends = [[self.units.offset + self.units.field * end for end in each[1:]] for each in summary.ranges]
        return ", ".join(f"{name} spans {a:.3g} to {b:.3g}" for name, (a, b) in zip(self.names, ends, strict=True))


def survey(equation: Equation, start: Summary, k2: Span) -> Terrain:
    """The terrain about a start, which must be one for which the equation is defined."""
    is_defined = math.isfinite(sum(start.flat()))
    if not is_defined and equation.lines:
        needs = f"; it needs {equation.needs}" * bool(equation.needs)
        raise InputError(f"the equation is not finite for the starting field, in which {equation.spans(start)}{needs}")
    terrain = equation.terrain(start, k2)  # a `Model` says there which of its functions fails
    if not is_defined:
        raise InputError("the energy of the starting field is not finite")
    for name, stiffness in zip(equation.names, terrain.stiffnesses() if equation.kept else (), strict=False):
        if stiffness.mobility == 0 > stiffness.least_mobility:
            raise InputError(
                f"the mobility of {name} is negative for the starting field, in which {equation.spans(start)}"
            )
    return terrain
