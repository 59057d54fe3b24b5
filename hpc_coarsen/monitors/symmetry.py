"""Whether rounding errors break a symmetry that the true solution keeps."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.tree import names_in
from hpc_coarsen.models.summary import KINETIC_ENERGY
from hpc_coarsen.monitors.check import Check, Observation, Stop
from hpc_coarsen.monitors.rounding import FLAT, VISIBLE

BROKEN = 0.005  # of the field's size, as a root mean square


class Symmetry(Check):
    """It stops a run whose start repeats along a periodic axis, as evenly spaced layers do, once its copies differ.

    If the start repeats n times, and the equation does not depend on that coordinate, the true solution has only the
    modes whose numbers are multiples of n. Whatever is in the others has grown from rounding.
    """

    def begin_again(self) -> None:
        self.memory = {}

    def __call__(self, seen: Observation) -> Iterator[Stop]:
        memory = self.memory
        if "repeats" not in memory and seen.probes is not None:
            memory["repeats"] = self._repeats()
        if not memory.get("repeats"):
            return
        powers, largest = self._powers(), 0.0
        for axis, count in memory["repeats"]:
            is_foreign = np.arange(powers[axis].shape[1]) % count != 0
            for name, size in zip(self._equation.names, np.sqrt(powers[axis] @ is_foreign), strict=True):
                largest = max(largest, size)
                if size > BROKEN:
                    text = (
                        f"rounding errors are being amplified in {name}: its start repeats along {'xyz'[axis]}, and by "
                        f"t = {self._time(seen.time)} they have begun to make the copies differ. Stop sooner, or give "
                        "the disturbance a size that you choose, with initial.amplitude or model.temperature"
                    )
                    yield Stop("rounding", text, is_state_sound=True)

        memory["due"] = math.inf
        if VISIBLE < largest < BROKEN and largest > memory.get("size", math.inf) > 0:  # look again after one e-fold
            memory["due"] = seen.time + (seen.time - memory["time"]) / math.log(largest / memory["size"])
        memory.update(time=seen.time, size=largest)

    def _repeats(self) -> list[tuple[int, int]]:
        """The axes along which every field repeats, each with how many times it does."""
        pencils, used = self._stepper.trip.pencils, names_in(*self._equation.expressions)
        axes = [axis for axis in range(pencils.dimension) if axis not in pencils.grid.walls and "xyz"[axis] not in used]
        is_stirred = self._stepper.origin.mechanics.get(KINETIC_ENERGY, 0.0) > 0  # by a velocity that need not repeat
        if self._equation.temperature or is_stirred or not axes:
            return []
        powers, found = self._powers(), []
        for axis in axes:
            numbers = np.flatnonzero(powers[axis].max(axis=0) > (FLAT * self._stepper.epsilon) ** 2)
            if (count := math.gcd(pencils.grid.shape[axis], *numbers)) > 1:
                found.append((axis, count))
        return found

    def _powers(self) -> list[NDArray]:
        """For each axis, the power by [field, number of the mode along it], over the square of the field's size."""
        stepper, storage = self._stepper, self._stepper.trip.storage
        grid, sizes = storage.pencils.grid, [past.peak or 1.0 for past in stepper.meter.pasts]
        powers, weights = [np.zeros((len(sizes), n)) for n in grid.spectral_shape], grid.multiplicity()
        for field, size in enumerate(sizes):
            for piece in storage.pieces():
                amplitudes = np.abs(storage.read(stepper.history.states[0][field], piece)).astype(float).T / size
                power = amplitudes**2 * weights[piece[0]]
                for axis, part in enumerate(reversed(piece)):
                    powers[axis][field, part] += power.sum(axis=tuple(set(range(power.ndim)) - {axis}))
        return [storage.pencils.comm.allreduce(each) for each in powers]
