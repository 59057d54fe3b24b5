"""Taking `Samples` from the blocks of a sweep."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import RealBlock
from hpc_coarsen.backends.interface import Samples


class Sampler:
    """Which of the samples' points lie in each of some blocks, and where in its memory."""

    def __init__(self, samples: Samples, blocks: Iterable[RealBlock]) -> None:
        self.samples = samples
        self._inside: dict[bytes, tuple[NDArray, tuple]] = {}
        points = samples.points
        by_x = points[:, 0].argsort()
        xs = points[by_x, 0]
        for block in blocks:
            starts, stops = np.array([(part.start, part.stop) for part in block.region]).T
            near = by_x[xs.searchsorted(starts[0]) : xs.searchsorted(stops[0])]
            inside = near[((points[near] >= starts) & (points[near] < stops)).all(axis=-1)]
            if len(inside):
                in_block = (slice(len(samples.values)), *block.index_of(points[inside] - starts))
                self._inside[block.packed] = (inside, in_block)

    def take_from(self, block: RealBlock) -> None:
        """Fill in the samples that lie in one block."""
        if block.packed in self._inside:
            among_samples, in_block = self._inside[block.packed]
            self.samples.values[:, among_samples] = block.values[in_block]
