"""The tuned back end for processors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import RealBlock, SpectralBlock
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.loops import Loop
from hpc_coarsen.backends.cpu.mode_storage import ModeStorage
from hpc_coarsen.backends.cpu.round_trip import RoundTrip
from hpc_coarsen.backends.cpu.stage import CpuStage
from hpc_coarsen.backends.cpu.transforms.fft.engine import choose_plans
from hpc_coarsen.backends.interface import Backend, CompiledStage, Source
from hpc_coarsen.backends.normals import noise_key
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.program.graph import AxisValues, GridValues, InTransit, Noise
from hpc_coarsen.program.stages import Stage, arrays_in_transit, variables_of
from hpc_coarsen.ranks.collective import Deferred, on_root


class CpuBackend(Backend):
    """The back end that runs each stage as a sweep of a `RoundTrip`. The step has so many `arrays` in transit.

    A program that needs more gets a round trip of its own. More room in the step's would change the size of its blocks,
    and with that the last bits of the trajectory.
    """

    def __init__(self, pencils: Pencils, real: np.dtype, arrays: int, earlier: Mapping[str, Any]) -> None:
        super().__init__(pencils, real)
        self._kernels = KernelCache(real, pencils.comm)
        self._storage = ModeStorage(pencils, real)
        choose = partial(choose_plans, pencils.grid.shape, self._storage.lanes, real, earlier.get("fft", {}))
        self._plans = on_root(pencils.comm, choose)
        self.trip = RoundTrip(self._storage, arrays, self._plans, self._kernels)
        self._trips = {arrays: self.trip}
        self._given: dict[GridValues, NDArray] = {}  # the arrays that the caller has set, which all round trips share

    def zeros(self, count: int) -> list[Any]:
        return list(self._storage.zeros(count))

    def compile(self, stages: Sequence[Stage], scalars: Scalars, seeds: Sequence[int] = ()) -> list[CompiledStage]:
        trip = self._trip_for(arrays_in_transit(stages))
        trip.points.memory.update(self._given.items())
        keys = {each: noise_key(each, seeds) for each in variables_of(stages) if isinstance(each, Noise)}
        compiled: list[CompiledStage] = [
            CpuStage(stage, index % 2 == 0, self, trip, scalars, keys, may_spoil_step=trip is self.trip)
            for index, stage in enumerate(stages)
        ]
        self._kernels.load()
        return compiled

    def pieces(self) -> Iterator[Region]:
        return self._storage.pieces()

    def read(self, modes: Any, piece: Region) -> NDArray:
        return self._storage.read(modes, piece)

    def write(self, modes: Any, piece: Region, values: NDArray) -> None:
        self._storage.write(modes, piece, values)

    def mean(self, modes: Any) -> float:
        return modes.item(0)

    def add_transform(self, modes: Any, source: Source, axes: tuple[int, ...] = ()) -> None:
        def write(block: RealBlock) -> None:
            block.write(0, source(block.region[: self.pencils.dimension]))

        def add(block: SpectralBlock) -> None:
            modes[block.lines] += block.modes[0] * self.trip.normalisation

        self._kernels.load()
        self.transforms += 1
        self.overwrites += 1
        deferred = Deferred(write)
        self.trip.real(inverse={}, forward={0: axes}, before=deferred)
        deferred.settle(self.pencils.comm)
        self.trip.spectral(forward={0: axes}, inverse={}, before=add)

    def set_axis_values(self, variable: AxisValues, values: NDArray | float) -> None:
        points = self.trip.points
        points.memory[variable][:] = points.axis_values(variable.axis, values)

    def set_grid_values(self, variable: GridValues, source: Source) -> None:
        def write(block: RealBlock) -> None:
            block.write(0, source(block.region[: self.pencils.dimension]))

        copying = Loop(self.trip.points, {variable: InTransit("array", 0)}, {})
        self._kernels.load()
        self.overwrites += 1
        self.trip.real(inverse={}, forward={}, before=write, loops=(copying,))
        self._given[variable] = self.trip.points.memory[variable]

    def finish(self, collective: Callable[[], None]) -> None:
        self.trip.finish(meanwhile=collective)

    def exchange_seconds(self) -> float:
        return sum(exchange.seconds for exchange in self.trip.exchanges)

    def describe(self) -> dict[str, Any]:
        exchanges = self.trip.exchanges
        return {
            "shared_memory": any(exchange.neighbours for exchange in exchanges),
            "messages": [exchange.delivery and exchange.delivery._asdict() for exchange in exchanges],
            "fft": self._plans._asdict(),
        }

    def close(self) -> None:
        for trip in self._trips.values():
            trip.close()
        super().close()

    def _trip_for(self, arrays: int) -> RoundTrip:
        """The smallest round trip that has room for so many arrays."""
        if arrays > max(self._trips):
            self._trips[arrays] = RoundTrip(self._storage, arrays, self._plans, self._kernels)
        return self._trips[min(room for room in self._trips if room >= arrays)]
