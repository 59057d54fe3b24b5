"""Sums and maxima. Nothing is atomic and the order is fixed, so a resumed run gives the same bits."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cuda.devices.device import WARP, Device
from hpc_coarsen.backends.cuda.kernels.source import KernelSource

MOST_THREADS = 1024
SHARES_PER_THREAD = 16


class Arrivals:
    """The totals that the device still owes the host. Their cells are NaN until then."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._owed: dict[int, tuple[NDArray, NDArray]] = {}

    def expect(self, cell: NDArray, result: NDArray) -> None:
        """Note that a cell of some `Scalars` is to get what a queued kernel puts in pinned memory."""
        cell[0] = math.nan
        self._owed[id(cell)] = cell, result

    def collect(self) -> None:
        """Wait for the device, and fill in the cells. One that its owner has reset meanwhile is left alone."""
        self._device.wait()
        for cell, result in self._owed.values():
            if math.isnan(cell[0]):
                cell[:] = result
        self._owed.clear()


class Reduction:
    """The kernel that joins so many `shares` of each total, which another kernel has left in `partials`.

    The totals fill some cells. The first so many are `sums`, and the rest are maxima.
    """

    def __init__(self, device: Device, arrivals: Arrivals, cells: Sequence[NDArray], sums: int, shares: int) -> None:
        totals = sum(map(len, cells))
        self._arrivals = arrivals
        self._sums = sums
        self._shares = shares
        self.partials = device.zeros(8 * totals * shares)
        results = device.pinned(8 * totals)  # which the kernel writes to directly, so no copy follows
        ends = np.cumsum([len(each) for each in cells])
        self._results = list(zip(cells, np.split(results.array(float), ends[:-1]), strict=True))

        threads = min(MOST_THREADS, max(WARP, 1 << (shares // SHARES_PER_THREAD).bit_length()))
        source = KernelSource(np.dtype(float), threads)
        source.shared_bytes = 8 * threads
        source.include("totals")
        count = source.parameter("unsigned", "shares", shares)
        source.add(f"""
            const bool is_sum = blockIdx.x < {source.parameter("unsigned", "sums", sums)};
            const double* shares = {source.parameter("const double*", "partials", self.partials)};
            double total = empty_total(is_sum);
            #pragma unroll 8
            for (unsigned i = thread(); i < {count}; i += THREADS) {{
                total = joined(is_sum, total, shares[Index(blockIdx.x) * {count} + i]);
            }}
            double* totals = (double*)shared_memory();
            totals[thread()] = total;
            for (unsigned half = THREADS / 2; half; half /= 2) {{
                __syncthreads();
                if (thread() < half) totals[thread()] = joined(is_sum, totals[thread()], totals[thread() + half]);
            }}
            if (thread() == 0) {source.parameter("double*", "results", results)}[blockIdx.x] = totals[0];
        """)
        self._queue = source.compile(device, blocks=totals)

    def declare(self, source: KernelSource) -> None:
        """Give each thread of a kernel its own `totals`."""
        source.include("totals")
        source.constants(TOTALS=len(self._results), SUMS=self._sums)
        source.add("""
            double totals[TOTALS];
            #pragma unroll
            for (unsigned i = 0; i < TOTALS; i++) totals[i] = empty_total(i < SUMS);
        """)

    def gather(self, source: KernelSource) -> None:
        """Have each warp of that kernel join its threads' `totals`, and leave them as its share."""
        partials = source.parameter("double*", "partials", self.partials)
        shares = source.parameter("Index", "shares", self._shares)
        source.add(f"""
            #pragma unroll
            for (unsigned i = 0; i < TOTALS; i++) {{
                for (unsigned apart = 16; apart; apart /= 2) {{
                    const double other = __shfl_down_sync(0xFFFFFFFF, totals[i], apart);
                    totals[i] = joined(i < SUMS, totals[i], other);
                }}
                const Index warp = Index(blockIdx.x) * (THREADS / 32) + thread() / 32;
                if (thread() % 32 == 0) {partials}[i * {shares} + warp] = totals[i];
            }}
        """)

    def queue(self) -> None:
        """Queue the joining of the shares."""
        self._queue()
        for cell, result in self._results:
            self._arrivals.expect(cell, result)
