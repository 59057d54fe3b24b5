"""Sources of a starting field. Each gives the values, in the user's units, of any part of this rank's region."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.case.expression import Expression
from hpc_coarsen.case.schema import InitialTable
from hpc_coarsen.errors import InputError
from hpc_coarsen.parallel.grid import Grid, Region, region_shape, within
from hpc_coarsen.parallel.noise import uniform_noise
from hpc_coarsen.parallel.process_grid import times
from hpc_coarsen.start.table import read_table

Source = Callable[[Region], Any]
Start = ArrayLike | Callable[..., ArrayLike]


def case_source(initial: InitialTable, grid: Grid, own: Region, opened: ExitStack) -> Source:
    if initial.from_python:
        raise InputError("this case's starting field was passed from Python; pass it to hpc_coarsen.run again")
    if initial.file is not None:
        return _file_source(Path(initial.file), grid, own, opened)
    if initial.expression is not None:
        expression = Expression(initial.expression)
        lengths = dict(zip(("lx", "ly", "lz"), grid.lengths, strict=False))
        return python_source(lambda *axes: expression({**dict(zip("xyz", axes, strict=False)), **lengths}), grid, own)
    mean, amplitude, seed = initial.mean or 0.0, initial.amplitude or 0.0, initial.seed or 0
    return lambda region: mean + amplitude * uniform_noise(seed, grid.shape, region)


def python_source(start: Start, grid: Grid, own: Region) -> Source:
    """A function of position, an array of the whole grid, or an array of this rank's region."""
    if callable(start):
        return lambda region: start(*grid.coordinates(region))
    array: Any = start if hasattr(start, "shape") else np.asarray(start)
    if array.shape != grid.shape and array.shape == region_shape(own):
        return lambda region: array[within(region, own)]
    _check_array(array, grid, "the starting array")
    return lambda region: array[region]


def finite_values(source: Source, region: Region) -> NDArray:
    values = np.asarray(source(region))
    if values.dtype.kind not in "fiub":
        raise InputError(f"the starting field must hold real numbers, not {values.dtype}")
    values = np.broadcast_to(values.astype(float), region_shape(region))
    if not np.isfinite(values).all():
        local = np.argwhere(~np.isfinite(values))[0]
        index = [int(part.start + i) for part, i in zip(region, local, strict=True)]
        raise InputError(f"the starting field is {values[tuple(local)]} at the point with index {index}")
    return values


def _file_source(path: Path, grid: Grid, own: Region, opened: ExitStack) -> Source:
    """Files are told apart by their content, as names mislead."""
    try:
        with path.open("rb") as file:
            head = file.read(6)
        if head == b"\x93NUMPY":
            _check_array(np.load(path, mmap_mode="r"), grid, str(path))
            # Mapped afresh for each block, so that the pages read don't pile up in this rank's memory.
            return lambda region: np.array(np.load(path, mmap_mode="r")[region])
        if h5py.is_hdf5(path):
            dataset = _field_in(opened.enter_context(h5py.File(path, "r", locking=False)), path)
            _check_array(dataset, grid, str(path))
            return lambda region: dataset[region]
        if head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\x89PNG", b"MATLAB")):
            raise InputError(f"initial.file: {path} is not a .npy file, an HDF5 file or a text table")
        values = read_table(path, grid.shape, own)
    except InputError:
        raise
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"initial.file: can't read {path}: {getattr(error, 'strerror', None) or error}") from error
    return lambda region: values[within(region, own)]


def _field_in(file: h5py.File, path: Path) -> h5py.Dataset:
    names: list[str] = []
    file.visititems(lambda name, item: names.append(name) if getattr(item, "ndim", 0) >= 2 else None)
    if "phi" not in names and len(names) != 1:
        raise InputError(f"{path} should hold a dataset phi, or just one field; it has: {', '.join(names) or 'none'}")
    return file["phi" if "phi" in names else names[0]]


def _check_array(array: Any, grid: Grid, name: str) -> None:
    if array.shape != grid.shape:
        raise InputError(f"{name} has the shape {times(array.shape)}, and grid.shape is {times(grid.shape)}")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
