"""Choosing the engine and the plans of the transforms.

Plans that were chosen by timing can round differently from one choosing to the next. So rank 0 chooses for all, the
choice is cached for this kind of processor, and a run keeps its own for the jobs that continue it.
"""

from __future__ import annotations

import hashlib
import json
import os
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_coarsen.cache import cached, keep
from hpc_coarsen.compiled.arguments import address
from hpc_coarsen.compiled.compiler import host
from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.ranks.window import aligned_zeros
from hpc_coarsen.spectral.engines import Engine, Problem, engine, installed

SWITCH = "HPC_COARSEN_FFT"
FEWEST_POINTS_TO_MEASURE = 2**18  # not the length of the run, which a resume may change
LONGEST_LINE_TO_MEASURE = 2**16  # beyond which measuring takes minutes
TIMINGS = 9


class Choice(NamedTuple):
    """An FFT library and its plans, as run.json keeps them."""

    engine: str
    plans: str  # "estimated" or "measured"
    key: str = ""  # of the processor and the problems
    wisdom: str = ""


def choose(problems: list[Problem], points: int, real: np.dtype, comm: MPI.Intracomm, kept: Choice | None) -> Choice:
    """Choose how to make some transforms. `kept` is the run's choice so far, which stands if it can. Collective."""
    return on_root(comm, partial(_choose, sorted(set(problems)), points, real, kept))


def candidates() -> list[str]:
    """The libraries to choose between: the one in HPC_COARSEN_FFT, or else all that are installed."""
    asked = os.environ.get(SWITCH, "").lower()
    if asked not in ("", "fftw", "mkl"):
        raise InputError(f"{SWITCH} should be fftw or mkl, not {os.environ[SWITCH]!r}")
    return [asked] if asked else installed()


def _choose(problems: list[Problem], points: int, real: np.dtype, kept: Choice | None) -> Choice:
    names = candidates()
    key = hashlib.sha256(repr((host(), real.str, problems)).encode()).hexdigest()[:32]
    if kept is not None and kept.key == key and kept.engine in names:
        return kept
    if points < FEWEST_POINTS_TO_MEASURE or max(problem.n for problem in problems) > LONGEST_LINE_TO_MEASURE:
        return Choice(names[0], "estimated", key)
    with (fftw := engine("fftw", real)).knowing(""):  # empty wisdom still names the build that it is good for
        name = "-".join(["plans", key, hashlib.sha256(fftw.wisdom().encode()).hexdigest()[:8], *names])
    if (content := cached(name)) is None:
        timed = [(*_measure(engine(each, real), problems, real), each) for each in names]
        _, wisdom, fastest = min(timed)
        content = keep(name, json.dumps(Choice(fastest, "measured", key, wisdom)).encode())
    return Choice(*json.loads(content))


def _measure(library: Engine, problems: list[Problem], real: np.dtype) -> tuple[float, str]:
    """The seconds per element that the problems take with the best plans, and the wisdom that gives those."""
    size = max(max(problem.source_pitch, problem.target_pitch) * problem.lines for problem in problems)
    buffers = [aligned_zeros(size, np.result_type(real, 1j)) for _ in range(2)]
    source, target = map(address, buffers)
    with library.knowing(""):
        plans = [library.plan(problem, source, target, measure=True) for problem in problems]
        wisdom = library.wisdom()
    total = 0.0
    for problem, plan in zip(problems, plans, strict=True):
        seconds = []
        for _ in range(TIMINGS):
            started = perf_counter()
            plan.execute(source, target)
            seconds.append(perf_counter() - started)
        total += min(seconds) / (problem.n * problem.lines)
    return total, wisdom
