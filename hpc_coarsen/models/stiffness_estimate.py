"""What a step and its control ask about an equation's stiffness. `stiffness/` has the two ways to answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from numpy.typing import NDArray

from hpc_coarsen.models.summary import Summary


class Scales(NamedTuple):
    """The length and the time on which a field changes, in the model's units."""

    length: float
    time: float


class Stiffness(NamedTuple):
    """Bounds for one field, over the values that it has and those that it is bound to reach."""

    highest_curvature: float  # on f″
    curvature: float  # on |f″|
    is_convex: bool  # no mode can grow
    reaction: float = 0.0  # on the slope of the source
    mobility: float = 1.0  # on the factor of M that varies
    least_mobility: float = 1.0  # that factor's least value, before it is clipped at 0
    restoring: float = 0.0  # a lower bound on f″ + Λ, if that is above 0
    coupling: float = 0.0  # on Σ |φⱼ ∂(∂φ/∂t)/∂φⱼ| over the other fields j, whose rounding this one feels
    derivative_bounds: tuple[float, ...] = ()  # on the coefficients of terms with derivatives, for `DerivativeRates`
    flow_bounds: tuple[float, ...] = ()  # those that `flow_graph.py` lists, if a flow carries the field

    @classmethod
    def from_list(cls, saved: list) -> Stiffness:
        """The bounds as a checkpoint holds them, with lists in place of the tuples."""
        return cls(*(tuple(each) if isinstance(each, list) else each for each in saved))  # type: ignore[arg-type]

    def flat(self) -> tuple[float, ...]:
        """All the numbers in one tuple."""
        return self[:-2] + self.derivative_bounds + self.flow_bounds

    def relaxation_rate(self, mobility: float, linear: float) -> float:
        """M max(|f″|/2, Λ) plus the source's slope, for a wave with this M and Λ. A field's own length and time are
        those of the wave whose Λ is |f″|/2.
        """
        return self.mobility * mobility * max(self.curvature / 2, linear) + self.reaction


class FieldRates(NamedTuple):
    """How one field changes in space and in time, at the end of a step."""

    time: float
    gradient: float  # the rms of |∇φ|
    speed: float  # the rms of ∂φ/∂t
    drift: float  # the rate of change of its mean
    travelled: float  # the start's range, or how far the mean has come if that is more
    path: float  # the sum of the rms changes of all its steps


class StiffnessEstimate(ABC):
    """What the equation does over the values that the fields take. By default, it does not depend on the time."""

    scales: Scales

    @abstractmethod
    def stiffnesses(self, summary: Summary | None = None) -> list[Stiffness]:
        """Each field's bounds in a state, or with no summary, those that the start promises."""

    @abstractmethod
    def error_scale(self, field: int, summary: Summary, rates: FieldRates) -> float:
        """The change of a field that its error is a share of."""

    @abstractmethod
    def bulk_energy(self, summary: Summary) -> float:
        """The energy density that the fields would have in their phases, with no interfaces between them."""

    def scales_at(self, field: int, summary: Summary) -> Scales:
        """The scales of one field, in one state."""
        return self.scales

    def pushes(self, times: NDArray) -> list[float]:
        """How far the parameters' changes over some times push each field. That is the scale of one that is still 0."""
        return [0.0]

    def save(self) -> dict[str, Any]:
        """What a checkpoint must hold, for `restore`."""
        return {}

    def restore(self, saved: dict[str, Any], is_adaptive: bool) -> None:  # noqa: B027
        """Take up what `save` gave."""
