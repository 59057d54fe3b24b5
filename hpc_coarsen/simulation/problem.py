"""What is to be solved, with nothing left to a default."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

from hpc_coarsen.case.defaults import complete
from hpc_coarsen.case.schema import Case, InitialTable
from hpc_coarsen.models.model import Model
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.start.sources import Start


class Problem(NamedTuple):
    case: Case
    model: Model
    start: Start | None  # from Python


def prepare(case: Case, model: Model | None, start: Start | None, comm: MPI.Intracomm) -> Problem:
    """Complete a case on every rank."""
    with agree(comm):
        if start is not None:
            case = case.model_copy(update={"initial": InitialTable(from_python=True)})
        prepared = complete(case, model)
    return Problem(*prepared, start)
