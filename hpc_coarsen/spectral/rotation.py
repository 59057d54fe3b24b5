"""The kernel that turns Fourier modes into cosine or Hartley modes, and back. `axes.py` says why."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Kernel, Packed, Reals, pack
from hpc_coarsen.spectral.modes import Lines


class Angles(NamedTuple):
    n: int
    cosines: Reals  # over √2, of each pair of modes
    sines: Reals
    phases: Reals  # of each line: a cosine and a sine


def angles_of(n: int, along: NDArray, by_line: NDArray, real: np.dtype) -> Packed:
    phases = np.stack([np.cos(by_line), -np.sin(by_line)], axis=1)
    tables = (np.cos(along) / np.sqrt(2), np.sin(along) / np.sqrt(2), phases)
    return pack(Angles(n, *(table.astype(real) for table in tables)), real)


def rotation(forward: bool) -> Kernel:
    """With S = (Z[k] + Z[n − k]) / √2 and D = i (Z[k] − Z[n − k]) / √2, the new modes are (S, D), rotated."""

    def rotate(block: Lines, angles: Angles, array: int) -> None:
        values, n = block.values, angles.n
        for line in range(block.first, block.stop):
            start = array * block.array_size + 2 * n * (line - block.first)
            phase_x, phase_y = angles.phases[2 * line], angles.phases[2 * line + 1]
            phase_y = phase_y if forward else -phase_y
            for k in range(1, (n + 1) // 2):
                p, q, c, s = start + 2 * k, start + 2 * (n - k), angles.cosines[k], angles.sines[k]
                px, py, qx, qy = values[p], values[p + 1], values[q], values[q + 1]
                if forward:
                    sx, sy, dx, dy = px + qx, py + qy, qy - py, px - qx
                    px, py, qx, qy = c * sx - s * dx, c * sy - s * dy, s * sx + c * dx, s * sy + c * dy
                else:
                    sx, sy, dx, dy = c * px + s * qx, c * py + s * qy, c * qx - s * px, c * qy - s * py
                    px, py, qx, qy = sx + dy, sy - dx, sx - dy, sy + dx
                values[p], values[p + 1] = phase_x * px - phase_y * py, phase_x * py + phase_y * px
                values[q], values[q + 1] = phase_x * qx - phase_y * qy, phase_x * qy + phase_y * qx
            for half in range(2 - n % 2):  # k = 0 and k = n/2 have no partners
                p = start + half * n
                px, py = values[p], values[p + 1]
                values[p], values[p + 1] = phase_x * px - phase_y * py, phase_x * py + phase_y * px

    return rotate
