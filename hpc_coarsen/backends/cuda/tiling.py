"""How the lines along one axis are transformed: the passes, and the tile that a block of threads holds."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cuda.devices.device import WARP

LARGEST_RADIX = 16  # whose butterfly takes half of a thread's registers in double precision
REGISTERS = 2**16  # of a multiprocessor
THREADS = 256  # in a block, if two or more fit on a multiprocessor
THREAD_REGISTERS = 128
BANK_BYTES = 128  # that the banks of shared memory serve at once


class Tiling(NamedTuple):
    """A tile that holds `lanes` lines of n complex numbers, for each of so many `arrays`."""

    n: int
    lanes: int
    arrays: int
    itemsize: int  # of a real number
    shared_bytes: int  # the most that the device gives a block

    @property
    def radices(self) -> tuple[int, ...]:
        """The size of the butterflies in each pass, from the modes down to the points."""
        return radices_of(self.n) or (1,)

    @property
    def strides(self) -> list[int]:
        """How far apart the elements of a butterfly are, in each pass."""
        return [math.prod(self.radices[level + 1 :]) for level in range(len(self.radices))]

    @property
    def gap(self) -> int:
        """After so many elements a line has a spare one. The last pass's threads then reach different banks."""
        last = self.radices[-1]
        return last if last % 2 == 0 else self.n + 1

    @property
    def pitch(self) -> int:
        """How far apart the lines are. That spreads the same element of neighbouring lanes evenly over the banks."""
        banks = BANK_BYTES // (2 * self.itemsize)
        filled = self.n + self.n // self.gap
        return filled + (max(1, banks // self.lanes) - filled) % banks

    @property
    def nbytes(self) -> int:
        """The size of the tile."""
        return self.arrays * self.lanes * self.pitch * 2 * self.itemsize

    @property
    def is_on_chip(self) -> bool:
        """Whether the tile fits in shared memory. If not, each block has a workspace in the device's own."""
        return self.nbytes <= self.shared_bytes

    @property
    def threads(self) -> int:
        """The threads of a block: one for each butterfly of the last pass, as far as the registers go."""
        most = THREADS if 2 * self.nbytes <= self.shared_bytes else 2 * THREADS
        butterflies = max(self.arrays, 1) * self.lanes * self.n // self.radices[-1]
        return min(most, WARP * math.ceil(butterflies / WARP))

    @property
    def resident(self) -> int:
        """How many blocks a multiprocessor can hold, so that one computes while another waits for memory."""
        by_memory = self.shared_bytes // max(self.nbytes, 1)
        return max(1, min(by_memory, REGISTERS // (THREAD_REGISTERS * self.threads)))

    def slots(self) -> NDArray:
        """Which element of a transformed line lies at each place, once the passes have scrambled it."""
        return np.arange(self.n).reshape(self.radices[::-1]).T.ravel()


def choose_tiling(n: int, most_lanes: int, arrays: int, itemsize: int, shared_bytes: int) -> Tiling:
    """The tiling with the most lanes that leaves room on the chip for a second block. `most_lanes` is a power of 2."""
    narrowest = Tiling(n, 1, arrays, itemsize, shared_bytes)
    if not narrowest.is_on_chip:
        return narrowest._replace(lanes=most_lanes)
    tilings = (narrowest._replace(lanes=most_lanes >> halvings) for halvings in range(most_lanes.bit_length()))
    return next((each for each in tilings if 2 * each.nbytes <= shared_bytes), narrowest)


@cache
def radices_of(n: int, largest: int = LARGEST_RADIX) -> tuple[int, ...] | None:
    """The fewest and most even factors of n that are at most `largest`, in rising order. None if there are none."""
    if n == 1:
        return ()
    choices = []
    for last in range(2, largest + 1):
        if n % last == 0 and (others := radices_of(n // last, last)) is not None:
            choices.append((*others, last))
    return min(choices, key=lambda radices: (len(radices), sum(radices)), default=None)
