"""Keeping arrays of modes out of the way, so that a check does not need the memory of two runs."""

from __future__ import annotations

import io
import math
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Modes, StateModes
from hpc_coarsen.backends.natural_order import own_slabs, set_own_modes
from hpc_coarsen.grid.regions import Region, region_shape
from hpc_coarsen.ranks.collective import agree

MOST_IN_MEMORY = 2**22  # bytes of one state on one rank


class Shelf:
    """Copies of one rank's modes of some states, in natural order, by [state, array].

    If they are large, they are in a file without a name in `folder`, or else in the system's folder for such files.
    """

    def __init__(self, backend: Backend, arrays: int, folder: Path | None) -> None:
        self.pencils = backend.pencils
        self.dtype = np.result_type(backend.real, 1j)
        self._nbytes = math.prod(self.pencils.spectral_shape) * self.dtype.itemsize
        self.arrays = arrays
        self.states = 0
        with agree(self.pencils.comm):
            is_small = arrays * self._nbytes <= MOST_IN_MEMORY
            self._file: IO[bytes] = io.BytesIO() if is_small else tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @classmethod
    def of(cls, backend: Backend, states: Sequence[StateModes], folder: Path | None) -> Shelf:
        """A shelf with copies of some states. Collective."""
        shelf = cls(backend, len(states[0]), folder)
        for state in states:
            shelf.add(backend, state)
        return shelf

    def add(self, backend: Backend, state: Sequence[Modes]) -> None:
        """Put a copy of one more state on it. Collective."""
        with agree(self.pencils.comm):
            self._file.seek(0, io.SEEK_END)
            for modes in state:
                for slab in own_slabs(backend, modes):
                    self._file.write(slab.data)
            self._file.flush()  # a full disk is then found here, by all ranks
        self.states += 1

    def keep(self, count: int) -> None:
        """Drop all but the first so many states."""
        self._file.truncate(count * self.arrays * self._nbytes)
        self.states = count

    def get(self, state: int, array: int, slab: Region | None = None) -> NDArray:
        """One array, or a slab of it that is whole along all axes but the last."""
        own = self.pencils.spectral_region
        slab = slab or own
        values = np.empty(region_shape(slab), self.dtype)
        self._file.seek(
            (state * self.arrays + array) * self._nbytes + (slab[0].start - own[0].start) * values[0].nbytes
        )
        self._file.readinto(values)  # type: ignore[attr-defined]
        return values

    def state(self, state: int) -> Iterator[NDArray]:
        """Each array of one state in turn."""
        return (self.get(state, array) for array in range(self.arrays))

    def put_back(self, backend: Backend, states: Sequence[StateModes]) -> None:
        """Fill as many of some states as it has."""
        for index, state in enumerate(states[: self.states]):
            for modes, values in zip(state, self.state(index), strict=True):
                set_own_modes(backend, modes, values)
