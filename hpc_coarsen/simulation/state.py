"""The state of a simulation, as users see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.interrupt import uninterrupted


class State:
    """A view of a simulation at the end of its last step, or inside it. Methods are collective: call them on every
    rank, and before the next step. With several fields, what belongs to one comes as a dictionary by name.
    """

    def __init__(self, state: InterpolatedState) -> None:
        state.summary()  # now, while every rank is here, so that one rank alone may read the properties
        self._state = state
        self.fields: tuple[str, ...] = state.names
        self.step: int = state.shown_step
        self.time: float = state.shown_time
        self.dt: float = state.dt

    @property
    def energy(self) -> float:
        """The energy density E = F / V."""
        return self._state.energy

    @property
    def tau(self) -> float | None:
        """The analytic time, if the model has one."""
        return self._state.tau

    @property
    def length(self) -> float | None:
        """σ / E, with E taken above the phases' own: the volume per area of interface, if the model has a tension."""
        return self._state.length

    @property
    def mean(self) -> Any:
        """The field's mean over the grid."""
        return self._by_field(lambda field: self._state.ranges()[field].mean)

    @property
    def minimum(self) -> Any:
        """The field's least value."""
        return self._by_field(lambda field: self._state.ranges()[field].low)

    @property
    def maximum(self) -> Any:
        """The field's largest value."""
        return self._by_field(lambda field: self._state.ranges()[field].high)

    @uninterrupted()
    def field(self, name: str | None = None) -> Any:
        """A copy of the field as a mpi4py-fft `DistArray`, which outlives the simulation."""
        return self._by_field(self._state.distributed_fields().__getitem__, name)

    @uninterrupted()
    def local_field(self, name: str | None = None) -> Any:
        """This rank's part of the field, `Simulation.region`. On one rank it is the whole field."""
        return self._by_field(self._state.local_fields().__getitem__, name)

    @uninterrupted()
    def quantity(self, text: str) -> Any:
        """One of output.quantities by its name, or any expression such as "mu(phi)", as a `DistArray`."""
        return self._state.distributed_quantity(text)

    @uninterrupted()
    def average(self, function: Callable[..., ArrayLike] | str) -> float:
        """The mean over the grid of a quantity, or of a pointwise function of the fields, in order, such as
        `lambda phi: phi > 0`.
        """
        return self._state.visit_quantity(function) if isinstance(function, str) else self._state.average(function)

    @uninterrupted()
    def structure_factor(self, name: str | None = None) -> Any:
        """The structure factor S(k), from which the correlation function and some lengths follow."""
        return self._by_field(self._state.structure_factor, name)

    def _by_field(self, find: Callable[[int], Any], name: str | None = None) -> Any:
        if name is None and len(self.fields) > 1:
            return {name: find(field) for field, name in enumerate(self.fields)}
        if name is not None and name not in self.fields:
            raise InputError(f"there is no field called {name!r}; {suggestion(name, self.fields)}")
        return find(self.fields.index(name) if name else 0)
