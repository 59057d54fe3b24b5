"""A copy of a run's snapshots with the axes in VTK's own order."""

from __future__ import annotations

import itertools
import os
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from hpc_coarsen.case.file import read_case
from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.atomic import commit, partial_path, writing
from hpc_coarsen.storage.files.hdf5 import checksum, read_hdf5
from hpc_coarsen.storage.formats import viewers
from hpc_coarsen.storage.formats.snapshots import datasets_in, read_attributes, stored_checksum

BLOCK_POINTS = 2**24  # that are held at a time


def export_snapshots(directory: RunDirectory) -> Path:
    """Write export.vtkhdf. It needs no other file, and is quicker to read than fields.vtkhdf."""
    record = directory.read_record()
    target = directory.export
    snapshots = list(directory.snapshots().values())
    if not snapshots:
        whose = "; name one of its members" if "members" in record else ""
        raise InputError(f"{directory.path} has no snapshots to export{whose}")
    if target.exists() and not viewers.is_our_vtkhdf(target):
        raise InputError(f"{target} was not made by hpc_coarsen, and would be overwritten; move it away")
    case = read_case(directory.case)
    partial = partial_path(target)
    grid = case.grid.build()
    try:
        each_has = list(map(datasets_in, snapshots))
        times = [float(read_attributes(path)[case.output.clock or "time"]) for path in snapshots]
    except (OSError, KeyError) as error:
        raise InputError(f"can't read the snapshots of {directory.path}: {error}") from error
    names = list(dict.fromkeys([*case.model.names, *sorted(set().union(*each_has))]))
    shape = (len(times), *grid.shape[::-1])[len(times) == 1 :]
    dtype = np.dtype(case.grid.precision)
    try:
        with writing(target):
            with h5py.File(partial, "x", locking=False) as file:
                points = viewers.describe_image(file, times, names, grid)
                for name in names:
                    copy = points.create_dataset(name, shape, dtype, fillvalue=np.nan)
                    for index, path in enumerate(snapshots):
                        if name in each_has[index]:  # a quantity may have been added by a resume
                            _copy_transposed(path, name, copy, (index,) if len(times) > 1 else ())
                viewers.join_velocity(points, case.velocity_names)
            with partial.open("rb") as written:
                os.fsync(written.fileno())
            commit(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()
    return target


def _copy_transposed(path: Path, name: str, copy: h5py.Dataset, place: tuple[int, ...]) -> None:
    """Copy a field with its axes reversed, in blocks of whole lines, as the checksum needs."""
    with read_hdf5(path) as file:
        field = file[name]
        expected = stored_checksum(file.attrs, name)
        found = 0
        *outer, n = field.shape
        side = max(round((BLOCK_POINTS / n) ** (1 / max(len(outer), 1))), 1)
        cuts = ([slice(i, min(i + side, size)) for i in range(0, size, side)] for size in outer)
        for region in itertools.product(*cuts, [slice(0, n)]):
            values = field[region]
            found += checksum(field.shape, region, values)
            copy[(*place, *region[::-1])] = np.ascontiguousarray(values.T)
    if expected is not None and found != expected:
        raise InputError(f"{path} is damaged: its field fails its checksum")
