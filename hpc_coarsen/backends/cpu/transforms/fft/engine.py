"""The engine of the transforms: the built-in FFT for the lengths that it takes, and FFTW for the others.

On a large grid FFTW times its plans, which makes a step up to a third faster. Plans round differently, so rank 0 times
them for all ranks, and a run keeps its own for the jobs that continue it.
"""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.processor import host
from hpc_coarsen.backends.cpu.transforms.fft.builtin import builtin_fft, radices_of
from hpc_coarsen.backends.cpu.transforms.fft.fftw import load_fftw
from hpc_coarsen.backends.cpu.transforms.fft.plan import LineFFT
from hpc_coarsen.backends.cpu.transforms.fft.prefetching import Queue, empty_queue
from hpc_coarsen.backends.cpu.transforms.fft.staged import fftw_fft
from hpc_coarsen.cache import cached, keep
from hpc_coarsen.errors import InputError

SWITCH = "HPC_COARSEN_FFT"
BUILTIN = "builtin"
FFTW = "fftw"
FEWEST_POINTS_TO_TIME = 2**18  # not the length of the run, which a resume may change
LONGEST_LINE_TO_TIME = 2**16  # beyond which timing takes minutes


class Plans(NamedTuple):
    """An engine, and any plans that FFTW has timed, as run.json keeps them."""

    engine: str
    key: str = ""  # of the processor and the lines that were timed
    wisdom: str = ""  # FFTW's record of the plans


def engine_for(lengths: Iterable[int]) -> str:
    """The engine for lines of these lengths: "builtin", "fftw" or "builtin+fftw". HPC_COARSEN_FFT can ask for FFTW."""
    asked = os.environ.get(SWITCH, "").lower()
    if asked not in ("", BUILTIN, FFTW):
        raise InputError(f"{SWITCH} should be {BUILTIN} or {FFTW}, not {os.environ[SWITCH]!r}")
    if asked == FFTW:
        return FFTW
    return "+".join(sorted({FFTW if radices_of(n) is None else BUILTIN for n in lengths}))


def choose_plans(shape: tuple[int, ...], lanes: int, real: np.dtype, earlier: Mapping[str, str]) -> Plans:
    """The plans for a grid: those of an `earlier` job if they still fit, or else the cache's, or else new ones."""
    engine = engine_for(shape)
    if engine == BUILTIN or math.prod(shape) < FEWEST_POINTS_TO_TIME or max(shape) > LONGEST_LINE_TO_TIME:
        return Plans(engine)
    key = hashlib.sha256(repr((host(), real.str, sorted(set(shape)), lanes)).encode()).hexdigest()[:32]
    if (earlier.get("engine"), earlier.get("key")) == (engine, key):
        return Plans(engine, key, earlier["wisdom"])

    fftw = load_fftw(real)
    with fftw.knowing(""):
        build = hashlib.sha256(fftw.wisdom().encode()).hexdigest()[:8]  # even empty wisdom names the build that it fits
        name = f"plans-{key}-{build}-{engine}"
        if (wisdom := cached(name)) is None:
            for n in _lengths_for_fftw(engine, shape):
                fftw_fft(n, lanes, empty_queue(), KernelCache(real, MPI.COMM_SELF), is_timed=True)
            wisdom = keep(name, fftw.wisdom().encode())
    return Plans(engine, key, wisdom.decode())


def plan_lines(
    plans: Plans, lengths: Sequence[int], lanes: int, queue: Queue, kernels: KernelCache
) -> dict[int, LineFFT]:
    """Make the transform of each length."""
    for_fftw = _lengths_for_fftw(plans.engine, lengths)
    ffts = {n: builtin_fft(n, lanes, queue, kernels) for n in sorted(set(lengths) - set(for_fftw))}
    if for_fftw:
        with load_fftw(kernels.real).knowing(plans.wisdom):
            ffts |= {n: fftw_fft(n, lanes, queue, kernels) for n in for_fftw}
    return ffts


def _lengths_for_fftw(engine: str, lengths: Iterable[int]) -> list[int]:
    return [n for n in sorted(set(lengths)) if engine == FFTW or radices_of(n) is None]
