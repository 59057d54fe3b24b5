"""Cooley and Tukey's FFT, in place, for lengths with no prime factor above 31.

Every lane of an element belongs to another line, so the arithmetic is that of a single line, done on vectors.

Take a span of r·m elements. For each j < m, a *pass* of radix r transforms the r elements j, j + m, j + 2m, …, and
multiplies result q by the *twiddle factor* exp(−2πi jq / rm). What is left to do is r separate transforms of length m,
of which number q gives the modes q, q + r, q + 2r, … (decimation in frequency). The modes are left in the order that
this puts them in, and are never sorted. The inverse makes the same passes backwards, with the conjugate factors.

The first pass reads the source and the last writes the target, wherever those are.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.butterflies import butterfly, roots_of_unity
from hpc_coarsen.backends.cpu.codegen.arguments import Ints, address
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.processor import vector_bits
from hpc_coarsen.backends.cpu.codegen.vector_code import Code
from hpc_coarsen.backends.cpu.transforms.fft.plan import Line, LineFFT
from hpc_coarsen.backends.cpu.transforms.fft.prefetching import Queue, prefetching

PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)  # a butterfly grows as the square of its prime
RADICES = (*PRIMES, 4, 6, 8, 10)
SMALL_RADICES = (*PRIMES, 4, 6)  # with twiddle factors, 8 and 10 would spill from the 16 registers of AVX2
NEAR_BYTES = 2**15  # a span as small as this stays in the L1 cache through all its passes


class Pass(NamedTuple):
    """The settings of a pass over the spans that make up the elements start ≤ i < stop."""

    start: int
    stop: int
    twiddles: int  # the address of complex numbers, by [j, q − 1]
    queue: Queue


def radix_pass(
    code: Code,
    settings: Pass,
    source_offsets: Ints,
    source: int,
    target_offsets: Ints,
    target: int,
    work: int,
    *,
    radix: int,
    m: int,
    forward: bool,
    is_outermost: bool,
) -> None:
    """The kernel of a pass. The outermost has one span, and the innermost has m = 1, so its twiddle factors are 1."""
    is_innermost = m == 1
    size = code.element_bytes
    number = 2 * code.itemsize
    is_first, is_last = (is_outermost, is_innermost) if forward else (is_innermost, is_outermost)
    ends = [(Line(source_offsets, source), is_first), (Line(target_offsets, target), is_last)]

    def places(end: int, first: Any) -> list[Any]:
        """The addresses of a butterfly's elements, before it or after."""
        line, is_outside = ends[end]
        return [line.at(first + q * m) if is_outside else work + first * size + q * m * size for q in range(radix)]

    with prefetching(code, settings.queue, (settings.stop - settings.start) // radix, radix) as prefetch:
        for span in code.range(settings.start, settings.stop, radix * m):
            for j in code.range(0, m):
                prefetch()
                twiddles = [settings.twiddles + j * (radix - 1) * number + (q - 1) * number for q in range(radix)]
                x = [code.load_element(place) for place in places(0, span + j)]
                if not (forward or is_innermost):
                    for q in range(1, radix):
                        x[q] *= code.broadcast_complex(twiddles[q]).conjugate()
                for q, result in enumerate(butterfly(x, -1 if forward else 1)):
                    if q and forward and not is_innermost:
                        result *= code.broadcast_complex(twiddles[q])
                    code.store_element(places(1, span + j)[q], result)


def radices_of(n: int) -> tuple[int, ...] | None:
    """The radix of each pass, from the outermost on. None if n has a prime factor above 31."""
    return _fewest_radices(n, RADICES if vector_bits() == 512 else SMALL_RADICES)


@cache
def _fewest_radices(n: int, twiddled: tuple[int, ...]) -> tuple[int, ...] | None:
    """Of those, the most even, with the largest innermost, as that has no twiddle factors."""
    if n == 1 or n in RADICES:
        return (n,)
    found = [(radix, *rest) for radix in twiddled if n % radix == 0 and (rest := _fewest_radices(n // radix, twiddled))]
    return min(found, key=lambda radices: (len(radices), sum(radices), radices), default=None)


def mode_order(n: int) -> NDArray:
    """Which mode each element holds, after the forward transform. It is the natural order if there are no radices."""
    order = np.zeros(1, np.int64)
    for radix in reversed(radices_of(n) or (n,)):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    return order


def builtin_fft(n: int, lanes: int, queue: Queue, kernels: KernelCache) -> LineFFT:
    """Plan the transforms of lines of n elements."""
    radices = radices_of(n) or ()
    spans = (n // np.cumprod([1, *radices])).tolist()
    fft = LineFFT(mode_order(n), n * len(radices), kernels)
    innermost = len(radices) - 1
    twiddles = [
        roots_of_unity(-np.outer(np.arange(m), np.arange(1, max(2, radix))), radix * m).astype(
            np.result_type(kernels.real, 1j)
        )
        for radix, m in zip(radices, spans[1:], strict=True)
    ]
    fft.kept.append(twiddles)

    def depth_first(level: int, start: int, stop: int) -> Iterator[tuple[int, Pass]]:
        """The passes from one level on. Spans go together through each as far as the L1 cache has room for them."""
        if level <= innermost:
            step = spans[level] * max(1, NEAR_BYTES // (spans[level] * 2 * lanes * kernels.real.itemsize))
            for first in range(start, stop, step):
                end = min(first + step, stop)
                yield level, Pass(first, end, address(twiddles[level]), queue)
                yield from depth_first(level + 1, first, end)

    passes = list(depth_first(0, 0, n))
    for forward in (True, False):
        by_level = [
            Generated(radix_pass, lanes, radix=radix, m=spans[i + 1], forward=forward, is_outermost=i == 0)
            for i, radix in enumerate(radices)
        ]
        fft.add_plan(forward, [(by_level[level], each) for level, each in passes[:: 1 if forward else -1]])
    return fft
