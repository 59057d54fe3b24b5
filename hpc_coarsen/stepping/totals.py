"""The sums and maxima that a pass over a state measures, and their reduction over the ranks in one collective."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.step import StepProgram
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.models.domain.arrays import MEAN, QUADRATIC
from hpc_coarsen.models.summary import ELASTIC_ENERGY, Range, Statistic, Summary
from hpc_coarsen.program.graph import Maximum, Sum
from hpc_coarsen.ranks.collective import reduce_sums_and_maxima
from hpc_coarsen.schemes.scheme import StepSums
from hpc_coarsen.stepping.blend import Blend

FLAGS = 2  # numbers of the caller's, which join the reduction


class Measured(NamedTuple):
    """What a pass over a state has found. Every rank has the same."""

    summary: Summary
    step_sums: list[StepSums]  # of each field
    flags: list[float]  # the largest of each over the ranks


class Totals:
    """One table, to which the stages of a step add, and which is reduced over the ranks as a whole.

    Its first column is summed: the fields' means, their `StepSums`, and the sums on the grid. Of its second column the
    largest is taken: the caller's flags, and the maxima on the grid.
    """

    def __init__(self, program: StepProgram, backend: Backend, scalars: Scalars) -> None:
        self._program = program
        self._backend = backend
        self._fields = len(program.names)
        step_sums = [Sum(name, field) for field in range(self._fields) for name in StepSums._fields]
        names = program.means.statistics
        wanted = [QUADRATIC, *(Statistic(MEAN, field) for field in range(self._fields))]
        self._in_domain = [names.index(each) for each in wanted if each in names]  # which the modes can't give there
        sums = self._on_grid(Sum)
        maxima = self._on_grid(Maximum)

        self._first_on_grid = self._fields + len(step_sums)
        self._table = np.zeros((max(self._first_on_grid + len(sums), FLAGS + len(maxima)), 2))
        self._reduced = self._table.copy()
        size = len(StepSums._fields)
        self._rows_of_step_sums = [slice(row, row + size) for row in range(self._fields, self._first_on_grid, size)]
        summed, compared = self._table.T
        self._means = summed[: self._fields]
        self._step_sums = scalars.add(step_sums, summed[self._fields : self._first_on_grid])
        self._sums = scalars.add(sums, summed[self._first_on_grid :][: len(sums)])
        self._flags = compared[:FLAGS]
        self._maxima = scalars.add(maxima, compared[FLAGS:][: len(maxima)])

    def reset_on_modes(self) -> None:
        """Get ready for the stages that take the `StepSums`."""
        self._step_sums.fill(0.0)

    def reset_on_grid(self) -> None:
        """Get ready for the stages that evaluate a state."""
        self._sums.fill(0.0)
        self._maxima.fill(-sys.float_info.max)

    def reduce(self, state: Blend, flags: Sequence[float], extra: NDArray | None) -> Measured:
        """Gather what the last pass, over this state, has found. `extra` is replaced by its sum over the ranks."""
        self._backend.finish(partial(self._reduce_table, state, flags, extra))
        summed, compared = self._reduced.T.tolist()
        step_sums = [StepSums._make(summed[rows]) for rows in self._rows_of_step_sums]
        return Measured(self._summary(summed, compared, step_sums), step_sums, compared[:FLAGS])

    def _reduce_table(self, state: Blend, flags: Sequence[float], extra: NDArray | None) -> None:
        pencils = self._backend.pencils
        self._flags[:] = flags
        if pencils.holds_mean:
            for field in range(self._fields):
                self._means[field] = self._mean(state, field)
        rows = len(self._table)
        table = self._table.copy() if extra is None else np.vstack([self._table, np.outer(extra, [1, 0])])
        reduce_sums_and_maxima(pencils.comm, table)
        self._reduced = table[:rows]
        if extra is not None:
            extra[:] = table[rows:, 0]

    def _summary(self, summed: list[float], compared: list[float], step_sums: list[StepSums]) -> Summary:
        program = self._program
        points = self._backend.pencils.grid.points
        bulk_energy, *means = [total / points for total in summed[self._first_on_grid :][: len(self._sums)]]
        quadratic = elastic = 0.0
        for each in step_sums:
            quadratic += each.quadratic
            elastic += each.elastic
        field_means = summed[: self._fields]
        if self._in_domain:
            quadratic = means[self._in_domain[0]]
            field_means = [means[place] for place in self._in_domain[1:]]
        energy = bulk_energy + quadratic / 2 if math.isfinite(sum(means)) else math.nan

        maxima = iter(compared[FLAGS:])
        ranges = tuple([Range(mean, -next(maxima), next(maxima)) for mean in field_means])
        statistics: dict = {}
        mechanics: dict[str, float] = {}
        for names, values in ((program.means, iter(means)), (program.maxima, maxima)):
            for statistic in names.statistics:
                statistics[statistic] = next(values)
            for name in names.mechanics:
                mechanics[name] = next(values)
        if ELASTIC_ENERGY in mechanics:
            mechanics[ELASTIC_ENERGY] += elastic / 2
        return Summary(energy, ranges, statistics, mechanics, gradient_energy=(quadratic - elastic) / 2)

    def _mean(self, state: Blend, field: int) -> float:
        base = self._backend.mean(state.base[field])
        shift = 0.0
        for weight, other in state.others:
            shift += weight * (self._backend.mean(other[field]) - base)
        return base + shift

    def _on_grid(self, kind: type) -> list[Variable]:
        return sorted(self._program.variables(kind, slice(self._program.evaluating)), key=attrgetter("index"))
