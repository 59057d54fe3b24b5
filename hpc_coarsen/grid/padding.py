"""The modes of the same field on a finer grid of the same box: each wave keeps its amplitude, and new waves are 0."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.axes import Axis
from hpc_coarsen.grid.fetching import fetch
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, within


class Origins(NamedTuple):
    """Where each mode of a finer axis comes from. All three arrays are by [mode, real or imaginary part]."""

    mode: NDArray  # the index of the coarse one
    part: NDArray  # of that mode: 0 for the real part, 1 for the imaginary
    factor: NDArray  # 0 for a wave that the coarse axis lacks


class Padding:
    """The way from one rank's modes on a coarse grid to its modes on a fine one. All are in natural order.

    `gather` fetches the coarse modes that this rank needs, and `piece` then gives the fine ones a piece at a time.
    """

    def __init__(self, coarse: Pencils, fine: Pencils) -> None:
        self._coarse = coarse
        self._fine = fine
        self._wanted: list[NDArray] = []  # along each axis
        self._origins: list[Origins] = []  # whose modes are places among those
        self._closeness: list[NDArray] = []  # 1 − |k| over the coarse axis's largest
        for old, new, own in zip(coarse.grid.axes[::-1], fine.grid.axes[::-1], fine.spectral_region, strict=True):
            origins = Origins(*(each[own] for each in origins_along(old, new)))
            wanted, places = np.unique(origins.mode, return_inverse=True)
            self._wanted.append(wanted)
            self._origins.append(origins._replace(mode=places.reshape(-1, 2)))
            self._closeness.append(1 - np.abs(new.wavenumbers().T[own]) * old.spacing / math.pi)

    def gather(self, modes: NDArray) -> NDArray:
        """The coarse modes that this rank needs, from those that it has. Collective."""
        if self._fine.comm.size == 1:
            return modes
        return fetch(self._fine.comm, self._coarse.spectral_region, modes, self._wanted)

    def piece(self, gathered: NDArray, piece: Region, blur: float = 0.0) -> NDArray:
        """A piece of the fine modes.

        Between the coarse points, the padded field may overshoot their range. With a `blur` of 1 it can't, as each
        value is then a mean of theirs with positive weights, which are Fejér's.
        """
        local = within(piece, self._fine.spectral_region)
        last, *others = (
            Origins(*(each[own] for each in origins)) for origins, own in zip(self._origins, local, strict=True)
        )
        if np.array_equal(last.mode[:, 0], last.mode[:, 1]):
            values = gathered.take(last.mode[:, 0], axis=0)
        else:  # between walls, the two parts of a fine mode come from different coarse ones
            parts = gathered[..., None].view(gathered.real.dtype)
            by_part = [parts[last.mode[:, part], ..., last.part[:, part]] for part in (0, 1)]
            values = np.stack(by_part, axis=-1).view(gathered.dtype)[..., 0]
        for place, origins in enumerate(others, start=1):
            values = values.take(origins.mode[:, 0], axis=place)

        parts = values[..., None].view(values.real.dtype)
        parts *= product_of([np.ones((1, 2)), *(each.factor for each in others)])
        parts[(last.factor == 0).all(axis=1)] = 0
        for layer in np.flatnonzero((last.factor != 1).any(axis=1) & last.factor.any(axis=1)):
            parts[layer] *= last.factor[layer]
        if blur:
            parts *= 1 - blur + blur * product_of([each[own] for each, own in zip(self._closeness, local, strict=True)])
        return values


def product_of(tables: Sequence[NDArray]) -> NDArray:
    """The product of a table for each axis of a piece of the modes, by [(kz,) ky, kx, part].

    The tables are by [mode, part], and only the first one's parts may differ. Broadcasting them would take far longer.
    """
    first, *others = tables
    inner = reduce(np.multiply.outer, [table[:, 0] for table in others])
    return np.stack([np.multiply.outer(first[:, part], inner) for part in (0, 1)], axis=-1)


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
