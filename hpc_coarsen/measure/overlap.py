"""The covariance of two fields from their modes, by Parseval's theorem. It needs no transform."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import SpectralBlock
from hpc_coarsen.backends.cpu.mode_storage import MEAN
from hpc_coarsen.backends.cpu.round_trip import RoundTrip, SpectralVisitor

Sweep = Callable[[SpectralVisitor], None]


def copy_of(sweep: Sweep, trip: RoundTrip, fields: int) -> NDArray:
    """A copy of the modes that `sweep` shows, by field."""
    copy = trip.storage.zeros(fields)
    sweep(lambda block: copy.__setitem__((slice(None), block.lines), block.modes[:fields]))
    return copy


def covariances(sweep: Sweep, trip: RoundTrip, others: list[NDArray]) -> NDArray:
    """The covariance of each field that `sweep` shows with the same field of some copies, by [copy, field]."""
    weights, sums = trip.storage.by_line(trip.storage.weights), np.zeros((len(others), len(others[0])))

    def add(block: SpectralBlock) -> None:
        if trip.pencils.holds_mean and block.lines.start == 0:
            block.modes[MEAN] = 0
        for total, other in zip(sums, others, strict=True):
            by_lane = np.einsum("flmpv,flmpv->flv", block.modes[: len(other)], other[:, block.lines], dtype=float)
            total += np.tensordot(by_lane, weights[block.lines])

    sweep(add)
    return trip.pencils.comm.allreduce(sums)
