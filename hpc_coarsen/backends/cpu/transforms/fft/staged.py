"""The transform of a line of elements by FFTW, for any length.

FFTW is fast only on contiguous complex numbers. So the lanes are transposed into such lines, which are *staged* in
the cache, and transposed back afterwards. The modes are left in the same order as by the built-in FFT.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpc_coarsen.backends.cpu.codegen.arguments import Ints, address
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.vector_code import Code, Complex
from hpc_coarsen.backends.cpu.transforms.fft.builtin import mode_order
from hpc_coarsen.backends.cpu.transforms.fft.fftw import load_fftw
from hpc_coarsen.backends.cpu.transforms.fft.plan import Line, LineFFT
from hpc_coarsen.backends.cpu.transforms.fft.prefetching import Queue, prefetching
from hpc_coarsen.ranks.window import CACHE_LINE, aligned_zeros


class Staging(NamedTuple):
    """The settings of a library's transform. The lists of places repeat their last, up to a whole number of vectors."""

    execute: int  # the address of the library's function, and its plan
    plan: int
    n: int
    pitch: int  # in bytes, from one staged line to the next
    before: int  # the addresses of the staged lines
    after: int
    source_places: Ints  # which element each number of a staged line is
    target_places: Ints
    queue: Queue


def library_pass(
    code: Code, settings: Staging, source_offsets: Ints, source: int, target_offsets: Ints, target: int, work: int
) -> None:
    """The kernel. A vector of a staged line holds the real and imaginary parts of lanes / 2 numbers in turn."""
    count = max(1, code.lanes // 2)
    lanes = range(code.lanes)
    squares = [slice(first, first + code.lanes) for first in range(0, 2 * count, code.lanes)]  # two, if one lane
    with prefetching(code, settings.queue, 2 * (settings.n + count) // count, count) as prefetch:
        for i in code.range(0, settings.n, count):
            prefetch()
            elements = [
                code.load_element(Line(source_offsets, source).at(settings.source_places[i + j])) for j in range(count)
            ]
            parts = [part for element in elements for part in (element.re, element.im)]
            for square in squares:
                for lane, vector in enumerate(code.transposed(parts[square])):
                    code.store(settings.before + lane * settings.pitch + (2 * i + square.start) * code.itemsize, vector)
        code.call(settings.execute, settings.plan, settings.before, settings.after)
        for i in code.range(0, settings.n, count):
            prefetch()
            parts = []
            for square in squares:
                start = settings.after + (2 * i + square.start) * code.itemsize
                parts += code.transposed([code.load(start + lane * settings.pitch) for lane in lanes])
            for j in reversed(range(count)):  # so the last element is written after what lies beyond it
                place = Line(target_offsets, target).at(settings.target_places[i + j])
                code.store_element(place, Complex(*parts[2 * j : 2 * j + 2]))


def fftw_fft(n: int, lanes: int, queue: Queue, kernels: KernelCache, is_timed: bool = False) -> LineFFT:
    """Plan FFTW's transforms of lines of n elements. If it `is_timed`, FFTW tries several ways and keeps the best."""
    library = load_fftw(kernels.real)
    fft = LineFFT(mode_order(n), 2 * n, kernels)
    number = 2 * kernels.real.itemsize
    # An odd number of cache lines keeps the staged lines out of each other's cache sets.
    pitch = (-(-(n + lanes) * number // CACHE_LINE) | 1) * CACHE_LINE
    staged = aligned_zeros(2 * lanes * pitch, np.dtype(np.uint8)).reshape(2, -1)
    before, after = map(address, staged)
    places = [np.pad(each, (0, lanes), "edge").astype(np.int64) for each in (np.arange(n), fft.order.argsort())]
    for forward in (True, False):
        plan = library.plan(n, lanes, pitch // number, forward, before, after, is_timed)
        source, target = places if forward else places[::-1]
        settings = Staging(library.execute, plan.handle, n, pitch, before, after, source, target, queue)
        fft.add_plan(forward, [(Generated(library_pass, lanes), settings)])
        fft.kept += [plan, staged]
    return fft
