"""A profile: the mean of a field over all axes but one."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.grid.regions import Region


class ProfileSums:
    """The profile along one axis of a grid with this shape."""

    def __init__(self, shape: tuple[int, ...], axis: int) -> None:
        self._axis = axis
        self._others = tuple(each for each in range(len(shape)) if each != axis)
        self._sums = np.zeros(shape[axis])
        self._counts = np.zeros(shape[axis])

    def add(self, region: Region, values: NDArray, weights: NDArray | None = None) -> None:
        """Add the values of a region of the field, whose points may have weights."""
        if weights is None:
            self._counts[region[self._axis]] += values.size // values.shape[self._axis]
        else:
            self._counts[region[self._axis]] += weights.sum(axis=self._others, dtype=float)
            values = weights * values
        self._sums[region[self._axis]] += values.sum(axis=self._others, dtype=float)

    def gathered(self, comm: MPI.Intracomm) -> NDArray:
        """The profile of all ranks' points. It is NaN where those have no weight. Collective."""
        with np.errstate(invalid="ignore"):
            return comm.allreduce(self._sums) / comm.allreduce(self._counts)
