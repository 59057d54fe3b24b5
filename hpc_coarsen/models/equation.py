"""What the solver is told of an equation. Every way of writing a model becomes one of these."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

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
    restoring: float = 0.0  # a lower bound on f″ + L, if that is above 0
    coupling: float = 0.0  # on Σ |φⱼ ∂(∂φ/∂t)/∂φⱼ| over the other fields j, whose rounding this one feels


class Pace(NamedTuple):
    """Of one field, in one step."""

    time: float
    gradient: float  # the rms of |∇φ|
    speed: float  # the rms of ∂φ/∂t
    drift: float  # of its mean
    travelled: float  # the start's range, or how far the mean has come if that is more
    path: float  # the sum of the rms changes of all its steps


class Terrain(Protocol):
    """What the energy does over the values that the fields take."""

    scales: Scales

    def stiffnesses(self, summary: Summary | None = None) -> list[Stiffness]:
        """With no summary, those that the start promises."""

    def yardstick(self, field: int, summary: Summary, pace: Pace) -> float:
        """The change of a field that its error is a share of."""

    def surprise(self, summary: Summary, time: float, dt: float, paths: Sequence[float]) -> float:
        """The relative error that a step makes by not seeing what happens to the parameters during it. `paths` are
        how far each field has moved so far.
        """

    def coming_changes(self, time: float) -> list[float]:
        """How far the parameters' changes will soon push each field: the scale of one that is still nothing."""

    def parameter_time(self, duration: float, briefest: float) -> float:
        """The time in which the parameters change by as much as they vary between t = 0 and `duration`: 1/ω for a
        wave. What they do in less than the share `briefest` of that counts for less.
        """

    def scales_at(self, field: int, summary: Summary) -> Scales:
        """Those of one field, in one state."""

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

    source: int | None = None
    """Which of the outputs of `local` is added to ∂φ/∂t."""

    mobility: int | None = None
    """Which is a factor of M that varies. It stands between the two derivatives of a conserved field."""

    slope: int | None = None
    """Which is that factor's derivative by this field, if noise needs it."""

    group: int = 0
    """Fields of one group are joined by the energy, directly or through others. Their work can be added up."""

    is_isolated: bool = True
    """Its equation holds neither another field nor the time."""

    keeps_zero: bool = False
    """If it is 0 everywhere it stays 0, whatever the others do. Rounding then sets no limit to how far it can decay."""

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

    bounds: tuple[Span, ...] = ()
    """That range, as far as it is one for each field alone, in the user's units."""

    is_timed: bool = False
    """It depends on t."""

    has_sources: bool = False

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

    def summary_from(self, flat: Sequence[float]) -> Summary:
        """The reverse of `Summary.flat`. Gauges that an older checkpoint lacks are 0."""
        count = len(self.fields)
        ranges, gauges = [Range(*flat[1 + 3 * i : 4 + 3 * i]) for i in range(count)], flat[1 + 3 * count :]
        return Summary(flat[0], tuple(ranges), (*gauges, *[0.0] * (sum(self.gauges) - len(gauges))))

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
