"""Putting a starting field into a spectrum, in the model's units."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.model import Units
from hpc_coarsen.parallel.collective import Deferred, agree, on_root
from hpc_coarsen.parallel.noise import uniform_noise
from hpc_coarsen.parallel.process_grid import times
from hpc_coarsen.parallel.sweeps import Sweeps
from hpc_coarsen.start.sources import Source, Start, case_source, finite_values, python_source
from hpc_coarsen.start.stored import refuse_dataset
from hpc_coarsen.storage import checkpoint
from hpc_coarsen.storage.hdf5 import checksum
from hpc_coarsen.storage.snapshots import stored_checksum


def load_start(case: Case, start: Start | None, units: Units, sweeps: Sweeps, spectrum: NDArray) -> None:
    """A field, noise with no mean of its own on top of that, and then the mean that the case asks for."""
    initial, comm = case.initial, sweeps.pencils.comm
    grid, own = case.grid.build(), sweeps.pencils.real_region
    file = None if initial.file is None else Path(initial.file)
    if file is not None and on_root(comm, lambda: checkpoint.is_checkpoint(file)):
        refuse_dataset(initial.dataset, file)
        _from_checkpoint(file, units, sweeps, spectrum)
    elif file is not None or initial.expression is not None or initial.from_python:
        with agree(comm):
            source = case_source(initial, grid, own) if start is None else python_source(start, grid, own)
        if file is not None:
            _check_snapshot(file, grid.shape, sweeps, source)
        _add(lambda region: (finite_values(source, region) - units.offset) / units.field, sweeps, spectrum)
    mean = spectrum[0, 0].real if initial.mean is None else (initial.mean - units.offset) / units.field
    if amplitude := (initial.amplitude or 0.0) / units.field:
        _add(lambda region: amplitude * uniform_noise(initial.seed or 0, grid.shape, region), sweeps, spectrum)
    if sweeps.pencils.holds_mean:
        with np.errstate(over="ignore"):
            spectrum[0, 0] = mean


def _add(source: Source, sweeps: Sweeps, spectrum: NDArray) -> None:
    def add(lines: slice, block: NDArray) -> None:
        spectrum[lines] += block * sweeps.normalisation

    with np.errstate(over="ignore", invalid="ignore"):  # the caller refuses a start whose energy is not finite
        deferred = Deferred(lambda block: block.write(source(block.region)))
        sweeps.real(deferred, inverse=False, forward=True)
        deferred.settle(sweeps.pencils.comm)
        sweeps.spectral(add, forward=True, inverse=False)


def _check_snapshot(path: Path, shape: tuple[int, ...], sweeps: Sweeps, source: Source) -> None:
    """Only a warning, as people edit snapshots to make starts."""
    comm, own = sweeps.pencils.comm, sweeps.pencils.real_region
    expected = on_root(comm, lambda: stored_checksum(path))
    if expected is not None and comm.allreduce(checksum(shape, own, source(own))) != expected and comm.rank == 0:
        print(f"warning: {path} fails its checksum: it was edited, or is damaged", file=sys.stderr, flush=True)


def _from_checkpoint(path: Path, units: Units, sweeps: Sweeps, spectrum: NDArray) -> None:
    try:
        header = on_root(sweeps.pencils.comm, lambda: checkpoint.read_header(path))
        shape, wanted = tuple(header["shape"]), sweeps.pencils.grid.shape
        if shape != wanted:
            raise InputError(f"{path} has the shape {times(shape)}, and grid.shape is {times(wanted)}")
        checkpoint.read_states(path, header, sweeps.pencils, [spectrum])
    except checkpoint.Damaged as error:
        raise InputError(f"initial.file: {error}") from error
    theirs = Units(**header["units"])
    spectrum *= theirs.field / units.field
    if sweeps.pencils.holds_mean:
        spectrum[0, 0] += (theirs.offset - units.offset) / units.field
