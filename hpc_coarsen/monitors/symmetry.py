"""Whether rounding errors break a symmetry that the true solution keeps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend
from hpc_coarsen.builders.measurements import POWER
from hpc_coarsen.formulas.tree import names_in
from hpc_coarsen.measure.shells import ShellSums
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.summary import KINETIC_ENERGY
from hpc_coarsen.monitors.check import Check, Finding, Observation, Stop
from hpc_coarsen.monitors.rounding import FLAT, VISIBLE, amplified_in
from hpc_coarsen.stepping.blend import Blend
from hpc_coarsen.stepping.stepper import Stepper

BROKEN = 0.005  # of the field's size, as a root mean square


class Symmetry(Check):
    """The check that a start which repeats along a periodic axis, as evenly spaced layers do, keeps its copies alike.

    If the start repeats n times, and the equation does not depend on that coordinate, the true solution has only the
    modes whose numbers are multiples of n. Whatever is in the others has grown from rounding.
    """

    def __init__(self, equation: Equation, stepper: Stepper) -> None:
        super().__init__(equation, stepper)
        self._shells_along = cache(partial(_shells_along, stepper.backend))

    def begin_again(self) -> None:
        self.memory = {}

    def __call__(self, seen: Observation) -> Iterator[Stop]:
        memory = self.memory
        if "repeats" not in memory and seen.probes is not None:
            memory["repeats"] = self._repeats()
        if not memory.get("repeats"):
            return
        largest = 0.0
        for axis, count in memory["repeats"]:
            power = self._power(axis)
            is_foreign = np.arange(power.shape[1]) % count != 0
            for name, size in zip(self._equation.names, np.sqrt(power @ is_foreign), strict=True):
                largest = max(largest, size)
                if size > BROKEN:
                    finding = Finding(
                        amplified_in(name),
                        f"its start repeats along {'xyz'[axis]}, and by "
                        f"t = {self._time(seen.time)} they have begun to make the copies differ. Stop sooner, or give "
                        "the disturbance a size that you choose, with initial.amplitude or model.temperature",
                    )
                    yield Stop("rounding", finding, is_state_sound=True)

        memory["due"] = math.inf
        if VISIBLE < largest < BROKEN and largest > memory.get("size", math.inf) > 0:  # look again after one e-fold
            memory["due"] = seen.time + (seen.time - memory["time"]) / math.log(largest / memory["size"])
        memory.update(time=seen.time, size=largest)

    def _repeats(self) -> list[tuple[int, int]]:
        """The axes along which every field repeats, each with how many times it does."""
        pencils = self._stepper.backend.pencils
        used = names_in(*self._equation.expressions)
        axes = [axis for axis in range(pencils.dimension) if axis not in pencils.grid.walls and "xyz"[axis] not in used]
        is_stirred = self._stepper.origin.mechanics.get(KINETIC_ENERGY, 0.0) > 0  # by a velocity that need not repeat
        if self._equation.temperature or is_stirred or not axes:
            return []
        found = []
        for axis in axes:
            numbers = np.flatnonzero(self._power(axis).max(axis=0) > (FLAT * self._stepper.epsilon) ** 2)
            if (count := math.gcd(pencils.grid.shape[axis], *numbers)) > 1:
                found.append((axis, count))
        return found

    def _power(self, axis: int) -> NDArray:
        """The power by [field, number of waves along an axis], over the square of the field's size."""
        stepper = self._stepper
        state = Blend(stepper.history.states[0])
        sizes = [record.peak or 1.0 for record in stepper.meter.records]
        shells = self._shells_along(axis)
        return np.array([shells.total(POWER, state.of_array(field)) / size**2 for field, size in enumerate(sizes)])


def _shells_along(backend: Backend, axis: int) -> ShellSums:
    """The shells that each hold the modes with one number of waves along a periodic axis."""
    grid = backend.pencils.grid
    scales = np.zeros(grid.dimension)
    scales[axis] = grid.lengths[axis] / (2 * math.pi)
    return ShellSums(backend, scales.tolist())
