"""The memory that the NumPy back end needs."""

from __future__ import annotations

import math

from hpc_coarsen.backends.needs import ArrayNeeds

TEMPORARIES = 28  # whole arrays that the arithmetic of a stage holds at once, roughly


def bytes_per_rank(needs: ArrayNeeds, process_grid: tuple[int, ...], sharing: int) -> int:
    """The bytes of its one rank. A stage holds the arrays in transit twice: as they arrive, and as they leave."""
    points = math.prod(needs.shape) * (2 if len(needs.shape) == 1 else 1)  # a line's modes are not halved
    lasting = (needs.on_modes + needs.on_grid) * needs.itemsize
    return points * (lasting + 8 * (2 * max(needs.in_transit) + TEMPORARIES))
