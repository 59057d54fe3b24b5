"""From a case and a directory to a finished or stopped run."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

from mpi4py import MPI

from hpc_coarsen.backends.choice import choose_backend
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.planning.cautions import unused_keys
from hpc_coarsen.planning.limits import check_records
from hpc_coarsen.planning.table_ranges import check_duration
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.runner.case_data import refuse_other_data, with_stored_data
from hpc_coarsen.runner.ensemble import run_ensemble
from hpc_coarsen.runner.interrupts import Interrupts
from hpc_coarsen.runner.job import Job, Options
from hpc_coarsen.runner.overwrite import discard_run
from hpc_coarsen.runner.progress import Console, describe_case, describe_timings
from hpc_coarsen.runner.signals import Watch
from hpc_coarsen.runner.single import run_single
from hpc_coarsen.runner.upgrade import as_it_was_begun
from hpc_coarsen.simulation.problem import prepare
from hpc_coarsen.start.sources import by_name
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.hints import read_hints


def launch(
    case: Case,
    path: str | os.PathLike[str],
    comm: MPI.Intracomm,
    watch: Watch,
    console: Console,
    options: Options,
) -> dict[str, Any]:
    """Do one job's work on a run, and return what run.json then holds."""
    directory = RunDirectory(path)
    backend = on_root(comm, partial(choose_backend, options.backend))
    on_root(comm, read_hints)
    is_stored = on_root(comm, directory.case.exists) and not options.overwrite
    warnings: list[str] = []
    copy = None
    if is_stored:
        case, warnings = on_root(comm, partial(as_it_was_begun, case, directory))
        case, copy = with_stored_data(case, directory, comm)
    warnings += unused_keys(case, by_name(options.start, case.model.names), options.model is not None)
    problem = prepare(case, options.model, options.start, comm, is_stored, copy)
    case = problem.case
    measurements = options.measurements
    check_records(case)
    check_duration(case, problem.equation)
    if copy and not options.resuming:
        refuse_other_data(problem, directory, comm)
    if case.ensemble.members == 1:
        backend.check_ranks(comm.size)
    if len({measurement.name.lower() for measurement in measurements}) < len(measurements):
        raise InputError("two measurements have the same name")
    console.say(describe_case(case))
    interrupts = Interrupts(watch, directory, case.stop.wall_time, comm)
    job = Job(problem, directory, comm, console, interrupts, options, backend)
    if options.overwrite:
        discard_run(job)
    for warning in warnings:
        job.warn(warning)
    record = (run_ensemble if case.ensemble.members > 1 else run_single)(job)

    console.say(f"{record['status']}: {record['reason']}")
    console.say(
        f"{record['steps']} steps ({record['rejected_steps']} redone) and {record['transforms']} transforms "
        f"in {describe_timings(record)}"
    )
    if record["status"] == "stopped":
        console.say("a checkpoint is saved; the same command continues the run")
    return record
