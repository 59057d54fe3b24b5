"""The same box at half the spacing."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct

from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.case.tables.data_tables import MapTable
from hpc_coarsen.case.tables.schema import Case, key_of_data
from hpc_coarsen.errors import InputError
from hpc_coarsen.start.refit import interpolated


def finer_grid(case: Case) -> dict[str, Any]:
    """The overrides that give a case twice the points along each axis, in the same box."""
    grid = case.grid.build()
    shape = [2 * n for n in grid.shape]
    spacing = [h / 2 for h in grid.spacing]
    maps = {key_of_data(name): table for name, table in case.data_tables().items() if isinstance(table, MapTable)}
    for key in (key for key, table in maps.items() if table.tile):
        raise InputError(f"{key}: the study needs a finer grid, on which tiles would be smaller")
    resampled = {f"{key}.resample": True for key in maps}
    return {"grid.shape": shape, "grid.spacing": spacing, "grid.laplacian": "spectral", **resampled}


def start_on_finer_grid(run: RunReader) -> dict[str, NDArray]:
    """A run's starting fields, interpolated spectrally onto a grid with half the spacing."""
    fields = {name: run.read_field(0, name=name)[0] for name in run.fields}
    for name, axis in itertools.product(fields, range(run.grid.dimension)):
        fields[name] = interpolated(fields[name], 2 * run.grid.shape[axis], axis, axis in run.grid.walls)
    return fields


def end_on_coarser_grid(run: RunReader, name: str) -> NDArray:
    """A field of the last snapshot, interpolated spectrally onto a grid with twice the spacing."""
    field = run.read_field(-1, name=name)[0]
    for axis, n in enumerate(points // 2 for points in field.shape):
        field = field.swapaxes(0, axis)
        if axis in run.grid.walls:  # at those points, mode 2n − m is minus mode m
            modes = dct(field, axis=0, norm="forward")
            field = idct(modes[:n] - np.concatenate([0 * modes[:1], modes[:n:-1]]), axis=0, norm="forward")
        else:
            field = field[::2]
        field = field.swapaxes(0, axis)
    return field
