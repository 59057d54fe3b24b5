"""Summing modes along an axis with walls: the even ones for each even mode, and the odd ones for each odd mode."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.mode_storage import ModeStorage


class WallAdder:
    """The layout of the `WallSums` arrays of one axis, and the work that turns their terms into sums.

    The places along the axis fall into a few classes, whose members count alike and get the same sum. So if the axis
    runs across the lines, it `is_folded`: the lines of a class share their memory, to which a kernel adds each one's
    terms. `offsets` say where each line is, in an array of `size` numbers.
    """

    def __init__(self, storage: ModeStorage, axis: int) -> None:
        along = storage.pencils.grid.axes[axis]
        self._comm = storage.pencils.aligned[0].subcomm[axis]
        is_odd = along.mode_numbers() % 2
        weight = np.ones((1, 1))
        if along.is_last:  # the lanes and the two parts of an element lie along it too
            is_odd = np.stack([storage.by_group(each) for each in is_odd], axis=1).reshape(storage.groups, -1)
            outer = 1
            weight = np.tile(storage.weights, 2)
        elif axis:
            outer = storage.groups
            is_odd = is_odd[0, storage.pencils.spectral_region[1], None]
        else:
            outer = storage.shape[0]
            is_odd = is_odd[0, storage.order, None]
        rows, classes = np.unique(np.stack(np.broadcast_arrays(is_odd, weight), axis=1), axis=0, return_inverse=True)
        classes = classes.ravel()
        inner = math.prod(storage.shape) // (outer * len(classes) or 1)
        line = math.prod(storage.shape[1:])
        self.offsets = line * np.arange(storage.shape[0], dtype=np.int64)
        self.is_folded = axis > 0
        if self.is_folded:
            before, place, after = np.unravel_index(self.offsets, (outer, len(classes), inner))
            self.offsets = ((before * len(rows) + classes[place]) * inner + after).astype(np.int64)
            classes = np.arange(len(rows))
        self._shape = (outer, len(classes), inner)
        self.size = math.prod(self._shape)
        self._members = (classes == np.arange(len(rows))[:, None]).astype(storage.real)
        self._kinds = np.stack([1 - rows[:, 0], rows[:, 0]]).astype(storage.real)  # whether an entry is even or odd
        self._weights = (2 * self._kinds * rows[:, 1]).astype(storage.real)

    def finish(self, terms: NDArray) -> None:
        """Replace each of an array's entries by twice the weighted sum of those that are even if it is, and else of the
        odd ones. Collective.
        """
        array = terms.reshape(self._shape)
        alike = (self._members @ array).reshape(len(array), len(self._members), -1, self._kinds.shape[-1])
        sums = np.ascontiguousarray(np.einsum("acbe,sce->sab", alike, self._weights))
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        by_class = np.einsum("sab,sce->acbe", sums, self._kinds).reshape(*alike.shape[:2], -1)
        np.matmul(self._members.T, by_class, out=array)
