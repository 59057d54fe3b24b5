"""The engine of the transforms: the built-in FFT for the lengths that it takes, and FFTW for the others.

Nothing is chosen by timing, so a run that is resumed has the same plans, and gives the same bits.
"""

from __future__ import annotations

import os
from collections.abc import Iterable

from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.transforms.fft.builtin import builtin_fft, radices_of
from hpc_coarsen.backends.cpu.transforms.fft.plan import LineFFT
from hpc_coarsen.backends.cpu.transforms.fft.prefetching import Queue
from hpc_coarsen.backends.cpu.transforms.fft.staged import fftw_fft
from hpc_coarsen.errors import InputError

SWITCH = "HPC_COARSEN_FFT"
BUILTIN = "builtin"
FFTW = "fftw"


def engine_for(lengths: Iterable[int]) -> str:
    """The engine for lines of these lengths: "builtin", "fftw" or "builtin+fftw". HPC_COARSEN_FFT can ask for FFTW."""
    asked = os.environ.get(SWITCH, "").lower()
    if asked not in ("", BUILTIN, FFTW):
        raise InputError(f"{SWITCH} should be {BUILTIN} or {FFTW}, not {os.environ[SWITCH]!r}")
    if asked == FFTW:
        return FFTW
    return "+".join(sorted({FFTW if radices_of(n) is None else BUILTIN for n in lengths}))


def plan_lines(
    engine: str, lengths: Iterable[int], lanes: int, queue: Queue, kernels: KernelCache
) -> dict[int, LineFFT]:
    """Plan the transform of each length."""
    ffts = {}
    for n in sorted(set(lengths)):
        plan = fftw_fft if engine == FFTW or radices_of(n) is None else builtin_fft
        ffts[n] = plan(n, lanes, queue, kernels)
    return ffts
