"""Choosing the engine of the transforms, and a library's plans.

Engines round differently, and so can plans that were chosen by timing. So rank 0 chooses for all, the choice is cached
for this kind of processor, and a run keeps its own for the jobs that continue it.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.cpu.codegen.arguments import address, pack
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.processor import host
from hpc_coarsen.backends.cpu.transforms.fft.builtin import builtin_fft, radices_of
from hpc_coarsen.backends.cpu.transforms.fft.libraries import installed, library
from hpc_coarsen.backends.cpu.transforms.fft.plan import Batch, LineFFT, transform_in_place
from hpc_coarsen.backends.cpu.transforms.fft.prefetching import Queue, empty_queue
from hpc_coarsen.backends.cpu.transforms.fft.staged import library_fft
from hpc_coarsen.cache import cached, keep
from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.ranks.window import aligned_zeros

SWITCH, BUILTIN = "HPC_COARSEN_FFT", "builtin"
FEWEST_POINTS_TO_MEASURE = 2**18  # not the length of the run, which a resume may change
LONGEST_LINE_TO_MEASURE = 2**16  # beyond which measuring takes minutes
TIMINGS, TIMED_ELEMENTS = 9, 2**11


class Choice(NamedTuple):
    """An engine and its plans, as run.json keeps them. An engine such as "builtin+fftw" is the built-in FFT, with a
    library for the lengths that it can't take.
    """

    engine: str
    plans: str  # "estimated" or "measured"
    key: str = ""  # of the processor and the lines
    wisdom: str = ""

    def plan(
        self, lengths: Iterable[int], lanes: int, queue: Queue, kernels: KernelCache, measure: bool = False
    ) -> tuple[dict[int, LineFFT], str]:
        """The transform of each length, and the wisdom that gives the same plans again."""
        names, lengths = self.engine.split("+"), sorted(set(lengths))
        ffts = {n: builtin_fft(n, lanes, queue, kernels) for n in lengths if BUILTIN in names and radices_of(n)}
        if names == [BUILTIN]:
            return ffts, ""
        with (chosen := library(names[-1], kernels.real)).knowing(self.wisdom):
            ffts |= {n: library_fft(n, lanes, queue, kernels, chosen, measure) for n in lengths if n not in ffts}
            return ffts, chosen.wisdom() if measure else self.wisdom


def choose(shape: tuple[int, ...], lanes: int, real: np.dtype, comm: MPI.Intracomm, kept: Choice | None) -> Choice:
    """Choose how to transform a grid. `kept` is the run's choice so far, which stands if it can. Collective."""
    return on_root(comm, partial(_choose, shape, lanes, real, kept))


def candidates(shape: tuple[int, ...]) -> list[str]:
    """The engines to choose between for a grid, the likeliest first: as HPC_COARSEN_FFT says, or else all there are."""
    asked = os.environ.get(SWITCH, "").lower()
    if asked not in ("", BUILTIN, "fftw", "mkl"):
        raise InputError(f"{SWITCH} should be {BUILTIN}, fftw or mkl, not {os.environ[SWITCH]!r}")
    if asked not in ("", BUILTIN):
        return [asked]
    has_radices = [radices_of(n) is not None for n in shape]
    own = [BUILTIN] if all(has_radices) else [f"{BUILTIN}+{name}" for name in installed() if any(has_radices)]
    return own if asked and own else own + installed()


def _choose(shape: tuple[int, ...], lanes: int, real: np.dtype, kept: Choice | None) -> Choice:
    names, lengths = candidates(shape), sorted(set(shape))
    key = hashlib.sha256(repr((host(), real.str, lengths, lanes)).encode()).hexdigest()[:32]
    if kept is not None and kept.key == key and kept.engine in names:
        return kept
    if names == [BUILTIN] or np.prod(shape) < FEWEST_POINTS_TO_MEASURE or max(shape) > LONGEST_LINE_TO_MEASURE:
        return Choice(names[0], "estimated", key)

    def fastest(*build: str) -> Choice:
        name = "-".join(["plans", key, *build, *names])
        if (content := cached(name)) is None:
            _, found = min(_measure(Choice(each, "measured", key), lengths, lanes, real) for each in names)
            content = keep(name, json.dumps(found).encode())
        return Choice(*json.loads(content))

    if not (choice := fastest()).wisdom:
        return choice
    with (fftw := library("fftw", real)).knowing(""):  # the first line of wisdom names the build that it is good for
        build = fftw.wisdom().splitlines()[0]
    return choice if choice.wisdom.startswith(build) else fastest(hashlib.sha256(build.encode()).hexdigest()[:8])


def _measure(choice: Choice, lengths: list[int], lanes: int, real: np.dtype) -> tuple[float, Choice]:
    """The seconds per element that an engine takes with its best plans, and the choice that gives those."""
    kernels, total = KernelCache(real, MPI.COMM_SELF), 0.0
    ffts, wisdom = choice.plan(lengths, lanes, empty_queue(), kernels, measure=True)
    transform = kernels.request(Generated(transform_in_place, lanes))
    kernels.load()
    for n, fft in ffts.items():
        count, offsets = -(-TIMED_ELEMENTS // n), np.arange(n, dtype=np.int64) * 2 * lanes * real.itemsize
        lines = aligned_zeros(count * n * 2 * lanes, real)
        for plan in fft.plans.values():
            batch, seconds = pack(Batch(plan, offsets, n, address(lines), count)), []
            for _ in range(TIMINGS):
                started = perf_counter()
                transform.call(batch)
                seconds.append(perf_counter() - started)
            total += min(seconds) / (n * count)
    return total, choice._replace(wisdom=wisdom)
