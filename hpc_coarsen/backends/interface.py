"""The one door to a run's arrays. Code above `backends/` either runs a program, or asks for NumPy arrays.

    state = backend.zeros(1)
    backend.add_transform(state[0], lambda region: np.cos(grid.coordinates(region)[0]))
    for piece in backend.pieces():
        print(backend.read(state[0], piece))

Modes go through the door in *natural order*, which is that of a checkpoint: complex numbers by [ky, kx] or
[kz, ky, kx], with only the wavenumbers from 0 up along the grid's last axis. `grid/axes.py` says what they mean between
walls. How they lie in memory is each back end's own business.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NewType, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.program.graph import AxisValues, GridValues
from hpc_coarsen.program.stages import Stage

Modes = NewType("Modes", object)
"""This rank's modes of one array. Only the back end that made it may look inside."""

StateModes: TypeAlias = Sequence[Modes]
"""The arrays of one state: each field's, and then those that any linear systems store."""

Source: TypeAlias = Callable[[Region], Any]
"""A function that gives an array's values in any part of this rank's region of the grid."""

Visitor: TypeAlias = Callable[[Region, Callable[[int], NDArray]], None]
"""A function that is shown this rank's points, a block at a time. It is given the block's region, and a function that
copies the block's values of the `InTransit` array with some number.
"""


class Samples:
    """A request for the values of the first `arrays` arrays in transit, at `points`: indices by [point, axis].

    A stage fills in `values`, by [array, point], for this rank's points and leaves the others as they are.
    """

    def __init__(self, points: NDArray, arrays: int) -> None:
        self.points = points
        self.values = np.zeros((arrays, len(points)))


class CompiledStage(ABC):
    """One stage of a program, ready to run."""

    @abstractmethod
    def bind(self, states: Mapping[str, StateModes]) -> None:
        """Say which state each name of a `StoredState` means in the stage's next run."""

    @abstractmethod
    def run(
        self,
        *,
        sends: bool = True,
        samples: Samples | None = None,
        before: Visitor | None = None,
        after: Visitor | None = None,
    ) -> None:
        """Finish the transforms that arrive, make the assignments, and if it `sends`, begin those that leave.

        A stage on the grid can also take `samples` of the arrays that arrive, and show visitors the arrays `before` and
        `after` its assignments. A visitor must not raise, as the other ranks would be left waiting.
        """


class Backend(ABC):
    """The holder of one rank's arrays on one grid, in the precision `real`, which runs programs on them.

    Making one, compiling, running a stage and transforming are collective. Reading and writing are not.
    """

    def __init__(self, pencils: Pencils, real: np.dtype) -> None:
        self.pencils = pencils
        self.real = real
        self.transforms = 0
        """How many transforms it has made."""
        self.overwrites = 0
        """A count that rises whenever the arrays that a step has left in transit, or has kept, may be overwritten."""

    @abstractmethod
    def zeros(self, count: int) -> list[Modes]:
        """Allocate some arrays of modes."""

    @abstractmethod
    def compile(self, stages: Sequence[Stage], scalars: Scalars, seeds: Sequence[int] = ()) -> list[CompiledStage]:
        """Compile the stages of a program, of which the first is on the modes.

        `scalars` must hold each number that they read, and each of their totals but the `Average`s, which are added to
        it. `seeds` are those of each field's `Noise`.
        """

    @abstractmethod
    def pieces(self) -> Iterator[Region]:
        """Cut this rank's region of the modes into pieces, in order, that are quick to copy. Each has every kx."""

    @abstractmethod
    def read(self, modes: Modes, piece: Region) -> NDArray:
        """Copy one of the `pieces` of an array, in natural order."""

    @abstractmethod
    def write(self, modes: Modes, piece: Region, values: NDArray) -> None:
        """Set one of the `pieces` of an array, from values in natural order."""

    @abstractmethod
    def mean(self, modes: Modes) -> float:
        """The mode k = 0, which is the array's mean over the box. Only the rank that holds that mode may ask."""

    @abstractmethod
    def add_transform(self, modes: Modes, source: Source, axes: tuple[int, ...] = ()) -> None:
        """Add to an array the modes of a source's values, as `to_modes` would give them with these `axes`.

        If the source fails on any rank, every rank raises its error.
        """

    @abstractmethod
    def set_axis_values(self, variable: AxisValues, values: NDArray | float) -> None:
        """Set an array that a compiled stage on the grid reads, from its values along the whole axis."""

    @abstractmethod
    def set_grid_values(self, variable: GridValues, source: Source) -> None:
        """Set an array that any stage on the grid may read. No transform touches its values. Collective."""

    def finish(self, collective: Callable[[], None]) -> None:
        """Complete the stages that have been run, so that their totals can be read, and call a collective on those.

        A back end whose last messages are still under way may hide them behind the collective.
        """
        collective()

    def exchange_seconds(self) -> float:
        """The time that this rank has spent exchanging arrays, and waiting for the other ranks."""
        return 0.0

    def describe(self) -> dict[str, Any]:
        """What run.json says of how the back end works, beside its name."""
        return {}

    def close(self) -> None:
        """Free the communicators, and any memory that Python does not."""
        self.pencils.close()
