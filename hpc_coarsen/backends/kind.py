"""What is known of a back end before one is made, and without MPI."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_coarsen.backends.needs import ArrayNeeds
from hpc_coarsen.errors import InputError
from hpc_coarsen.program.stages import Stage

if TYPE_CHECKING:
    from hpc_coarsen.backends.interface import Backend
    from hpc_coarsen.grid.pencils import Pencils


class Card(NamedTuple):
    """One GPU. Ranks on one node that have the same `address` share it."""

    name: str
    address: str
    memory: int  # in bytes
    free: int  # of those
    shared_bytes: int  # the most on-chip memory that one block of threads may have


class DeviceKind(NamedTuple):
    """What else is known of a back end whose arrays are on a device."""

    find_card: Callable[[], Card]
    """Describe this rank's device. If there is none that it can use, raise an `InputError` with the cause."""
    check_case: Callable[[Sequence[int], Sequence[Stage]], None]
    """Refuse the shape of a grid, or the stages of a step, if the device can't run them."""
    memory: Callable[[ArrayNeeds, tuple[int, ...], Card | None], int]
    """The bytes on the busiest rank's device, from the needs, the process grid, and the device if that is known."""
    is_checked: bool = True
    """Whether each run first compares the device with the CPU."""


class BackendKind(NamedTuple):
    """One of the choices of `--backend`."""

    name: str
    make: Callable[[Pencils, np.dtype, int, Mapping[str, Any]], Backend]
    """From the pencils, the precision, the number of arrays that the step has in transit, and what `describe` gave in
    the job before, so that the run can go on to the same bits. Collective.
    """
    memory: Callable[[ArrayNeeds, tuple[int, ...], int], int]
    """The bytes on the busiest rank, from the needs, the process grid, and the number of ranks that share memory."""
    is_distributed: bool = True
    device: DeviceKind | None = None

    def check_ranks(self, ranks: int) -> None:
        """Refuse a run on more ranks than the back end can use."""
        if ranks > 1 and not self.is_distributed:
            raise InputError(
                f"the {self.name} back end takes one rank, not {ranks}; only the members of an ensemble can use more"
            )
