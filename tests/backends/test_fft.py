"""The transform of a line by itself, against NumPy's in extended precision."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pytest
from mpi4py import MPI

from hpc_coarsen.backends.cpu.codegen.arguments import Ints, address, pack
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.transforms.fft.builtin import radices_of
from hpc_coarsen.backends.cpu.transforms.fft.engine import Plans, plan_lines
from hpc_coarsen.backends.cpu.transforms.fft.plan import Line, Plan, run
from hpc_coarsen.backends.cpu.transforms.fft.prefetching import empty_queue
from hpc_coarsen.ranks.window import aligned_zeros

LARGER = [1000, 1024, 2039, 2187, 2401, 3000, 3125, 4096, 15015, 65536]
WIDTHS = pytest.mark.parametrize("bits", [128, 256, 512])
PRECISIONS = pytest.mark.parametrize("real", [np.dtype("f8"), np.dtype("f4")], ids=str)


class Batch(NamedTuple):
    """Contiguous lines of n elements, one after another from an address. `offsets` are those of a line's elements."""

    plan: Plan
    offsets: Ints
    n: int
    address: int
    lines: int


def transform_in_place(code, batch: Batch):
    """The kernel that runs a plan by itself, to test it."""
    for i in code.range(0, batch.lines):
        line = Line(batch.offsets, batch.address + i * batch.n * code.element_bytes)
        run(code, batch.plan, line, line, line.base)


def errors(engine, lengths, lanes, real):
    """The rms error of each length's transform over its rms value, in last places, by [length, direction]."""
    kernels, found = KernelCache(real, MPI.COMM_SELF), []
    ffts = plan_lines(Plans(engine), lengths, lanes, empty_queue(), kernels)
    transform = kernels.request(Generated(transform_in_place, lanes))
    kernels.load()
    for n in lengths:
        fft, count = ffts[n], -(-1024 // (n * lanes))  # enough numbers for a steady mean
        lines = aligned_zeros(count * n * 2 * lanes, real).reshape(count, n, 2, lanes)
        for forward, plan in fft.plans.items():
            lines[:] = np.random.default_rng(n).normal(size=lines.shape)
            given = (lines[:, :, 0] + 1j * lines[:, :, 1]).astype(np.clongdouble)
            if forward:
                expected = np.fft.fft(given, axis=1)[:, fft.order]
            else:
                expected = np.fft.ifft(given[:, fft.order.argsort()], axis=1, norm="forward")
            transform.call(pack(Batch(plan, np.arange(n) * lines.strides[1], n, address(lines), count)))
            error = lines[:, :, 0] + 1j * lines[:, :, 1] - expected
            found.append(np.linalg.norm(error) / np.linalg.norm(expected) / np.finfo(real).eps)
    return np.array(found, float).reshape(-1, 2)


def check(lengths, bits, real, monkeypatch):
    monkeypatch.setenv("HPC_COARSEN_VECTOR_BITS", str(bits))
    lanes, own = bits // (8 * real.itemsize), [radices_of(n) is not None for n in lengths]
    fftw = errors("fftw", lengths, lanes, real)
    builtin = errors("builtin", np.array(lengths)[own].tolist(), lanes, real)
    assert fftw.max() < 4
    assert builtin.max() < 2
    assert (builtin < 1.5 * fftw[own] + 0.1).all()


@PRECISIONS
@WIDTHS
def test_each_radix_is_as_exact_as_fftw(bits, real, monkeypatch):
    check([1, 2, 3, 5, 7, 8, 11, 30, 37, 49, 96], bits, real, monkeypatch)


@pytest.mark.long
@pytest.mark.parametrize(
    ("bits", "real"),
    [
        (256, np.dtype(np.float64)),
        (512, np.dtype(np.float32)),
        *(
            pytest.param(bits, np.dtype(real), marks=pytest.mark.slow)
            for bits, real in ((128, np.float32), (128, np.float64), (256, np.float32), (512, np.float64))
        ),
    ],
    ids=str,
)
def test_every_length_is_as_exact_as_by_fftw(bits, real, monkeypatch):
    check([*range(1, 513), *LARGER], bits, real, monkeypatch)


@pytest.mark.parametrize("engine", ["builtin", "fftw"])
def test_a_single_lane(engine):
    assert errors(engine, [1, 2, 15, 64], 1, np.dtype(float)).max() < 2


@WIDTHS
def test_the_radices_make_up_every_length_with_no_prime_above_31(bits, monkeypatch):
    monkeypatch.setenv("HPC_COARSEN_VECTOR_BITS", str(bits))
    for n in range(1, 2000):
        is_smooth = pow(2 * 3 * 5 * 7 * 11 * 13 * 17 * 19 * 23 * 29 * 31, 11, n) == 0
        assert np.prod(radices_of(n) or 0) == n * is_smooth
