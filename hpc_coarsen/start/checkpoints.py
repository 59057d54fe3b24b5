"""A starting field from another run's checkpoint."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.choice import CPU
from hpc_coarsen.backends.interface import Backend, Modes
from hpc_coarsen.backends.natural_order import scale, set_mean
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.derivatives import signs_in
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.sampling import sampled
from hpc_coarsen.measure.arrays import own_values
from hpc_coarsen.models.mechanics.vector_modes import length_unit
from hpc_coarsen.models.model import Units
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.ranks.process_grid import candidates, times
from hpc_coarsen.start.refit import Part
from hpc_coarsen.start.stored import OTHER_SHAPE, Wanted, choose_array
from hpc_coarsen.stepping.blend import Blend
from hpc_coarsen.storage.formats import checkpoint


def read_modes(path: Path, wanted: Wanted, units: Units, backend: Backend, modes: Modes) -> None:
    """Read a field's modes from a checkpoint on the same grid, and convert them to these units."""
    pencils = backend.pencils
    with _header(path, pencils.comm) as header:
        shape = tuple(header["shape"])
        ours = pencils.grid.shape[: pencils.dimension]
        if shape != ours:
            raise InputError(f"{path} has the shape {times(shape)}, and grid.shape is {times(ours)}{OTHER_SHAPE}")
        if tuple(header["walls"]) != pencils.grid.walls:
            raise InputError(f"{path} holds the modes of another grid.boundary; start from one of that run's snapshots")
        if "domain" in tomllib.loads(header["case"])["grid"]:
            raise InputError(
                f"{path} holds fields that are weighted by a domain; start from one of that run's snapshots"
            )
        field = choose_array(dict.fromkeys(header.get("fields", header["checksums"]), shape), wanted, path)
        checkpoint.read_states(path, header, backend, field, [modes])
    theirs = Units(**header["units"])
    scale(backend, modes, theirs.field / units.field)
    if pencils.holds_mean:
        set_mean(backend, modes, backend.mean(modes) + (theirs.offset - units.offset) / units.field)


def grid_of(path: Path, comm: MPI.Intracomm) -> Grid:
    """The grid of the run that wrote a checkpoint. Collective."""
    with _header(path, comm) as header:
        return Case(grid=tomllib.loads(header["case"])["grid"]).grid.build()


def has_refined(path: Path, comm: MPI.Intracomm) -> bool:
    """Whether a checkpoint's modes are on a finer grid than that of its case. Collective."""
    return _working_shape(path, comm) != grid_of(path, comm).shape


def _working_shape(path: Path, comm: MPI.Intracomm) -> tuple[int, ...]:
    with _header(path, comm) as header:
        return tuple(header["shape"])


def arrays_in(path: Path, comm: MPI.Intracomm) -> list[str]:
    """The names of a checkpoint's fields, and of any components of a velocity that it stores. Collective."""
    with _header(path, comm) as header:
        return list(header["checksums"])


def read_points(path: Path, wanted: Wanted, grid: Grid, comm: MPI.Intracomm) -> Part:
    """A field, or a component of the velocity, on its own grid, in the user's units. As many ranks as that grid can
    take transform it.
    """
    ranks = next(n for n in range(comm.size, 0, -1) if candidates(grid.shape, n))
    group = comm.Split(int(comm.rank >= ranks), comm.rank)
    assert isinstance(group, MPI.Intracomm)
    part = Part(grid.shape, (slice(0, 0),) * grid.dimension, np.empty((0,) * grid.dimension))
    try:
        with agree(comm):  # the group agrees on its own failures first
            if comm.rank < ranks:
                part = _on_own_grid(path, wanted, grid, group)
    finally:
        group.Free()
    return part


def _on_own_grid(path: Path, wanted: Wanted, grid: Grid, comm: MPI.Intracomm) -> Part:
    """The values at the points of the case's `grid`, which is coarser than the checkpoint's if the run has refined."""
    with closing(Pencils(grid, comm)) as own:
        shape = _working_shape(path, comm)
        spacing = tuple(h * (n / more) for h, n, more in zip(grid.spacing, grid.shape, shape, strict=True))
        working = Pencils(replace(grid, shape=shape, spacing=spacing), comm, own.process_grid)
        with closing(CPU.make(working, np.dtype(float), 1, {})) as backend:
            values = _transformed(path, wanted, backend)
            if shape != grid.shape:
                values = sampled(values, working, own, has_slopes=wanted.component is not None)
    return Part(grid.shape, own.own, values)


def _transformed(path: Path, wanted: Wanted, backend: Backend) -> NDArray:
    pencils = backend.pencils
    with agree(pencils.comm):
        (modes,) = backend.zeros(1)
    if wanted.component is None:
        read_modes(path, wanted, Units(), backend, modes)
        return own_values(backend, Blend([modes]))
    _read_velocity(path, wanted.field, backend, modes)
    values = own_values(backend, Blend([modes]), axes=(wanted.component,))
    values *= signs_in(pencils.grid, pencils.own, wanted.component)
    return values


def _read_velocity(path: Path, name: str, backend: Backend, modes: Modes) -> None:
    """Read the modes of a component, in the user's units."""
    with _header(path, backend.pencils.comm) as header:
        checkpoint.read_states(path, header, backend, name, [modes])
    theirs = Units(**header["units"])
    spacing = backend.pencils.grid.in_units_of(theirs.length).spacing
    scale(backend, modes, theirs.length / theirs.time * length_unit(spacing))


@contextmanager
def _header(path: Path, comm: MPI.Intracomm) -> Iterator[dict[str, Any]]:
    try:
        yield on_root(comm, lambda: checkpoint.read_header(path))
    except checkpoint.Damaged as error:
        raise InputError(f"initial.file: {error}") from error
