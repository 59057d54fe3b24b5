"""A model of the time of a step, which chooses the process grid and makes the projections of docs/scaling.md."""

from __future__ import annotations

import math
from typing import NamedTuple

from hpc_coarsen.ranks.delivery import GROUPS_AT_ONCE, choose_delivery

BATCH_MODES = (
    2**16
)  # in 3D, x planes cross the second exchange in batches this large: near the cache, yet worth sending
MODE_BYTES = 16
SHARED_COST = 0.15  # of the work, for each exchange that has other ranks in it
PEER_COST = 150  # in modes, of reaching one more rank's tiles
SPECTRAL_SHARE = {1: 0.57, 2: 0.46}  # of the work, with one exchange and with two
MIDDLE_SHARE = 0.15  # of the work in 3D, each way


class Machine(NamedTuple):
    """What the model assumes of a cluster, in seconds and bytes."""

    ranks_per_node: int
    work: float = 8e-9  # seconds for each mode of a step
    bandwidth: float = 12.5e9  # bytes a second that a node sends, while it receives as many
    latency: float = 2e-6  # seconds of a core for each message
    copying: float = 0.2e-9  # seconds of a core for each byte that it sends, and for one that it receives


class Traffic(NamedTuple):
    """What a rank sends to other nodes in one direction of one exchange."""

    size: float = 0.0
    messages: float = 0.0
    groups: int = 1


def traffic(modes: int, process_grid: tuple[int, ...], ranks_per_node: int) -> list[Traffic]:
    """The traffic of each exchange, for a rank with this many modes. Nodes hold consecutive ranks."""
    found = []
    for axis, ranks in enumerate(process_grid):
        near = min(ranks, max(1, ranks_per_node // math.prod(process_grid[axis + 1 :])))
        batches = math.ceil(modes / BATCH_MODES) if axis else 1
        groups, combined = choose_delivery(MODE_BYTES * modes / ranks / batches, near)
        messages = (ranks - near) / (near if combined else 1) * groups * batches
        found.append(Traffic(MODE_BYTES * modes * (1 - near / ranks), messages, groups))
    return found


def step_seconds(modes: int, process_grid: tuple[int, ...], machine: Machine) -> float:
    """The modelled time of a step. A stage takes the longer of its work and its messages, and a few groups' part of the
    shorter.
    """
    ranks = math.prod(process_grid)
    work = machine.work * modes * (1 + SHARED_COST * sum(p > 1 for p in process_grid))
    first, second, *_ = *traffic(modes, process_grid, machine.ranks_per_node), Traffic()

    def wire(sent: Traffic) -> float:
        return sent.size * machine.ranks_per_node / machine.bandwidth

    def stage(seconds: float, sent: Traffic, others: float = 0.0) -> float:
        busy = seconds + sent.size * machine.copying + sent.messages * machine.latency
        return max(busy, wire(sent) + others) + min(busy, wire(sent)) * min(1, GROUPS_AT_ONCE / sent.groups)

    spectral = SPECTRAL_SHARE[len(process_grid)]
    middle = MIDDLE_SHARE * (len(process_grid) - 1)
    real = stage(middle * work, second) + stage((1 - spectral - 2 * middle) * work, second) + middle * work
    peers = sum(p - 1 for p in process_grid) * machine.work * PEER_COST
    return (
        stage(spectral * work, first)
        + stage(real, first, 2 * wire(second))
        + peers
        + 2 * math.log2(ranks) * machine.latency
    )
