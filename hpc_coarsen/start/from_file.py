"""From `initial.file` to this rank's values on the grid. Everything here is collective."""

from __future__ import annotations

import math
import sys
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.case.estimates.limits import SLAB_POINTS
from hpc_coarsen.case.tables.initial_table import InitialTable
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Span
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.spectral.grid import Grid
from hpc_coarsen.spectral.pencils import Pencils
from hpc_coarsen.start import checkpoints
from hpc_coarsen.start.files import opened_field
from hpc_coarsen.start.refit import Part, resampled, share, shrunk, tiled
from hpc_coarsen.start.sources import finite_values
from hpc_coarsen.start.stored import Greys, Wanted
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.hdf5 import checksum
from hpc_coarsen.storage.formats.checkpoint import is_checkpoint
from hpc_coarsen.storage.formats.snapshots import read_attributes, stored_checksum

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
    """This rank's values of a field from a file, resampled or tiled if asked. They and `grid` are in the user's
    units.
    """
    comm, wanted = pencils.comm, Wanted(initial.dataset, name, initial.is_refitted)
    spacing: tuple[float, ...] | None
    if on_root(comm, partial(is_checkpoint, path)):
        theirs = checkpoints.grid_of(path, comm)
        if theirs.dimension != grid.dimension:
            raise InputError(f"{path} has the shape {times(theirs.shape)}, and the grid is {grid.dimension}D")
        part, shape, spacing = checkpoints.read_points(path, wanted, theirs, comm), theirs.shape, theirs.spacing
    else:
        part, shape, spacing = _read_array(path, initial, wanted, phases, grid, pencils)
    if not initial.is_refitted:
        return part.values
    if spacing is not None and len(spacing) == grid.dimension:
        fitting = np.multiply(spacing, shape) / grid.shape if initial.resample else np.array(spacing)
        if not np.allclose(fitting, grid.spacing, rtol=1e-6, atol=0):
            right = [float(f"{each:.9g}") for each in fitting]
            _warn(comm, f"{path} is stretched to fill the box; grid.spacing = {right} would keep its size")
    return (resampled if initial.resample else tiled)(part, pencils)


def _read_array(
    path: Path, initial: InitialTable, wanted: Wanted, phases: Span | None, grid: Grid, pencils: Pencils
) -> tuple[Part, tuple[int, ...], tuple[float, ...] | None]:
    """This rank's part, the file's shape, and its spacing if it is a snapshot. A file that is to be resampled may be
    far larger than the grid, so it is read in slabs, and each is shrunk before the next.
    """
    comm = pencils.comm
    attributes = on_root(comm, lambda: read_attributes(path) if path.is_file() and h5py.is_hdf5(path) else {})
    is_snapshot = {"step", "energy", "spacing"} <= attributes.keys()
    expected = stored_checksum(attributes, initial.dataset or wanted.field) if is_snapshot else None
    pieces, total, darkest, lightest = {}, 0, math.inf, -math.inf
    with agree(comm), opened_field(path, wanted, grid.shape) as stored:
        shape = stored.shape_like(grid.shape) if initial.is_refitted else grid.shape
        axis, regions = 0, [share(shape, pencils) if initial.tile else pencils.own]
        if initial.resample:
            axis, regions = stored.slabs(shape, (comm.rank, comm.size), SLAB_POINTS)
        if initial.resample and axis == len(shape) - 1:  # a checksum is of whole lines
            expected = None
        scale = _grey_scale(path, stored.greys, initial, phases)
        for region in regions:
            values = stored.field(shape, region)
            total += 0 if expected is None else checksum(shape, region, values)
            values = finite_values(lambda _: values, region, f", where {path} has a missing or unusable value")  # noqa: B023
            if scale:
                darkest, lightest = values.min(initial=darkest), values.max(initial=lightest)
                values = np.interp(values, *scale)
            pieces[region[axis].start] = shrunk(values, axis, grid) if initial.resample else values
        parts = [pieces.pop(start) for start in sorted(pieces)]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
    if initial.resample:
        first = min(region[axis].start for region in regions)
        held = tuple(slice(first * (i == axis), first * (i == axis) + n) for i, n in enumerate(values.shape))
        part = Part((*values.shape[:axis], shape[axis], *values.shape[axis + 1 :]), held, values)
    else:
        part = Part(shape, regions[0], values)

    for warning in stored.warnings:
        _warn(comm, warning)
    if expected is not None and comm.allreduce(total) != expected:  # only a warning, as people edit snapshots
        _warn(comm, f"{path} fails its checksum: it was edited, or is damaged")
    if scale and not initial.levels:
        _check_contrast(path, (comm.allreduce(darkest, MPI.MIN), comm.allreduce(lightest, MPI.MAX)), scale[0], comm)
    return part, shape, tuple(np.ravel(attributes["spacing"])) if is_snapshot else None


def _grey_scale(
    path: Path, greys: Greys | None, initial: InitialTable, phases: Span | None
) -> tuple[Span, Span] | None:
    """The greys of black and white, and the values that they stand for, if the file's numbers are greys."""
    if greys is None and initial.grey_keys:
        raise InputError(f"initial.{initial.grey_keys[0]} is for a PNG or TIFF picture, and {path} is none")
    if greys is None or (greys.are_values and not initial.grey_keys):
        return None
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
    return (float(low), float(high)), (black, white)


def _check_contrast(path: Path, found: Span, scale: Span, comm: MPI.Intracomm) -> None:
    (darkest, lightest), (low, high) = found, scale
    if 0 < lightest - darkest < FAINT * (high - low) or darkest < low or lightest > high:
        _warn(
            comm,
            f"{path} has the greys {darkest:g} to {lightest:g}, on a scale from {low:g} to {high:g}; "
            f"initial.levels = [{darkest:g}, {lightest:g}] would make those black and white",
        )


def _warn(comm: MPI.Intracomm, text: str) -> None:
    if comm.rank == 0:
        print(f"warning: {text}", file=sys.stderr, flush=True)
