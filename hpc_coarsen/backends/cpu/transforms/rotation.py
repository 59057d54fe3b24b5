"""Turning the Fourier modes of a line into cosine or Hartley modes and back. `axes.py` says why."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.codegen.arguments import Ints, Reals
from hpc_coarsen.backends.cpu.codegen.vector_code import Code, Complex
from hpc_coarsen.backends.cpu.transforms.fft.plan import Line


class Rotation(NamedTuple):
    """The pairs of modes k and n − k, and the modes k = 0 and n/2, which have no partners."""

    pairs: int
    singles: int
    places: Ints  # in the line: of both modes of each pair, and then of the singles
    factors: Reals  # exp(iθ) / √2 for each pair


def rotation_of(order: NDArray, angles: NDArray | None, real: np.dtype) -> Rotation:
    """The rotation of a line whose modes are in some order, by an angle θ for each k ≤ n/2."""
    n = len(order)
    places = order.argsort()
    k = order[(order > 0) & (2 * order < n)] if angles is not None else order[:0]  # in the order of memory
    singles = places[[0, n // 2][: 2 - n % 2]]
    factors = np.exp(1j * np.append([] if angles is None else angles[k], 0.0)) / np.sqrt(2)
    listed = np.append(np.stack([places[k], places[n - k]], axis=1), singles).astype(np.int64)
    return Rotation(len(k), len(singles), listed, factors.astype(np.result_type(real, 1j)))


def rotate(
    code: Code, rotation: Rotation, fourier: Line, rotated: Line, phase: Complex | None, is_reversed: Any, forward: bool
) -> None:
    """Write the rotation or its inverse. With u = Z[k] exp(−iθ) / √2 and v = Z[n − k] exp(iθ) / √2, the new modes are
    u + v and i (u − v), each over the line's phase. If `is_reversed` is 1, they change places.
    """
    source, target = (fourier, rotated) if forward else (rotated, fourier)

    def with_phase(mode: Complex) -> Complex:
        return mode if phase is None else mode * (phase.conjugate() if forward else phase)

    for pair in code.range(0, rotation.pairs):
        factor = code.broadcast_complex(code.address(rotation.factors) + pair * 2 * code.itemsize)
        straight, crossed = ([rotation.places[2 * pair + i] for i in (swap, 1 - swap)] for swap in (0, is_reversed))
        u, v = (code.load_element(source.at(place)) for place in (straight if forward else crossed))
        if forward:
            u = u * factor.conjugate()
            v = v * factor
            results = u + v, (u - v).times_i()
        else:
            results = (u - v.times_i()) * factor, (u + v.times_i()) * factor.conjugate()
        for place, result in zip(crossed if forward else straight, results, strict=True):
            code.store_element(target.at(place), with_phase(result))
    for single in code.range(0, rotation.singles):
        place = rotation.places[2 * rotation.pairs + single]
        code.store_element(target.at(place), with_phase(code.load_element(source.at(place))))
