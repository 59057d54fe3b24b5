"""Changing arrays of modes on any back end, by reading and writing them a piece at a time. No step does this."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Modes
from hpc_coarsen.grid.regions import region_shape, within


def own_modes(backend: Backend, modes: Modes) -> NDArray:
    """Copy all of this rank's modes of an array."""
    own = backend.pencils.spectral_region
    values = np.empty(region_shape(own), np.result_type(backend.real, 1j))
    for piece in backend.pieces():
        values[within(piece, own)] = backend.read(modes, piece)
    return values


def own_slabs(backend: Backend, modes: Modes) -> Iterator[NDArray]:
    """Copy the same modes in their order, a few whole layers at a time. That needs far less memory."""
    _, *others = backend.pencils.spectral_region
    for layers, pieces in groupby(backend.pieces(), key=itemgetter(0)):
        slab = (layers, *others)
        values = np.empty(region_shape(slab), np.result_type(backend.real, 1j))
        for piece in pieces:
            values[within(piece, slab)] = backend.read(modes, piece)
        yield values


def set_own_modes(backend: Backend, modes: Modes, values: NDArray) -> None:
    """Set all of this rank's modes of an array."""
    for piece in backend.pieces():
        backend.write(modes, piece, values[within(piece, backend.pencils.spectral_region)])


def clear(backend: Backend, modes: Modes) -> None:
    """Set an array to 0."""
    for piece in backend.pieces():
        backend.write(modes, piece, np.zeros(region_shape(piece), complex))


def copy_modes(backend: Backend, source: Modes, target: Modes) -> None:
    """Set one array to another."""
    for piece in backend.pieces():
        backend.write(target, piece, backend.read(source, piece))


def scale(backend: Backend, modes: Modes, factor: float) -> None:
    """Multiply an array by a number."""
    for piece in backend.pieces():
        backend.write(modes, piece, factor * backend.read(modes, piece))


def set_mean(backend: Backend, modes: Modes, mean: float) -> None:
    """Set an array's mean over the box. Only the rank that holds the mode k = 0 may do so."""
    piece = next(backend.pieces())
    values = backend.read(modes, piece)
    values.real.flat[0] = mean
    backend.write(modes, piece, values)


def truncate(backend: Backend, modes: Modes, cutoffs: Sequence[float]) -> None:
    """Set to 0 the modes whose |k| along any axis reaches that axis's cutoff, if there are cutoffs."""
    if not cutoffs:
        return
    for piece in backend.pieces():
        values = backend.read(modes, piece)
        parts = values[..., None].view(backend.real)
        for k, cutoff in zip(backend.pencils.grid.wavenumbers_in(piece), cutoffs, strict=False):
            parts *= np.abs(k) < cutoff
        backend.write(modes, piece, values)
