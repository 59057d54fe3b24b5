"""The modes of the same field on a finer grid of the same box: each wave keeps its amplitude, and new waves are 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.axes import Axis
from hpc_coarsen.grid.fetching import fetch
from hpc_coarsen.grid.pencils import Pencils


class Origins(NamedTuple):
    """Where each mode of a finer axis comes from. All three arrays are by [mode, real or imaginary part]."""

    mode: NDArray  # the index of the coarse one
    part: NDArray  # of that mode: 0 for the real part, 1 for the imaginary
    factor: NDArray  # 0 for a wave that the coarse axis lacks


def padded(modes: NDArray, coarse: Pencils, fine: Pencils) -> NDArray:
    """This rank's modes on the fine grid, from its modes on the coarse one. Both are in natural order. Collective."""
    origins = []  # in natural order, which has the last axis first
    for old, new, own in zip(coarse.grid.axes[::-1], fine.grid.axes[::-1], fine.spectral_region, strict=True):
        origins.append(Origins(*(each[own] for each in origins_along(old, new))))

    parts = []
    for part in (0, 1):
        found = fetch(fine.comm, coarse.spectral_region, modes, [each.mode[:, part] for each in origins])
        is_imaginary = np.expand_dims(origins[0].part[:, part] == 1, tuple(range(1, len(origins))))
        values = np.where(is_imaginary, found.imag, found.real)
        for factor in np.ix_(*(each.factor[:, part] for each in origins)):
            values *= factor
        parts.append(values)
    return np.stack(parts, axis=-1).view(modes.dtype)[..., 0]


def origins_along(coarse: Axis, fine: Axis) -> Origins:
    """Where each mode of one axis comes from, on an axis of the same length with no more points."""
    n = coarse.n
    index = np.tile(np.arange(fine.modes)[:, None], 2)
    part = np.tile([0, 1], (fine.modes, 1))
    if fine.n == n:
        return Origins(index, part, np.ones(index.shape))

    if coarse.has_walls and coarse.is_last:
        # The cosine m is the real part of mode m, or minus the imaginary part of mode n − m.
        cosine = fine.mode_numbers().T
        old_part = np.where(cosine == 0, part, 2 * cosine > n)
        sign = np.where(old_part == part, 1.0, -1.0)
        is_held = cosine < n
        return Origins(np.minimum(cosine, n - cosine) * is_held, old_part, sign * is_held)

    if coarse.has_walls:
        is_held = index < n
        return Origins(index * is_held, part, 1.0 * is_held)

    wave = index if coarse.is_last else np.where(2 * index > fine.n, index - fine.n, index)
    factor = 1.0 * (2 * np.abs(wave) < n)
    # The shortest wave is a cosine, of which +k and −k get a half each. Hartley's modes of −k have a minus sign.
    factor[2 * wave == n] = 0.5
    factor[2 * wave == -n] = -0.5 if coarse.keeps_parts_apart else 0.5
    return Origins(np.where(factor != 0, wave % n, 0), part, factor)
