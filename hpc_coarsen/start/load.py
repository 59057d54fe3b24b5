"""Putting the starting fields into a state, in the model's units."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import partial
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
from hpc_coarsen.spectral.stages import RealBlock, SpectralBlock
from hpc_coarsen.start.sources import Source, Start, case_source, finite_values, python_source
from hpc_coarsen.start.stored import Wanted, choose_array
from hpc_coarsen.storage import checkpoint
from hpc_coarsen.storage.hdf5 import checksum
from hpc_coarsen.storage.snapshots import stored_checksum


def load_start(case: Case, starts: Mapping[str, Start], units: Units, trip: RoundTrip, state: NDArray) -> None:
    """For each field: its values, noise with no mean of its own on top, and then the mean that the case asks for."""
    comm, grid, own = trip.pencils.comm, case.grid.build(), trip.pencils.own
    for index, (name, initial) in enumerate(case.starts().items()):
        spectrum, file = state[index], None if initial.file is None else Path(initial.file)
        if file is not None and on_root(comm, partial(checkpoint.is_checkpoint, file)):
            _from_checkpoint(file, Wanted(initial.dataset, name), units, trip, spectrum)
        elif initial.has_source:
            with agree(comm):
                source = python_source(starts[name], grid, own) if name in starts else case_source(case, name, own)
            if file is not None:
                _check_snapshot(file, initial.dataset or name, grid.shape, trip, source)
            _add(partial(finite_values, source), trip, spectrum, units)
        mean = spectrum[0, 0].real if initial.mean is None else (initial.mean - units.offset) / units.field
        if initial.amplitude:
            noise = partial(uniform_noise, initial.seed or 0, grid.shape, field=index)
            _add(noise, trip, spectrum, Units(field=units.field / initial.amplitude))
        if trip.pencils.holds_mean:
            with np.errstate(over="ignore"):
                spectrum[0, 0] = mean


def _add(source: Source, trip: RoundTrip, spectrum: NDArray, units: Units) -> None:
    def write(block: RealBlock) -> None:
        block.write(0, (source(block.region[: trip.pencils.dimension]) - units.offset) / units.field)

    def add(block: SpectralBlock) -> None:
        spectrum[block.lines] += block.modes[0] * trip.normalisation

    with np.errstate(over="ignore", invalid="ignore"):  # the caller refuses a start whose energy is not finite
        deferred = Deferred(write)
        trip.real(deferred, inverse=0, forward=1)
        deferred.settle(trip.pencils.comm)
        trip.spectral(add, forward=1, inverse=0)


def _check_snapshot(path: Path, field: str, shape: tuple[int, ...], trip: RoundTrip, source: Source) -> None:
    """Only a warning, as people edit snapshots to make starts."""
    comm, own = trip.pencils.comm, trip.pencils.own
    expected = on_root(comm, lambda: stored_checksum(path, field))
    if expected is not None and comm.allreduce(checksum(shape, own, source(own))) != expected and comm.rank == 0:
        print(f"warning: {path} fails its checksum: it was edited, or is damaged", file=sys.stderr, flush=True)


def _from_checkpoint(path: Path, wanted: Wanted, units: Units, trip: RoundTrip, spectrum: NDArray) -> None:
    pencils = trip.pencils
    try:
        header = on_root(pencils.comm, lambda: checkpoint.read_header(path))
        shape, ours = tuple(header["shape"]), pencils.grid.shape[: pencils.dimension]
        if shape != ours:
            raise InputError(f"{path} has the shape {times(shape)}, and grid.shape is {times(ours)}")
        if tuple(header["walls"]) != pencils.grid.walls:
            raise InputError(f"{path} holds the modes of another grid.boundary; start from one of that run's snapshots")
        field = choose_array(dict.fromkeys(header["checksums"], shape), wanted, path)
        checkpoint.read_states(path, header, pencils, field, [spectrum])
    except checkpoint.Damaged as error:
        raise InputError(f"initial.file: {error}") from error
    theirs = Units(**header["units"])
    spectrum *= theirs.field / units.field
    if pencils.holds_mean:
        spectrum[0, 0] += (theirs.offset - units.offset) / units.field
