"""From `initial.file` to this rank's values on the grid. Everything here is collective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.case.tables.initial_table import InitialTable
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.models.equation import Span
from hpc_coarsen.planning.limits import SLAB_POINTS
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.start import checkpoints
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.start.files import opened_field
from hpc_coarsen.start.greys import grey_map
from hpc_coarsen.start.refit import Interpolation, Part, interpolated, resampled, share, shrunk, tiled
from hpc_coarsen.start.sources import finite_values
from hpc_coarsen.start.stored import Wanted
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.hdf5 import checksum
from hpc_coarsen.storage.formats.checkpoint import is_checkpoint
from hpc_coarsen.storage.formats.snapshots import read_attributes, stored_checksum


def locate(file: str, comm: MPI.Intracomm) -> tuple[Path, bool]:
    """The file, and whether it is a checkpoint. A run stands for its newest state."""

    def find() -> tuple[Path, bool]:
        path = Path(file)
        run = RunDirectory(file)
        if path.is_dir() and (record := run.find_record()) is not None:
            # A finished run's checkpoint is of the step that passed its end, and its last snapshot is of the end.
            kinds = [run.snapshots(), run.saved_checkpoints()][:: 1 if record["status"] == "finished" else -1]
            latest = [list(kind.values())[-1] for kind in kinds if kind]
            if not latest:
                whose = "; name one of its members" if "members" in record else ""
                raise InputError(f"initial.file: the run {path} has no snapshot or checkpoint{whose}")
            path = max(latest, key=lambda each: read_attributes(each)["step"])
        return path, is_checkpoint(path)

    return on_root(comm, find)


def is_snapshot(path: Path) -> bool:
    """Whether a file is a snapshot of a run."""
    return path.is_file() and h5py.is_hdf5(path) and {"step", "energy", "spacing"} <= read_attributes(path).keys()


@dataclass(frozen=True)
class FieldReader:
    """The reader of files onto a grid in the user's units. `phases` are what black and white stand for."""

    grid: Grid
    pencils: Pencils
    doubts: Doubts
    phases: Span | None
    interpolate: Interpolation = interpolated

    def read(
        self, path: Path, initial: InitialTable, wanted: Wanted, convert: Callable[[NDArray], NDArray] | None = None
    ) -> NDArray:
        """This rank's values of an array in a file, resampled or tiled if asked. Before that, `convert` may turn the
        file's numbers into the field's.
        """
        comm = self.pencils.comm
        if on_root(comm, partial(is_checkpoint, path)):
            theirs = checkpoints.grid_of(path, comm)
            if theirs.dimension != self.grid.dimension:
                raise InputError(f"{path} has the shape {times(theirs.shape)}, and the grid is {self.grid.dimension}D")
            part = checkpoints.read_points(path, wanted, theirs, comm)
            self.check_spacing(path, initial, theirs.shape, theirs.spacing)
            return self._refitted(part, initial)
        part = self._read_array(path, initial, wanted, convert)
        if not initial.is_refitted:
            return part.values
        return self._refitted(part, initial)

    def check_spacing(self, path: Path, initial: InitialTable, shape: Sequence[int], spacing: Sequence[float]) -> None:
        """Refuse a run's field that would be given another size. With `resample`, that is asked for."""
        if len(spacing) != self.grid.dimension:
            return
        fitting = np.multiply(spacing, shape) / self.grid.shape if initial.resample else np.array(spacing)
        if np.allclose(fitting, self.grid.spacing, rtol=1e-6, atol=0):
            return
        right = [float(f"{each:.9g}") for each in fitting]
        if initial.resample:
            self.doubts.warn(f"{path} is stretched to fill the box; grid.spacing = {right} would keep its size")
        else:
            self.doubts.refuse(
                f"{path} would be stretched, as it has another spacing; give grid.spacing = {right}, or for another "
                "grid in the same box, initial.resample = true"
            )

    def _refitted(self, part: Part, initial: InitialTable) -> NDArray:
        return resampled(part, self.pencils, self.interpolate) if initial.resample else tiled(part, self.pencils)

    def _read_array(
        self, path: Path, initial: InitialTable, wanted: Wanted, convert: Callable[[NDArray], NDArray] | None
    ) -> Part:
        """This rank's part. A file that is to be resampled may be far larger than the grid, so it is read in slabs, and
        each is shrunk before the next.
        """
        grid = self.grid
        comm = self.pencils.comm
        snapshot = on_root(comm, lambda: read_attributes(path) if is_snapshot(path) else {})
        expected = stored_checksum(snapshot, wanted.dataset or wanted.field)
        pieces = {}
        total = 0
        with agree(comm), opened_field(path, wanted, grid.shape) as stored:
            shape = stored.shape_like(grid.shape) if initial.is_refitted else grid.shape
            axis = 0
            regions = [share(shape, self.pencils) if initial.tile else self.pencils.own]
            if initial.resample:
                axis, regions = stored.slabs(shape, (comm.rank, comm.size), SLAB_POINTS)
            if initial.resample and axis == len(shape) - 1:  # a checksum is of whole lines
                expected = None
            greys = grey_map(path, stored.greys, initial, self.phases)
            for region in regions:
                values = stored.field(shape, region)
                total += 0 if expected is None else checksum(shape, region, values)
                values = finite_values(lambda _: values, region, f", where {path} has a missing or unusable value")  # noqa: B023
                if convert:
                    values = convert(values)
                if greys:
                    values = greys.noted(values)
                pieces[region[axis].start] = (
                    shrunk(values, axis, grid, self.interpolate) if initial.resample else values
                )
            parts = [pieces.pop(start) for start in sorted(pieces)]
            values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)

        for doubt in stored.doubts:
            self.doubts.refuse(doubt)
        if expected is not None and comm.allreduce(total) != expected:
            self.doubts.refuse(f"{path} fails its checksum, so it is damaged or was edited")
        if snapshot:
            self.check_spacing(path, initial, shape, np.ravel(snapshot["spacing"]).tolist())
        if greys:
            values = greys.field(values, comm, self.doubts)
        if not initial.resample:
            return Part(shape, regions[0], values)
        first = min(region[axis].start for region in regions)
        held = tuple(slice(first * (i == axis), first * (i == axis) + n) for i, n in enumerate(values.shape))
        return Part((*values.shape[:axis], shape[axis], *values.shape[axis + 1 :]), held, values)
