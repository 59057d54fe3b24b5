"""From `initial.file` to this rank's values on the grid. Everything here is collective."""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.case.schema import InitialTable
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Span
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.spectral.grid import Grid
from hpc_coarsen.spectral.pencils import Pencils
from hpc_coarsen.start import checkpoints
from hpc_coarsen.start.files import opened_field
from hpc_coarsen.start.refit import Part, resampled, share, tiled
from hpc_coarsen.start.sources import finite_values
from hpc_coarsen.start.stored import Greys, Wanted
from hpc_coarsen.storage.checkpoint import is_checkpoint
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.hdf5 import checksum
from hpc_coarsen.storage.snapshots import read_attributes, stored_checksum

FAINT = 0.25  # of the grey scale


def locate(file: str, comm: MPI.Intracomm) -> tuple[Path, bool]:
    """The file, and whether it is a checkpoint. A run stands for its newest state."""

    def find() -> tuple[Path, bool]:
        path, run = Path(file), RunDirectory(file)
        if path.is_dir() and (record := run.find_record()) is not None:
            # A finished run's checkpoint is of the step that passed its end, and its last snapshot is of the end.
            kinds = [run.snapshots(), run.saved_checkpoints()][:: 1 if record["status"] == "finished" else -1]
            latest = [list(kind.values())[-1] for kind in kinds if kind]
            if not latest:
                whose = "; name one of its members" * ("members" in record)
                raise InputError(f"initial.file: the run {path} has no snapshot or checkpoint{whose}")
            path = max(latest, key=lambda each: read_attributes(each)["step"])
        return path, is_checkpoint(path)

    return on_root(comm, find)


def read_values(
    path: Path, initial: InitialTable, name: str, phases: Span | None, grid: Grid, pencils: Pencils
) -> NDArray:
    """`grid` is in the user's units, as are the values."""
    comm, wanted = pencils.comm, Wanted(initial.dataset, name, initial.is_refitted)
    spacing: tuple[float, ...] | None
    if on_root(comm, partial(is_checkpoint, path)):
        theirs = checkpoints.grid_of(path, comm)
        if theirs.dimension != grid.dimension:
            raise InputError(f"{path} has the shape {times(theirs.shape)}, and the grid is {grid.dimension}D")
        part, spacing = checkpoints.read_points(path, wanted, theirs, comm), theirs.spacing
    else:
        with agree(comm), opened_field(path, wanted, grid.shape) as stored:
            shape = stored.shape_like(grid.shape) if initial.is_refitted else grid.shape
            region = share(shape, pencils) if initial.is_refitted else pencils.own
            part, greys = Part(shape, region, stored.field(shape, region)), stored.greys
        spacing = _check_snapshot(path, initial.dataset or name, part, comm)
        with agree(comm):
            part = part._replace(values=finite_values(lambda _: part.values, region))
        _map_greys(path, part.values, greys, initial, phases, comm)
    if not initial.is_refitted:
        return part.values
    if spacing is not None and len(spacing) == grid.dimension:
        fitting = np.multiply(spacing, part.shape) / grid.shape if initial.resample else np.array(spacing)
        if not np.allclose(fitting, grid.spacing, rtol=1e-6, atol=0):
            right = [float(f"{each:.9g}") for each in fitting]
            _warn(comm, f"{path} is stretched to fill the box; grid.spacing = {right} would keep its size")
    return (resampled if initial.resample else tiled)(part, pencils)


def _map_greys(
    path: Path, values: NDArray, greys: Greys | None, initial: InitialTable, phases: Span | None, comm: MPI.Intracomm
) -> None:
    """In place."""
    if greys is None and initial.grey_keys:
        raise InputError(f"initial.{initial.grey_keys[0]} is for a PNG or TIFF picture, and {path} is none")
    if greys is None or (greys.are_values and not initial.grey_keys):
        return
    black, white = (
        own if own is not None else phase
        for own, phase in zip((initial.black, initial.white), phases or (None, None), strict=True)
    )
    if black is None or white is None:
        raise InputError(
            f"initial.file: {path} is a picture, and this model has no two phases for black and white to stand for; "
            "give their values as initial.black and initial.white"
        )
    low, high = initial.levels or greys[:2]
    darkest = comm.allreduce(values.min(initial=np.inf), MPI.MIN)
    lightest = comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
    if not initial.levels and (0 < lightest - darkest < FAINT * (high - low) or darkest < low or lightest > high):
        _warn(
            comm,
            f"{path} has the greys {darkest:g} to {lightest:g}, on a scale from {low:g} to {high:g}; "
            f"initial.levels = [{darkest:g}, {lightest:g}] would make those black and white",
        )
    values[...] = np.interp(values, [low, high], [black, white])


def _check_snapshot(path: Path, field: str, part: Part, comm: MPI.Intracomm) -> tuple[float, ...] | None:
    """Return its spacing, if it is one. A wrong checksum is only a warning, as people edit snapshots to make starts."""
    attributes = on_root(comm, lambda: read_attributes(path) if path.is_file() and h5py.is_hdf5(path) else {})
    if not {"step", "energy", "spacing"} <= attributes.keys():
        return None
    expected = stored_checksum(attributes, field)
    if expected is not None and comm.allreduce(checksum(part.shape, part.region, part.values)) != expected:
        _warn(comm, f"{path} fails its checksum: it was edited, or is damaged")
    return tuple(np.ravel(attributes["spacing"]))


def _warn(comm: MPI.Intracomm, text: str) -> None:
    if comm.rank == 0:
        print(f"warning: {text}", file=sys.stderr, flush=True)
