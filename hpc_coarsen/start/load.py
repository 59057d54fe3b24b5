"""Putting a starting field into a spectrum, in the model's units."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.model import Units
from hpc_coarsen.parallel.collective import Deferred, agree, on_root
from hpc_coarsen.parallel.process_grid import times
from hpc_coarsen.parallel.sweeps import RealBlock, Sweeps
from hpc_coarsen.start.sources import Start, case_source, finite_values, python_source
from hpc_coarsen.storage import checkpoint


def load_start(case: Case, start: Start | None, units: Units, sweeps: Sweeps, spectrum: NDArray) -> None:
    comm, file = sweeps.pencils.comm, case.initial.file
    if file is not None and on_root(comm, lambda: checkpoint.is_checkpoint(Path(file))):
        _from_checkpoint(Path(file), units, sweeps, spectrum)
        return

    grid, own = case.grid.build(), sweeps.pencils.real_region
    with ExitStack() as opened:
        with agree(comm):
            source = case_source(case.initial, grid, own, opened) if start is None else python_source(start, grid, own)

        def fill(block: RealBlock) -> None:
            with np.errstate(over="ignore"):  # the caller refuses a start whose energy is not finite
                block.write((finite_values(source, block.region) - units.offset) / units.field)

        deferred = Deferred(fill)
        sweeps.real(deferred, inverse=False, forward=True)
        deferred.settle(comm)

    def keep(lines: slice, block: NDArray) -> None:
        with np.errstate(invalid="ignore"):
            np.multiply(block, sweeps.normalisation, out=spectrum[lines])

    sweeps.spectral(keep, forward=True, inverse=False)
    if sweeps.pencils.holds_mean:
        mean = case.initial.mean
        spectrum[0, 0] = spectrum[0, 0].real if mean is None else (mean - units.offset) / units.field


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
