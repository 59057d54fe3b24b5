"""Finishing a `wall_sum`: each mode gets twice the sum of the even modes along an axis, or of the odd ones."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.cuda.devices.device import WARP, Buffer, Device
from hpc_coarsen.backends.cuda.kernels.source import KernelSource
from hpc_coarsen.grid.pencils import Pencils

THREADS = 256


class WallSummation:
    """The two kernels that do so to one stored array, which they see by [outer, n, inner].

    The first leaves four sums for each line: of the even and the odd modes, for each part.
    """

    def __init__(self, device: Device, pencils: Pencils, real: np.dtype, array: Buffer, index: int) -> None:
        self._device = device
        self._real = real
        self._array = array
        self._comm = pencils.aligned[0].subcomm[index]
        self._axis = axis = pencils.grid.axes[index]
        place = pencils.grid.dimension - 1 - index  # stored axes are reversed
        own = pencils.spectral_region[place]
        self._n = own.stop - own.start
        self._inner = math.prod(pencils.spectral_shape[place + 1 :])
        self._lines = math.prod(pencils.spectral_shape) // self._n
        self._sums = device.zeros(self._lines * 4 * 8)
        self._is_odd = device.table((axis.mode_numbers()[:, own].T % 2).astype(np.int32))
        self._weights = device.table(pencils.grid.multiplicity()[own] if axis.is_last else np.ones(self._n))

        width = 1 if index == 0 else WARP  # so that neighbouring threads read neighbouring modes
        self._add_up = self._adding(width).compile(device, math.ceil(self._lines / width))
        self._spread = self._spreading().compile(device, math.ceil(self._lines * self._n / THREADS))

    def run(self) -> None:
        """Replace the array by its sums. Collective."""
        self._add_up()
        if self._comm.size > 1:
            sums = self._device.download(self._sums, float)
            self._comm.Allreduce(MPI.IN_PLACE, sums)
            self._device.upload(self._sums, sums)
        self._spread()

    def _begin(self, array_kind: str, sums_kind: str) -> KernelSource:
        source = KernelSource(self._real, THREADS)
        source.parameter(array_kind, "array", self._array)
        source.parameter(sums_kind, "sums", self._sums)
        source.parameter("const int*", "is_odd", self._is_odd)
        for name, value in (("n", self._n), ("inner", self._inner), ("lines", self._lines)):
            source.parameter("Index", name, value)
        return source

    def _adding(self, width: int) -> KernelSource:
        source = self._begin("const Complex*", "double*")
        source.parameter("const double*", "weights", self._weights)
        source.constants(WIDTH=width)
        source.shared_bytes = 4 * 8 * THREADS
        source.add("""
            const Index line = Index(blockIdx.x) * WIDTH + thread() % WIDTH;
            const Index start = line / given.inner * given.n * given.inner + line % given.inner;
            double* sums = (double*)shared_memory() + thread();
            for (unsigned i = 0; i < 4; i++) sums[i * THREADS] = 0;
            for (unsigned k = thread() / WIDTH; k < given.n && line < given.lines; k += THREADS / WIDTH) {
                const Complex mode = given.array[start + k * given.inner];
                for (unsigned part = 0; part < 2; part++) {
                    sums[(2 * given.is_odd[2 * k + part] + part) * THREADS] += given.weights[k] * mode[part];
                }
            }
            for (unsigned half = THREADS / 2; half >= WIDTH; half /= 2) {
                __syncthreads();
                for (unsigned i = 0; i < 4 && thread() < half; i++) sums[i * THREADS] += sums[i * THREADS + half];
            }
            for (unsigned i = 0; i < 4 && thread() < WIDTH && line < given.lines; i++) {
                given.sums[4 * line + i] = sums[i * THREADS];
            }
        """)
        return source

    def _spreading(self) -> KernelSource:
        source = self._begin("Complex*", "const double*")
        source.constants(IS_LAST=self._axis.is_last)  # both parts then lie along the axis
        source.add("""
            const Index at = Index(blockIdx.x) * THREADS + thread();
            if (at < given.lines * given.n) {
                const Index k = at / given.inner % given.n;
                const Index line = at / given.inner / given.n * given.inner + at % given.inner;
                Complex mode;
                for (unsigned part = 0; part < 2; part++) {
                    const double* sums = given.sums + 4 * line + 2 * given.is_odd[2 * k + part];
                    mode[part] = 2 * (IS_LAST ? sums[0] + sums[1] : sums[part]);
                }
                given.array[at] = mode;
            }
        """)
        return source
