"""Random fields that do not depend on how the grid is split."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.regions import Region, contiguous_stretches, region_shape


def uniform_noise(seed: int, shape: tuple[int, ...], region: Region, field: int = 0) -> NDArray:
    """`np.random.default_rng(seed).uniform(-1, 1, shape)[region]`, without making the rest.

    Each later field of a run jumps far ahead in that stream.
    """
    values = np.empty(region_shape(region))
    stream = np.random.PCG64(seed).jumped(field)
    position = 0
    generator = np.random.Generator(stream)
    for run in contiguous_stretches(shape, region, values.size):
        stream.advance(run.offset - position)
        part = generator.random(out=values[run.local])
        position = run.offset + part.size
    return 2 * values - 1
