"""The numbers that a program reads, and the totals that it writes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.program.graph import Histogram


class Scalars:
    """A double in the host's memory for each of some variables, as in `scalars[DT] = 0.1`.

    A stage reads the numbers as they are when it is run. The caller resets a stage's totals before each run, and reads
    them after the back end's `finish`. An `Average` needs neither. New `Scalars` share the numbers of a `parent`.
    """

    def __init__(self, variables: Sequence[Variable] = (), parent: Scalars | None = None) -> None:
        self._cells: dict[Variable, NDArray] = dict(parent.cells) if parent else {}
        self.add(variables)

    @property
    def cells(self) -> Mapping[Variable, NDArray]:
        """For back ends: the array that holds each number, or the totals of each `Histogram`."""
        return self._cells

    def add(self, variables: Sequence[Variable], numbers: NDArray | None = None) -> NDArray:
        """Hold some variables in one array, which is returned. It is new and 0, unless `numbers` are given."""
        if numbers is None:
            numbers = np.zeros(len(variables))
        for index, variable in enumerate(variables):
            self._cells[variable] = numbers[index : index + 1]
        return numbers

    def add_histogram(self, histogram: Histogram, bins: int) -> NDArray:
        """Hold the totals of a histogram, and return their array."""
        self._cells[histogram] = np.zeros(bins)
        return self._cells[histogram]

    def get(self, variable: Variable, default: float) -> float:
        """A number, or the default if it is not held."""
        return self[variable] if variable in self._cells else default

    def __getitem__(self, variable: Variable) -> float:
        return self._cells[variable].item(0)

    def __setitem__(self, variable: Variable, value: float) -> None:
        self._cells[variable][0] = value
