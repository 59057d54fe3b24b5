"""The kernels that turn Fourier modes into cosine or Hartley modes and back, and move those of a derivative."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Complexes, Kernel, Packed, pack
from hpc_coarsen.compiled.vectors import LANES, backwards, by_parts, load, store, sum_and_difference, times_i, weighted
from hpc_coarsen.spectral.blocks import Lines


class Angles(NamedTuple):
    """The factors of the rotations. Each factor is stored as both parts of a complex number, so that it can be loaded
    as the modes are.
    """

    n: int
    modes: Complexes  # the scratch arrays
    cosines: Complexes  # over √2, of each pair of modes
    sines: Complexes
    minus_sines: Complexes
    phases: Complexes  # of each line: LANES copies of a cosine, of a sine and of minus that


class PartExchange(NamedTuple):
    """Each mode is multiplied by i, and then each of its parts by that part of the signs."""

    n: int
    modes: Complexes  # the scratch arrays
    signs: Complexes  # LANES copies


def angles_of(n: int, along: NDArray, by_line: NDArray, scratch: NDArray) -> Packed:
    """The packed `Angles`, from an angle for each pair of modes of a line and one for each line."""
    phases = np.stack([np.cos(by_line), np.sin(by_line), -np.sin(by_line)], axis=1).repeat(LANES)
    tables = (np.cos(along) / np.sqrt(2), np.sin(along) / np.sqrt(2), -np.sin(along) / np.sqrt(2), phases)
    return pack(Angles(n, scratch, *(((1 + 1j) * table).astype(scratch.dtype) for table in tables)))


def rotation(forward: bool) -> Kernel:
    """The kernel of the rotation, or of its inverse. With S = (Z[k] + Z[n − k]) / √2 and D = i (Z[k] − Z[n − k]) / √2,
    the new modes are (S, D), rotated.
    """
    turn = 2 * LANES if forward else LANES

    def rotate(block: Lines, angles: Angles, array: int) -> None:
        modes, n = angles.modes, angles.n
        whole = 1 + ((n + 1) // 2 - 1) // LANES * LANES
        for line in range(block.first, block.stop):
            start, listed = array * block.array_size // 2 + n * (line - block.first), 3 * LANES * line
            phase_x, phase_y = load(angles.phases, listed), load(angles.phases, listed + turn)
            phase = complex(angles.phases[listed].real, angles.phases[listed + turn].real)
            has_phase = phase.imag != 0
            for k in range(1, whole, LANES):
                c, s, minus_s = load(angles.cosines, k), load(angles.sines, k), load(angles.minus_sines, k)
                p, q = load(modes, start + k), backwards(load(modes, start + n - k - LANES + 1))
                if forward:
                    total, difference = sum_and_difference(p, q)
                    p, q = weighted(c, total, minus_s, times_i(difference)), weighted(s, total, c, times_i(difference))
                else:
                    q, p = sum_and_difference(weighted(c, p, s, q), times_i(weighted(c, q, minus_s, p)))
                if has_phase:
                    p, q = weighted(phase_x, p, phase_y, times_i(p)), weighted(phase_x, q, phase_y, times_i(q))
                store(modes, start + k, p)
                store(modes, start + n - k - LANES + 1, backwards(q))
            for k in range(whole, (n + 1) // 2):
                turned = complex(angles.cosines[k].real, angles.sines[k].real)
                u, v, back = modes[start + k], modes[start + n - k], turned.conjugate()
                if forward:
                    u, v = back * u + turned * v, 1j * (back * u - turned * v)
                else:
                    u, v = turned * (u - 1j * v), back * (u + 1j * v)
                modes[start + k], modes[start + n - k] = phase * u, phase * v
            for half in range(2 - n % 2):  # k = 0 and k = n/2 have no partners
                modes[start + half * (n // 2)] *= phase

    return rotate


def exchange_parts(block: Lines, exchange: PartExchange, array: int) -> None:
    """A kernel by which the two parts of each mode change places. `derivatives.py` says why."""
    modes, start, signs = exchange.modes, array * block.array_size // 2, load(exchange.signs, 0)
    for i in range(start, start + (block.stop - block.first) * exchange.n, LANES):  # an array has room beyond its lines
        store(modes, i, by_parts(signs, times_i(load(modes, i))))


def reverse(block: Lines, angles: Angles, array: int) -> None:
    """A kernel by which the modes k and n − k change places. `derivatives.py` says why."""
    modes, n = angles.modes, angles.n
    whole = 1 + ((n + 1) // 2 - 1) // LANES * LANES
    for line in range(block.first, block.stop):
        start = array * block.array_size // 2 + n * (line - block.first)
        for k in range(1, whole, LANES):
            p, q = load(modes, start + k), load(modes, start + n - k - LANES + 1)
            store(modes, start + k, backwards(q))
            store(modes, start + n - k - LANES + 1, backwards(p))
        for k in range(whole, (n + 1) // 2):
            modes[start + k], modes[start + n - k] = modes[start + n - k], modes[start + k]
