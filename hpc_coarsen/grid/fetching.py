"""Fetching any entries of an array that is spread over the ranks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from hpc_coarsen.grid.regions import Region
from hpc_coarsen.ranks.collective import agree


def fetch(comm: MPI.Intracomm, held: Region, values: NDArray, wanted: Sequence[NDArray]) -> NDArray:
    """`whole[np.ix_(*wanted)]`, where each rank has the `values` of the region that it has `held`. Collective."""
    pickled = pkl5.Intracomm(comm)  # which has no limit of 2 GB
    everyone = pickled.allgather((held, wanted))
    with agree(comm):
        found = np.empty([len(indices) for indices in wanted], values.dtype)
    for distance in range(comm.size):
        target = (comm.rank + distance) % comm.size
        origin = (comm.rank - distance) % comm.size
        piece = values[_common(held, everyone[target][1])[0]]
        if distance:
            piece = pickled.sendrecv(piece, target, source=origin)
        found[_common(everyone[origin][0], wanted)[1]] = piece
    return found


def _common(held: Region, wanted: Sequence[NDArray]) -> tuple[tuple, tuple]:
    """The entries that are both held and wanted, as indices into each."""
    in_held = []
    in_wanted = []
    for part, indices in zip(held, wanted, strict=True):
        places = np.flatnonzero((part.start <= indices) & (indices < part.stop))
        in_wanted.append(places)
        in_held.append(indices[places] - part.start)
    return _outer(in_held), _outer(in_wanted)


def _outer(indices: list[NDArray]) -> tuple:
    """As `np.ix_`. If each axis has one run of indices they are slices, which copy many times faster."""
    if all(len(each) and (np.diff(each) == 1).all() for each in indices):
        return tuple(slice(each[0], each[-1] + 1) for each in indices)
    return np.ix_(*indices)
