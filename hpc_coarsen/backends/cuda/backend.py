"""The back end that holds its arrays on a device."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cuda.devices.device import Buffer, Device
from hpc_coarsen.backends.cuda.kernels.spaces import ModeSpace, PointSpace
from hpc_coarsen.backends.cuda.layout import PIECE_BYTES
from hpc_coarsen.backends.cuda.parked_points import ParkedPoints
from hpc_coarsen.backends.cuda.stage import CudaStage
from hpc_coarsen.backends.cuda.stored import DeviceModes
from hpc_coarsen.backends.cuda.totals import Arrivals
from hpc_coarsen.backends.cuda.transit import Transit
from hpc_coarsen.backends.interface import Backend, CompiledStage, Source
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.formulas.expression import Expression, rounded
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, contiguous_stretches, region_shape, shifted, within
from hpc_coarsen.program.graph import NORMALISATION, AxisValues, GridValues, InTransit, StoredState, Transform
from hpc_coarsen.program.stages import Stage
from hpc_coarsen.ranks.collective import agree

_TARGET = StoredState("target")


class CudaBackend(Backend):
    """The back end for one rank's GPU, or for the emulator."""

    def __init__(self, pencils: Pencils, real: np.dtype, device: Device) -> None:
        super().__init__(pencils, real)
        self.device = device
        self.transit = Transit(device, pencils, real)
        self.arrivals = Arrivals(device)
        self.modes = ModeSpace(device, pencils, real)
        self.points = PointSpace(device, pencils, real)
        self.parked = ParkedPoints(device, pencils, real, self.transit)
        self._complex = np.result_type(real, 1j)

    def zeros(self, count: int) -> list[Any]:
        return [DeviceModes(self.device, self.real, self.modes.count) for _ in range(count)]

    def compile(self, stages: Sequence[Stage], scalars: Scalars, seeds: Sequence[int] = ()) -> list[CompiledStage]:
        return [CudaStage(stage, index % 2 == 0, self, scalars, seeds) for index, stage in enumerate(stages)]

    def pieces(self) -> Iterator[Region]:
        shape = self.pencils.spectral_shape
        most = max(shape[-1], PIECE_BYTES // self._complex.itemsize)
        for stretch in contiguous_stretches(shape, tuple(slice(0, n) for n in shape), most):
            yield shifted(stretch.local, [part.start for part in self.pencils.spectral_region])

    def read(self, modes: Any, piece: Region) -> NDArray:
        return self.device.download(self._bytes_of(modes, piece), self._complex).reshape(region_shape(piece))

    def write(self, modes: Any, piece: Region, values: NDArray) -> None:
        self.device.upload(self._bytes_of(modes, piece), np.asarray(values, self._complex))
        modes.note_change()

    def mean(self, modes: Any) -> float:
        return modes.first()

    def add_transform(self, modes: Any, source: Source, axes: tuple[int, ...] = ()) -> None:
        self.transforms += 1
        with agree(self.pencils.comm):
            self.parked.fill(0, source)
        self.transit.unpark(self.transit.last, 0, axes)
        self.transit.outwards(0, axes)
        total = Expression(_TARGET) + Expression(NORMALISATION) * rounded(Expression(InTransit("array", 0)))
        (adding,) = self.compile(
            [Stage({0: Transform(False, 0, "source", axes)}, {_TARGET: total.tree}, {})], Scalars()
        )
        adding.bind({_TARGET.name: [modes]})
        adding.run()

    def set_axis_values(self, variable: AxisValues, values: NDArray | float) -> None:
        self.points.set_axis_values(variable, values)

    def set_grid_values(self, variable: GridValues, source: Source) -> None:
        self.overwrites += 1
        self.parked.fill(0, source)
        copying = Stage({0: Transform(True, 0, "source")}, {variable: InTransit("array", 0)}, {})
        CudaStage(copying, False, self, Scalars(), ()).run_on_parked()

    def finish(self, collective: Callable[[], None]) -> None:
        self.arrivals.collect()
        collective()

    def exchange_seconds(self) -> float:
        return self.transit.exchange.seconds

    def describe(self) -> dict[str, Any]:
        return {"device": self.device.card.name}

    def close(self) -> None:
        self.transit.exchange.close()
        self.device.close()
        super().close()

    def _bytes_of(self, modes: DeviceModes, piece: Region) -> Buffer:
        first = [part.start for part in within(piece, self.pencils.spectral_region)]
        offset = int(np.ravel_multi_index(first, self.pencils.spectral_shape))
        return modes.buffer.part(
            offset * self._complex.itemsize, int(np.prod(region_shape(piece))) * self._complex.itemsize
        )
