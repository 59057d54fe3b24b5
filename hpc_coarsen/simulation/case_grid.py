"""The case's own grid, on which a run's arrays are shown and given, whichever grid it works on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Modes, Visitor
from hpc_coarsen.backends.natural_order import own_modes
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.padding import Padding
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, region_shape, within
from hpc_coarsen.grid.sampling import sampled
from hpc_coarsen.measure.arrays import Overlaps
from hpc_coarsen.measure.shells import Shells
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.simulation.carrying import write_padded

T = TypeVar("T")


class CaseGrid:
    """The `pencils` of a case's grid, in the model's units, with a back end there and what measures its modes.

    Until the run has refined, those are the `working` back end's own, and nothing is copied. After that `make` gives
    a second back end, when one is first needed.
    """

    def __init__(self, grid: Grid, working: Backend, make: Callable[[Pencils], Backend]) -> None:
        self._working = working
        self._make = make
        own = working.pencils
        self.is_coarser = grid.with_two_axes().shape != own.grid.shape
        self.pencils = Pencils(grid, own.comm, own.process_grid) if self.is_coarser else own

    @cached_property
    def backend(self) -> Backend:
        """What holds arrays of the case's modes."""
        return self._make(self.pencils) if self.is_coarser else self._working

    @cached_property
    def shells(self) -> Shells:
        """The shells of S(k)."""
        return Shells(self.backend)

    @cached_property
    def overlaps(self) -> Overlaps:
        """What copies and compares arrays of those modes."""
        return Overlaps(self.backend)

    @cached_property
    def working_overlaps(self) -> Overlaps:
        """The same for the working grid's."""
        return Overlaps(self._working) if self.is_coarser else self.overlaps

    def show(self, sweep: Callable[[Visitor], T], numbers: Sequence[int], visit: Visitor, has_slopes: bool) -> T:
        """Show a visitor some arrays at the case's points. `sweep` shows a visitor the arrays on the working grid, and
        its result is returned. `has_slopes` is as for `sampled`.
        """
        if not self.is_coarser:
            return sweep(visit)
        result, arrays = self._sampled(sweep, numbers, has_slopes)
        with agree(self.pencils.comm):
            visit(self.pencils.own, arrays.__getitem__)
        return result

    def modes_of(self, sweep: Callable[[Visitor], object], count: int) -> list[Modes]:
        """The modes of what `show` would show of the first so many arrays."""
        _, arrays = self._sampled(sweep, range(count), has_slopes=False)
        modes = self.backend.zeros(count)
        for target, values in zip(modes, arrays.values(), strict=True):
            self.backend.add_transform(target, lambda region: values[within(region, self.pencils.own)])  # noqa: B023
        return modes

    def on_working_grid(self, modes: Modes) -> Modes:
        """An array of the case's modes, as one of the working grid's."""
        if not self.is_coarser:
            return modes
        (padded,) = self._working.zeros(1)
        padding = Padding(self.pencils, self._working.pencils)
        write_padded(padding, own_modes(self.backend, modes), self._working, padded)
        return padded

    def close(self) -> None:
        """Free whatever is not the working grid's."""
        if self.is_coarser:
            (self.backend if "backend" in vars(self) else self.pencils).close()

    def _sampled(
        self, sweep: Callable[[Visitor], T], numbers: Sequence[int], has_slopes: bool
    ) -> tuple[T, dict[int, NDArray]]:
        fine = self._working.pencils
        arrays = {number: np.empty(region_shape(fine.own), self._working.real) for number in numbers}

        def keep(region: Region, read: Callable[[int], NDArray]) -> None:
            for number, values in arrays.items():
                values[within(region, fine.own)] = read(number)

        result = sweep(keep)
        for number, values in arrays.items() if self.is_coarser else ():
            arrays[number] = sampled(values, fine, self.pencils, has_slopes)
        return result, arrays
