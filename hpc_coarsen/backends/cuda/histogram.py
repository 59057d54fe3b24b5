"""A `Histogram` on the modes, in a fixed order."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cuda.devices.device import Device
from hpc_coarsen.backends.cuda.kernels.pointwise import Bindings, Pointwise
from hpc_coarsen.backends.cuda.kernels.source import KernelSource
from hpc_coarsen.backends.cuda.kernels.spaces import ModeSpace
from hpc_coarsen.backends.cuda.totals import Arrivals, Reduction

THREADS = 32  # the work on a mode grows with this
MODES_PER_TOTAL = 16  # so the blocks' own totals take a small part of an array's memory


class Binning:
    """The kernels that fill a histogram's `totals` from a `binned` value.

    Each block has totals of its own, and takes THREADS modes at a time. The first of their parts to fall in a bin adds
    up all those that do, so no two threads write to one total.
    """

    def __init__(
        self, device: Device, arrivals: Arrivals, real: np.dtype, bindings: Bindings, binned: Any, totals: NDArray
    ) -> None:
        space = bindings.space
        assert isinstance(space, ModeSpace)
        blocks = math.ceil(space.count / max(THREADS, MODES_PER_TOTAL * len(totals)))
        self._reduction = Reduction(device, arrivals, [totals], len(totals), blocks)

        source = KernelSource(real, THREADS)
        source.shared_bytes = 2 * THREADS * (8 + 4)
        count = source.parameter("Index", "modes", space.count)
        source.add(f"""
            double* amounts = (double*)shared_memory();
            int* bins = (int*)(amounts + 2 * THREADS);
            double* totals = {source.parameter("double*", "partials", self._reduction.partials)} + blockIdx.x;
            for (Index bin = thread(); bin < {source.parameter("unsigned", "bins", len(totals))}; bin += THREADS) {{
                totals[bin * gridDim.x] = 0;
            }}
            for (Index first = blockIdx.x * THREADS; first < {count}; first += gridDim.x * THREADS) {{
                const Index at = first + thread();
                bins[2 * thread()] = bins[2 * thread() + 1] = -1;
                if (at < {count}) {{
        """)
        space.begin_mode(source)
        pointwise = Pointwise(source, bindings, binned[1:])
        pointwise.load({})
        index, amount = pointwise.evaluate()
        source.add(f"bins[2 * thread() + part] = {index};", f"amounts[2 * thread() + part] = weight * {amount};", "}")
        source.add("}", "__syncthreads();")
        source.add("""
                for (unsigned own = 2 * thread(); own < 2 * thread() + 2; own++) {
                    const int bin = bins[own];
                    bool is_first = bin >= 0;
                    double sum = 0;
                    for (unsigned i = 0; i < 2 * THREADS && is_first; i++) {
                        if (bins[i] != bin) continue;
                        is_first = i >= own;
                        sum += amounts[i];
                    }
                    if (is_first) totals[Index(bin) * gridDim.x] += sum;
                }
                __syncthreads();
            }
        """)
        self._queue = source.compile(device, blocks)

    def run(self) -> None:
        """Queue the kernels."""
        self._queue()
        self._reduction.queue()
