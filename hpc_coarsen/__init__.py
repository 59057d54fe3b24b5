"""Phase separation to very late times, on MPI, with measured error. docs/python.md describes these names.

They load on first use, and only `Simulation`, `Measurement`, `run` and `resume` start MPI.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from hpc_coarsen.errors import InputError, RunError
from hpc_coarsen.ranks.startup import start_mpi
from hpc_coarsen.version import __version__

if TYPE_CHECKING:
    from hpc_coarsen.analysis.run import Run, open_run
    from hpc_coarsen.api import resume, run
    from hpc_coarsen.case.file import read_case
    from hpc_coarsen.case.tables.schema import Case
    from hpc_coarsen.models.model import Model
    from hpc_coarsen.outputs.measurement import Measurement
    from hpc_coarsen.simulation.simulation import Simulation
    from hpc_coarsen.simulation.state import State

_HOMES = {
    "Case": "case.tables.schema",
    "Measurement": "outputs.measurement",
    "Model": "models.model",
    "Run": "analysis.run",
    "Simulation": "simulation.simulation",
    "State": "simulation.state",
    "open_run": "analysis.run",
    "read_case": "case.file",
    "resume": "api",
    "run": "api",
}

__all__ = [
    "Case",
    "InputError",
    "Measurement",
    "Model",
    "Run",
    "RunError",
    "Simulation",
    "State",
    "__version__",
    "open_run",
    "read_case",
    "resume",
    "run",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpc_coarsen' has no attribute {name!r}")
    if name in ("Measurement", "Simulation", "State", "resume", "run"):
        start_mpi()
    return getattr(importlib.import_module(f"hpc_coarsen.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
