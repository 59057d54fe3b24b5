"""The host's view of arrays that are parked on the grid: for visitors, samples and starting fields."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cuda.devices.device import Buffer, Device
from hpc_coarsen.backends.cuda.kernels.source import KernelSource
from hpc_coarsen.backends.cuda.layout import PIECE_BYTES, padded
from hpc_coarsen.backends.cuda.transit import Transit
from hpc_coarsen.backends.interface import Samples, Source, Visitor
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, contiguous_stretches, region_shape, shifted

THREADS = 128


class ParkedPoints:
    """This rank's parked points. A row holds them in the scrambled order of its transform, and then some padding."""

    def __init__(self, device: Device, pencils: Pencils, real: np.dtype, transit: Transit) -> None:
        self._device = device
        self._pencils = pencils
        self._real = real
        self._transit = transit
        self._row = 2 * padded(pencils.aligned[-1].subshape)[-1]
        place_of_slot = transit.lines(transit.last, 1).tiling.slots().argsort()
        self._places = place_of_slot[pencils.grid.axes[-1].slots()]
        self._samplers: dict[Samples, _Sampler] = {}

    def show(self, visit: Visitor) -> None:
        """Show the arrays to a visitor, a block of rows at a time."""
        for region, rows in self._blocks():
            visit(region, partial(self._read, region, rows))

    def fill(self, number: int, source: Source) -> None:
        """Set an array from a source."""
        for region, rows in self._blocks():
            parked = np.zeros((len(rows), self._row), self._real)
            parked[:, self._places] = np.broadcast_to(source(region), region_shape(region)).reshape(len(rows), -1)
            self._device.upload(self._bytes_of(number, rows), parked)

    def sample(self, samples: Samples) -> None:
        """Fill in those of some samples that lie on this rank."""
        own = self._pencils.real_region
        local = samples.points - [part.start for part in own]
        is_own = ((local >= 0) & (local < region_shape(own))).all(axis=1)
        if not is_own.any():
            return
        if samples not in self._samplers:
            *others, last = local[is_own].T
            offsets = np.ravel_multi_index(others, region_shape(own)[:-1]) * self._row + self._places[last]
            arrays = [self._transit.array(number) for number in range(len(samples.values))]
            self._samplers[samples] = _Sampler(self._device, self._real, arrays, offsets)
        samples.values[:, is_own] = self._samplers[samples].values()

    def _blocks(self) -> Iterator[tuple[Region, range]]:
        own = self._pencils.real_region
        shape = region_shape(own)
        rows = max(1, PIECE_BYTES // (self._row * self._real.itemsize))
        for stretch in contiguous_stretches(shape, tuple(slice(0, n) for n in shape), rows * shape[-1]):
            region = shifted(stretch.local, [part.start for part in own])
            first = stretch.offset // shape[-1]
            yield region[: self._pencils.dimension], range(first, first + math.prod(region_shape(region)[:-1]))

    def _read(self, region: Region, rows: range, number: int) -> NDArray:
        parked = self._device.download(self._bytes_of(number, rows), self._real).reshape(-1, self._row)
        return parked.take(self._places, axis=1).reshape(region_shape(region))

    def _bytes_of(self, number: int, rows: range) -> Buffer:
        row_bytes = self._row * self._real.itemsize
        return self._transit.array(number).part(rows.start * row_bytes, len(rows) * row_bytes)


class _Sampler:
    """The kernel that copies the numbers at some offsets in some arrays to the host."""

    def __init__(self, device: Device, real: np.dtype, arrays: list[Buffer], offsets: NDArray) -> None:
        self._device = device
        results = device.pinned(8 * len(arrays) * len(offsets))
        self._results = results.array(float).reshape(len(arrays), -1)
        source = KernelSource(real, THREADS)
        source.parameter("const real*", "arrays", arrays)
        source.parameter("const Index*", "offsets", device.table(offsets.astype(np.uint64)))
        source.parameter("double*", "results", results)
        source.parameter("unsigned", "count", len(offsets))
        source.add(f"""
            const unsigned i = blockIdx.x * THREADS + thread();
            for (unsigned array = 0; array < {len(arrays)} && i < given.count; array++) {{
                given.results[array * given.count + i] = given.arrays[array][given.offsets[i]];
            }}
        """)
        self._queue = source.compile(device, math.ceil(len(offsets) / THREADS))

    def values(self) -> NDArray:
        self._queue()
        self._device.wait()
        return self._results
