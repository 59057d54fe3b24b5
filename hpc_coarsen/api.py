"""Running a case into a directory, from Python."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

from mpi4py import MPI
from mpi4py.run import set_abort_status

from hpc_coarsen.case.file import resumed_case
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import FAILED, CoarsenError, InputError
from hpc_coarsen.models.model import Model
from hpc_coarsen.outputs.measurement import Measurement
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.runner.job import Options
from hpc_coarsen.runner.launch import launch
from hpc_coarsen.runner.own_ranks import on_own_ranks
from hpc_coarsen.runner.progress import Console
from hpc_coarsen.runner.signals import Watch
from hpc_coarsen.start.sources import Starts
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.summary_plot import draw_if_finished

if TYPE_CHECKING:
    from hpc_coarsen.analysis.run import Run


def run(
    case: Case,
    directory: str | os.PathLike[str],
    *,
    start: Starts | None = None,
    model: Model | None = None,
    measurements: Sequence[Measurement] = (),
    ranks: int | None = None,
    comm: MPI.Intracomm | None = None,
    process_grid: tuple[int, ...] | None = None,
    backend: str | None = None,
    quiet: bool = False,
    overwrite: bool = False,
) -> Run:
    """Do what the `run` command does, and open the result. Collective.

    A signal, a stop file or `stop.wall_time` ends it early, with a checkpoint and a `Run.status` of "stopped".
    `overwrite` deletes any run that the directory holds, and begins anew. A program that was not started by mpirun,
    such as a notebook, can ask for so many `ranks` to be started for this run.
    """
    options = Options(
        overwrite=overwrite,
        start=start,
        model=model,
        measurements=measurements,
        process_grid=process_grid,
        backend=backend,
    )
    return _launch(case, directory, ranks, MPI.COMM_WORLD if comm is None else comm, quiet, options)


def resume(
    directory: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    model: Model | None = None,
    measurements: Sequence[Measurement] = (),
    ranks: int | None = None,
    comm: MPI.Intracomm | None = None,
    process_grid: tuple[int, ...] | None = None,
    backend: str | None = None,
    quiet: bool = False,
) -> Run:
    """Do what the `resume` command does, with overrides such as `{"stop.time": 1e5}`. Collective."""
    comm = MPI.COMM_WORLD if comm is None else comm
    stored = RunDirectory(directory)
    on_root(comm, stored.read_record)
    case = on_root(comm, lambda: resumed_case(stored.case, overrides or {}))
    options = Options(resuming=True, model=model, measurements=measurements, process_grid=process_grid, backend=backend)
    return _launch(case, directory, ranks, comm, quiet, options)


def _launch(
    case: Case, directory: str | os.PathLike[str], ranks: int | None, comm: MPI.Intracomm, quiet: bool, options: Options
) -> Run:
    from hpc_coarsen.analysis.run import open_run

    if ranks is not None and (not isinstance(ranks, Integral) or ranks < 1):
        raise InputError(f"ranks should be a whole number from 1 up, not {ranks!r}")
    if ranks is not None and MPI.COMM_WORLD.size > 1:
        raise InputError("ranks starts ranks of its own, and this program already has some from its launcher")
    work = partial(_work, case, directory, quiet, options)
    watch = Watch()
    with watch.listening():
        if ranks is None or ranks == 1:
            work(watch, comm)
        else:
            on_own_ranks(ranks, work, watch)
    return open_run(directory)


def _work(
    case: Case,
    directory: str | os.PathLike[str],
    quiet: bool,
    options: Options,
    watch: Watch,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> None:
    console = Console(comm.rank == 0, quiet)
    try:
        draw_if_finished(case, directory, launch(case, directory, comm, watch, console, options), console)
    except CoarsenError:
        raise
    except Exception:
        if comm.size > 1:  # perhaps this rank alone, with the others waiting for it: abort them when Python exits
            set_abort_status(FAILED)
        raise
