"""What is to be solved, with nothing left to a default."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from hpc_coarsen.case.data_files import with_contents, with_data_read
from hpc_coarsen.case.tables.initial_table import InitialTable
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.model import Model
from hpc_coarsen.planning.defaults import complete, with_shape
from hpc_coarsen.planning.doubts import refuse_doubtful
from hpc_coarsen.planning.equation import FROM_PYTHON, build_equation
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.start.maps import Maps
from hpc_coarsen.start.sources import Start, Starts, by_name


class Problem(NamedTuple):
    """A completed case, its equation, and any starts that were passed from Python."""

    case: Case
    equation: Equation
    starts: dict[str, Start]  # from Python
    is_stored: bool  # it is that of a run which has begun
    maps: Maps

    def in_precision(self, precision: str) -> Problem:
        """The same problem in "single" or "double" precision."""
        return self._replace(case=self.case.with_grid(self.case.grid.model_copy(update={"precision": precision})))

    def on_finer_grid(self, shape: Sequence[int]) -> Problem:
        """The same problem, with more points in the same box."""
        grid = self.case.grid.build()
        if len(shape) != grid.dimension or any(new < old for new, old in zip(shape, grid.shape, strict=True)):
            raise InputError(
                f"a run on {times(grid.shape)} points can move only to a finer grid, not {times(tuple(shape))}"
            )
        if tuple(shape) == grid.shape:
            return self
        case = self.case.with_grid(self.case.grid.with_shape(shape))
        model = self.equation.model if case.model.name == FROM_PYTHON else None
        return self._replace(case=case, equation=build_equation(case, model)[1])


def prepare(
    case: Case,
    model: Model | None,
    start: Starts | None,
    comm: MPI.Intracomm,
    is_stored: bool = False,
    copy: Path | None = None,
) -> Problem:
    """Complete a case on every rank. It `is_stored` if it is that of a run which has begun, which may have a `copy` of
    its maps.
    """
    with agree(comm):
        case = with_shape(with_data_read(case), model)
    maps = Maps(case, copy)
    case = with_contents(case, maps.samples(comm))
    with agree(comm):
        starts = by_name(start, case.model.names)
        if starts:
            own = {name: InitialTable(from_python=True, seed=case.start(name).seed) for name in starts}
            case = case.with_starts({**case.starts(), **own})
        prepared = complete(case, model)
        if not is_stored:
            refuse_doubtful(*prepared)
    return Problem(*prepared, starts, is_stored, maps)
