"""Putting the starting fields into a state, in the model's units."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.model import Units
from hpc_coarsen.ranks.collective import Deferred, agree
from hpc_coarsen.spectral.blocks import RealBlock, SpectralBlock
from hpc_coarsen.spectral.mode_storage import MEAN
from hpc_coarsen.spectral.round_trip import RoundTrip
from hpc_coarsen.spectral.uniform_noise import uniform_noise
from hpc_coarsen.start.sources import CaseSources, Source, Start, finite_values, python_source


def load_start(case: Case, starts: Mapping[str, Start], equation: Equation, trip: RoundTrip, state: NDArray) -> None:
    """Fill a state with the start. Each field gets its values, noise with no mean of its own on top, and then the mean
    that the case asks for. Waves that the equation leaves out are taken away.
    """
    pencils, grid, units = trip.pencils, case.grid.build(), equation.units
    case_source = CaseSources(case)
    for index, (name, initial) in enumerate(case.starts().items()):
        spectrum = state[index]
        if initial.file is not None:
            _add_file(case, name, equation, trip, spectrum)
        elif initial.has_source:
            with agree(pencils.comm):
                is_given = name in starts
                source = python_source(starts[name], grid, pencils.own) if is_given else case_source(name)
            add_source(source, trip, spectrum, units)
        mean = float(spectrum[MEAN]) if initial.mean is None else (initial.mean - units.offset) / units.field
        if initial.amplitude:
            noise = partial(uniform_noise, initial.seed or 0, grid.shape, field=index)
            _add(noise, trip, spectrum, Units(field=units.field / initial.amplitude))
        if trip.pencils.holds_mean:
            with np.errstate(over="ignore"):
                spectrum[MEAN] = mean
    with np.errstate(invalid="ignore"):
        trip.storage.truncate(state, equation.cutoffs)


def add_source(source: Source, trip: RoundTrip, spectrum: NDArray, units: Units) -> None:
    """Add a source's values to a field's modes. It is an error if any is not finite."""
    _add(partial(finite_values, source), trip, spectrum, units)


def _add_file(case: Case, name: str, equation: Equation, trip: RoundTrip, spectrum: NDArray) -> None:
    from hpc_coarsen.start import checkpoints, from_file, stored  # most runs need none of the readers

    initial, grid, pencils = case.start(name), case.grid.build(), trip.pencils
    file, is_checkpoint = from_file.locate(initial.file or "", pencils.comm)
    if is_checkpoint and not initial.is_refitted:
        checkpoints.read_modes(file, stored.Wanted(initial.dataset, name), equation.units, trip.storage, spectrum)
    else:
        values = from_file.read_values(file, initial, name, equation.wells and equation.wells.phases, grid, pencils)
        _add(python_source(values, grid, pencils.own), trip, spectrum, equation.units)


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
