"""One stage of a program, as kernels on a device."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.cuda.devices.device import Buffer, Device
from hpc_coarsen.backends.cuda.histogram import Binning
from hpc_coarsen.backends.cuda.kernels.pointwise import Bindings
from hpc_coarsen.backends.cuda.kernels.spaces import ModeSpace, PointSpace
from hpc_coarsen.backends.cuda.parked_points import ParkedPoints
from hpc_coarsen.backends.cuda.sweep import DeviceSweep
from hpc_coarsen.backends.cuda.totals import Arrivals
from hpc_coarsen.backends.cuda.transit import Transit
from hpc_coarsen.backends.cuda.wall_sums import WallSummation
from hpc_coarsen.backends.interface import CompiledStage, Samples, StateModes, Visitor
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.program.graph import Average, Histogram, StoredState, WallSums
from hpc_coarsen.program.stages import Stage, independent_parts


class OnDevice(Protocol):
    """What a stage needs of its back end."""

    pencils: Pencils
    real: np.dtype
    transforms: int
    overwrites: int
    device: Device
    transit: Transit
    arrivals: Arrivals
    modes: ModeSpace
    points: PointSpace
    parked: ParkedPoints


class CudaStage(CompiledStage):
    """A stage's sweeps, and the sums over the ranks that later stages need of it. Running it only queues its kernels,
    unless the host needs something of it at once.
    """

    def __init__(
        self, stage: Stage, is_on_modes: bool, backend: OnDevice, scalars: Scalars, seeds: Sequence[int]
    ) -> None:
        self._stage = stage
        self._is_on_modes = is_on_modes
        self._backend = backend
        self._overwrites = int(stage.overwrites_arrays)
        self._states: Mapping[str, Any] = {}
        self._averages = scalars.add([each for each in stage.assignments if isinstance(each, Average)])
        self._written = [each for each in stage.assignments if isinstance(each, StoredState)]

        device = backend.device
        space = backend.modes if is_on_modes else backend.points
        bindings = Bindings(space, scalars, self._buffer_of, seeds, backend.pencils.grid.points)
        axis = 0 if is_on_modes else backend.transit.last
        others = {target: tree for target, tree in stage.assignments.items() if not isinstance(target, Histogram)}
        self._sweeps = [
            DeviceSweep(device, backend.transit, backend.arrivals, bindings, axis, stage, part)
            for part in independent_parts(others)
        ]
        self._binnings = [
            Binning(device, backend.arrivals, backend.real, bindings, tree, scalars.cells[target])
            for target, tree in stage.assignments.items()
            if target not in others
        ]
        self._wall_sums = [
            WallSummation(device, backend.pencils, backend.real, space.array(each), each.axis)
            for each in stage.assignments
            if isinstance(each, WallSums)
        ]

    def bind(self, states: Mapping[str, StateModes]) -> None:
        self._states = states

    def run(
        self,
        *,
        sends: bool = True,
        samples: Samples | None = None,
        before: Visitor | None = None,
        after: Visitor | None = None,
    ) -> None:
        self._backend.overwrites += self._overwrites
        if self._is_on_modes:
            self._run_on_modes(sends)
        else:
            self._run_on_grid(sends, samples, before, after)
        self._states = {}  # so that the caller can free them
        if len(self._averages):
            pencils = self._backend.pencils
            self._backend.arrivals.collect()
            pencils.comm.Allreduce(MPI.IN_PLACE, self._averages)
            if not self._is_on_modes:
                self._averages /= pencils.grid.points

    def run_on_parked(self) -> None:
        """Make only the assignments, on arrays that are parked on the grid."""
        for sweep in self._sweeps:
            sweep.run_on_parked()

    def _run_on_modes(self, sends: bool) -> None:
        for binning in self._binnings:
            binning.run()
        for sweep in self._sweeps:
            sweep.run(sends)
        for variable in self._written:
            self._states[variable.name][variable.index].note_change()
        for summation in self._wall_sums:
            summation.run()

    def _run_on_grid(self, sends: bool, samples: Samples | None, before: Visitor | None, after: Visitor | None) -> None:
        transit = self._backend.transit
        parked = self._backend.parked
        arriving = self._stage.arriving
        leaving = self._stage.leaving if sends else {}
        self._backend.transforms += len(arriving) + len(leaving)
        for number, how in arriving.items():
            transit.inwards(number, how.axes)

        if samples or before or after:
            for number, how in arriving.items():
                transit.park(transit.last, number, how.axes)
            if samples:
                parked.sample(samples)
            if before:
                parked.show(before)
            self.run_on_parked()
            if after:
                parked.show(after)
            for number, how in leaving.items():
                transit.unpark(transit.last, number, how.axes)
        else:
            for sweep in self._sweeps:
                sweep.run(sends)

        for number, how in leaving.items():
            transit.outwards(number, how.axes)

    def _buffer_of(self, variable: StoredState) -> Buffer:
        return self._states[variable.name][variable.index].buffer
