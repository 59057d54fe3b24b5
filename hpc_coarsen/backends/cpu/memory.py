"""The memory that the CPU's back end needs. This is arithmetic alone, so a login node can plan a run."""

from __future__ import annotations

import math

from hpc_coarsen.backends.needs import ArrayNeeds
from hpc_coarsen.ranks.forecast import BATCH_MODES
from hpc_coarsen.ranks.process_grid import MOST_LANES, choose_lanes, largest_share, modes_stored

SCRATCH_BYTES = 3 * 2**20  # blocks, plans and tables
TABLE_BYTES = 200  # for each point along an axis: wavenumbers, and the plans of its transforms
NOISE_BYTES = 8  # for each mode of a noise, which is kept for the next step in single precision


def bytes_per_rank(needs: ArrayNeeds, process_grid: tuple[int, ...], sharing: int) -> int:
    """The bytes on the busiest rank, if it shares memory with `sharing` − 1 others."""
    shape = needs.shape
    mode_bytes = 2 * needs.itemsize
    lanes = choose_lanes(shape, process_grid, MOST_LANES * 8 // needs.itemsize)
    share = largest_share(shape, process_grid, lanes)
    stored = modes_stored(shape, process_grid, lanes)

    # A program that has more arrays in transit than the step gets a round trip of its own.
    in_transit = sum({count for count in needs.in_transit if count >= needs.in_transit[0]})
    by_messages = 1 - min(1, sharing / math.prod(process_grid))  # that share needs a buffer at each end
    exchanged = share
    if math.prod(process_grid[1:]) > 1:
        exchanged += min(share, BATCH_MODES)
    modes = needs.on_modes * stored + needs.on_grid * share + in_transit * exchanged * (1 + 2 * by_messages)

    scratch = SCRATCH_BYTES + max(shape) * (TABLE_BYTES + mode_bytes * lanes * in_transit)  # a block holds whole lines
    return int(mode_bytes * modes) + NOISE_BYTES * stored * needs.noises_on_modes + scratch
