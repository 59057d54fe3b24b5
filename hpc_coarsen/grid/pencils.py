"""Which part of the grid each rank holds, at each stage of the transform."""

from __future__ import annotations

from functools import cache
from typing import Any

from mpi4py import MPI
from mpi4py_fft import DistArray
from mpi4py_fft.pencil import Pencil, Subcomm
from numpy.typing import NDArray

from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.ranks.process_grid import choose_process_grid


class Pencils:
    """mpi4py-fft's decomposition of a grid's half spectrum: slabs in 2D, pencils in 3D.

    A rank has every kx. Regions of the spectrum have the axes reversed, as in a checkpoint: [ky, kx] or [kz, ky, kx].
    """

    def __init__(self, grid: Grid, comm: MPI.Intracomm, process_grid: tuple[int, ...] | None = None) -> None:
        self.process_grid = choose_process_grid(grid.shape, comm.size, process_grid)
        self.comm = comm
        self.dimension = grid.dimension
        self.grid = grid = grid.with_two_axes()
        self._subcomms = Subcomm(comm, [*self.process_grid, 1], reorder=False)

        # aligned[axis] holds whole lines along that axis.
        self.aligned = [Pencil(self._subcomms, grid.spectral_shape, axis=-1)]
        for axis in reversed(range(grid.dimension - 1)):
            self.aligned.insert(0, self.aligned[0].pencil(axis))

        self.real_region = (*_region(self.aligned[-1])[:-1], slice(0, grid.shape[-1]))
        self.own = self.real_region[: self.dimension]  # as the user sees it
        self.spectral_region = _region(self.aligned[0])[::-1]
        self.spectral_shape: tuple[int, ...] = self.aligned[0].subshape[::-1]
        self.holds_mean = not any(self.aligned[0].substart)

    def shares(self, axis: int) -> tuple[MPI.Intracomm, slice, slice]:
        """The ranks that exchange between this axis and the next, and this rank's share of each axis."""
        outer, inner = self.aligned[axis : axis + 2]
        return inner.subcomm[axis], _region(inner)[axis], _region(outer)[axis + 1]

    def distributed(self, values: NDArray) -> DistArray:
        """This rank's region of a field, as part of the whole. Collective."""
        shape = self.grid.shape[: self.dimension]
        subcomms = _lasting_subcomms(self.comm, self.process_grid)
        return DistArray(shape, subcomms, dtype=values.dtype, buffer=values, alignment=len(shape) - 1)

    def close(self) -> None:
        """Free the communicators."""
        self._subcomms.destroy()


def _lasting_subcomms(comm: MPI.Intracomm, process_grid: tuple[int, ...]) -> Subcomm:
    """The communicators of a process grid, which are kept with `comm` and freed with it.

    So any number of arrays need only one set.
    """
    kept: Any = comm.Get_attr(_lasting_key())
    if kept is None:
        comm.Set_attr(_lasting_key(), kept := {})
    if process_grid not in kept:
        kept[process_grid] = Subcomm(comm, [*process_grid, 1], reorder=False)
    return kept[process_grid]


@cache
def _lasting_key() -> int:
    def free(comm: MPI.Comm, key: int, kept: dict[tuple[int, ...], Subcomm]) -> None:
        if comm not in (MPI.COMM_WORLD, MPI.COMM_SELF):  # those end with MPI
            for subcomms in kept.values():
                subcomms.destroy()

    return MPI.Comm.Create_keyval(delete_fn=free)


def _region(pencil: Pencil) -> Region:
    return tuple(slice(start, start + n) for start, n in zip(pencil.substart, pencil.subshape, strict=True))
