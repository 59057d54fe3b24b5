"""Putting a starting field into a spectrum, in the model's units."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.model import Units
from hpc_coarsen.ranks.collective import Deferred, agree, on_root
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.spectral.noise import uniform_noise
from hpc_coarsen.spectral.round_trip import RoundTrip
from hpc_coarsen.spectral.stages import SpectralBlock
from hpc_coarsen.start.sources import Source, Start, case_source, finite_values, python_source
from hpc_coarsen.start.stored import refuse_dataset
from hpc_coarsen.storage import checkpoint
from hpc_coarsen.storage.hdf5 import checksum
from hpc_coarsen.storage.snapshots import stored_checksum


def load_start(case: Case, start: Start | None, units: Units, trip: RoundTrip, spectrum: NDArray) -> None:
    """A field, noise with no mean of its own on top of that, and then the mean that the case asks for."""
    initial, comm = case.initial, trip.pencils.comm
    grid, own = case.grid.build(), trip.pencils.real_region
    file = None if initial.file is None else Path(initial.file)
    if file is not None and on_root(comm, lambda: checkpoint.is_checkpoint(file)):
        refuse_dataset(initial.dataset, file)
        _from_checkpoint(file, units, trip, spectrum)
    elif file is not None or initial.expression is not None or initial.from_python:
        with agree(comm):
            source = case_source(initial, grid, own) if start is None else python_source(start, grid, own)
        if file is not None:
            _check_snapshot(file, grid.shape, trip, source)
        _add(lambda region: (finite_values(source, region) - units.offset) / units.field, trip, spectrum)
    mean = spectrum[0, 0].real if initial.mean is None else (initial.mean - units.offset) / units.field
    if amplitude := (initial.amplitude or 0.0) / units.field:
        _add(lambda region: amplitude * uniform_noise(initial.seed or 0, grid.shape, region), trip, spectrum)
    if trip.pencils.holds_mean:
        with np.errstate(over="ignore"):
            spectrum[0, 0] = mean


def _add(source: Source, trip: RoundTrip, spectrum: NDArray) -> None:
    def add(block: SpectralBlock) -> None:
        spectrum[block.lines] += block.modes[0] * trip.normalisation

    with np.errstate(over="ignore", invalid="ignore"):  # the caller refuses a start whose energy is not finite
        deferred = Deferred(lambda block: block.write(0, source(block.region)))
        trip.real(deferred, inverse=0, forward=1)
        deferred.settle(trip.pencils.comm)
        trip.spectral(add, forward=1, inverse=0)


def _check_snapshot(path: Path, shape: tuple[int, ...], trip: RoundTrip, source: Source) -> None:
    """Only a warning, as people edit snapshots to make starts."""
    comm, own = trip.pencils.comm, trip.pencils.real_region
    expected = on_root(comm, lambda: stored_checksum(path))
    if expected is not None and comm.allreduce(checksum(shape, own, source(own))) != expected and comm.rank == 0:
        print(f"warning: {path} fails its checksum: it was edited, or is damaged", file=sys.stderr, flush=True)


def _from_checkpoint(path: Path, units: Units, trip: RoundTrip, spectrum: NDArray) -> None:
    try:
        header = on_root(trip.pencils.comm, lambda: checkpoint.read_header(path))
        shape, wanted = tuple(header["shape"]), trip.pencils.grid.shape
        if shape != wanted:
            raise InputError(f"{path} has the shape {times(shape)}, and grid.shape is {times(wanted)}")
        checkpoint.read_states(path, header, trip.pencils, [spectrum])
    except checkpoint.Damaged as error:
        raise InputError(f"initial.file: {error}") from error
    theirs = Units(**header["units"])
    spectrum *= theirs.field / units.field
    if trip.pencils.holds_mean:
        spectrum[0, 0] += (theirs.offset - units.offset) / units.field
