"""FFTW on one cache-sized block of lines."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from mpi4py_fft import fftw
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError

BLOCK_BYTES = 256 * 1024  # a block and its transform stay in a core's L2 cache
FEWEST_BYTES_ACROSS = 128  # of a row of a panel, or the real sweep reads memory in crumbs


class Block(NamedTuple):
    """`there()` transforms the lines in `staged` into `transformed`, and `back()` returns them, unnormalised."""

    staged: NDArray
    transformed: NDArray
    there: Any
    back: Any


class LineFFT:
    """Two scratch buffers and the plans between them, shared by all the stages of a transform."""

    def __init__(self, shape: tuple[int, ...], real: np.dtype) -> None:
        if real.char.upper() not in fftw.fftlib:
            raise InputError(f"mpi4py-fft was built without FFTW's library for {real}; install it and rebuild")
        self.dtype = np.result_type(real, 1j)
        size = max(n * self.lines_per_block(n) for n in shape)
        self._buffers = [aligned_zeros(size, self.dtype) for _ in range(2)]
        self._blocks: dict[tuple[int, int, bool, int], Block] = {}

    def lines_per_block(self, n: int) -> int:
        fewest = FEWEST_BYTES_ACROSS // self.dtype.itemsize
        return max(1, BLOCK_BYTES // (n * FEWEST_BYTES_ACROSS)) * fewest

    def even_block(self, n: int, lines: int) -> int:
        """The size of block that cuts this many lines most evenly, in whole cache lines."""
        most, per_cache_line = self.lines_per_block(n), 64 // self.dtype.itemsize
        if lines <= most:
            return most
        even = -(-lines // -(-lines // most))
        return min(most, -(-even // per_cache_line) * per_cache_line)

    def block(self, lines: int, n: int, forward_first: bool, into: NDArray | None = None) -> Block:
        """`into` takes the place of the scratch buffer for the transformed lines."""
        key = (lines, n, forward_first, 0 if into is None else into.ctypes.data)
        if key not in self._blocks:
            staged, transformed = (buffer[: lines * n].reshape(lines, n) for buffer in self._buffers)
            transformed = transformed if into is None else into
            there, back = (fftw.fftn, fftw.ifftn) if forward_first else (fftw.ifftn, fftw.fftn)
            # Measured plans may round differently in each process, and a resumed run must give the same bits.
            options = {"axes": (1,), "flags": (fftw.FFTW_ESTIMATE,)}
            self._blocks[key] = Block(
                staged,
                transformed,
                there(staged, output_array=transformed, **options),
                back(transformed, output_array=staged, **options),
            )
        return self._blocks[key]


def aligned_zeros(size: int, dtype: np.dtype) -> NDArray:
    raw = np.zeros(size * dtype.itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size * dtype.itemsize].view(dtype)
