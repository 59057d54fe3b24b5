"""Keeping a copy of a run's data in its directory, so that the run goes on after the original files are gone."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_coarsen.case.data_files import with_contents, with_full_paths
from hpc_coarsen.case.file import read_case
from hpc_coarsen.case.tables.data_tables import MapTable
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError, about
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.simulation.problem import Problem
from hpc_coarsen.start.maps import Maps
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.formats.case_data import is_case_data, read_contents, write_case_data


def with_stored_data(case: Case, directory: RunDirectory, comm: MPI.Intracomm) -> tuple[Case, Path | None]:
    """A case with the tables and energies of the run in a directory, and that run's copy, if it has one."""
    if not case.data_tables() or not on_root(comm, directory.case_data.exists):
        return case, None
    stored = on_root(comm, lambda: read_case(directory.case))
    if with_full_paths(case).data_tables() != stored.data_tables():  # it is another case, and will be refused
        return case, None
    return with_contents(case, on_root(comm, lambda: read_contents(directory.case_data))), directory.case_data


def refuse_other_data(problem: Problem, directory: RunDirectory, comm: MPI.Intracomm) -> None:
    """Refuse to pass off a run as that of a case whose files are still there, and now hold something else."""
    case = problem.case
    for name, table in case.data_tables().items():
        if not on_root(comm, table.path.exists):
            continue
        if isinstance(table, MapTable):
            theirs, ours = (each.parts(comm)[name].values for each in (Maps(case, only=name), problem.maps))
            # Resampling rounds otherwise on other ranks.
            is_same = comm.allreduce(np.allclose(theirs, ours, 0, 1e-12 * np.abs(ours).max(initial=0.0)), MPI.LAND)
        else:
            with about(f"model.parameters.{name}"):
                is_same = on_root(comm, table.read) == case.model.contents[name]
        if not is_same:
            raise InputError(
                f"{directory.path} holds a run with other data for {name}, as {table.path} has changed since; choose "
                "another directory, or use resume to go on with the run's own copy"
            )


def refuse_foreign_data(case: Case, directory: RunDirectory) -> None:
    """Refuse to write the copy over a file of the user's."""
    path = directory.case_data
    if case.data_tables() and os.path.lexists(path) and not is_case_data(path):
        raise InputError(f"{path} is not part of a run, and would be overwritten; choose another directory")


def keep_data(problem: Problem, directory: RunDirectory, comm: MPI.Intracomm) -> None:
    """Write the copy, unless the run has begun with it. Collective."""
    case = problem.case
    tables = case.data_tables()
    if not tables or on_root(comm, lambda: directory.case.exists() and directory.case_data.exists()):
        return
    maps = {name: (part.region, part.values) for name, part in problem.maps.parts(comm).items()}
    contents = {name: each for name, each in case.model.contents.items() if isinstance(each, bytes) and name in tables}
    write_case_data(directory.case_data, comm, tuple(case.grid.shape), maps, contents)
    problem.maps.copy = problem.maps.copy or directory.case_data
