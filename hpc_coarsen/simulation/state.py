"""The public face of a moment."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.measure.structure import StructureFactor
from hpc_coarsen.simulation.moment import Moment


class State:
    """A view of a simulation at the end of its last step, or inside it. Methods are collective: call them on every
    rank, and before the next step.
    """

    def __init__(self, moment: Moment) -> None:
        moment.summary()  # now, while every rank is here, so that one rank alone may read the properties
        self._moment = moment
        self.step: int = moment.step
        self.time: float = moment.time
        self.dt: float = moment.dt

    @property
    def energy(self) -> float:
        """F / V."""
        return self._moment.energy

    @property
    def tau(self) -> float | None:
        """The analytic time, if the model has one."""
        return self._moment.tau

    @property
    def length(self) -> float | None:
        """σ / E, with E taken above the phases' own: the volume per area of wall, if the model has walls."""
        return self._moment.length

    @property
    def mean(self) -> float:
        return self._moment.range().mean

    @property
    def minimum(self) -> float:
        return self._moment.range().low

    @property
    def maximum(self) -> float:
        return self._moment.range().high

    def local_field(self) -> NDArray:
        """This rank's part of the field, `Simulation.region`. On one rank it is the whole field."""
        return self._moment.local_field()

    def average(self, function: Callable[[NDArray], ArrayLike]) -> float:
        """The mean over the grid of a pointwise function of the field, such as `lambda phi: phi > 0`."""
        return self._moment.average(function)

    def structure_factor(self) -> StructureFactor:
        return self._moment.structure_factor()
