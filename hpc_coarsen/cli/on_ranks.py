"""The commands that run on MPI ranks, and how they end when one fails."""

from __future__ import annotations

import argparse
import math
import sys
import time
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from hpc_coarsen.case.file import parse_settings, read_case, resumed_case
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.cli.serial import default_directory
from hpc_coarsen.errors import FAILED, FINISHED, STOPPED, CoarsenError, InputError
from hpc_coarsen.ranks.collective import explain, on_root
from hpc_coarsen.ranks.launcher import launcher_size
from hpc_coarsen.runner.job import Options, mark_failed
from hpc_coarsen.runner.launch import launch
from hpc_coarsen.runner.progress import Console
from hpc_coarsen.runner.signals import Watch
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.summary_plot import draw_if_finished

STAGGER_SECONDS = 1.0
SPEAKING = 75  # a message tag


def run_on_ranks(options: argparse.Namespace, watch: Watch) -> int:
    """Carry out a command that needs MPI, and return its exit status."""
    comm = MPI.COMM_WORLD
    watch.listen()  # again: starting MPI may have replaced a handler
    if comm.size == 1 < launcher_size():
        raise InputError(
            f"the launcher started {launcher_size()} processes, but each is alone in its MPI: mpi4py uses "
            f"{' '.join(map(str, MPI.get_vendor()[:1]))}, and the launcher belongs to another. Use that library's "
            "mpirun, or srun --mpi=pmix (or pmi2)"
        )
    try:
        commands = {"run": _run, "resume": _resume, "sweep": _sweep, "study": _study, "doctor": _doctor}
        return commands[options.command](options, watch)
    except CoarsenError as error:
        if comm.rank == 0:
            _tell(error)
        comm.Barrier()  # the launcher kills the rest as soon as one rank has exited
        return error.exit_status
    except Exception as error:
        _abort(explain(error, comm.rank), getattr(options, "directory", None))
        return FAILED


def _abort(failure: CoarsenError, directory: str | None) -> None:
    """The other ranks may be waiting in a collective, so they can only be killed. They may also have failed alike:
    lower ranks wait less, and the first to speak tells the rest to keep quiet.
    """
    comm = MPI.COMM_WORLD
    time.sleep(STAGGER_SECONDS * math.log2(1 + comm.rank))
    if any(comm.Iprobe(tag=SPEAKING) for _ in range(100)):  # a probe may only set the delivery going
        time.sleep(60)
    else:
        for other in set(range(comm.size)) - {comm.rank}:
            comm.Isend(b"", other, SPEAKING)
        _tell(failure)
        if directory is not None:
            mark_failed(RunDirectory(directory), failure)
    if comm.size > 1:
        comm.Abort(FAILED)


def _tell(error: Exception) -> None:
    with suppress(OSError):
        print(f"error: {error}", file=sys.stderr, flush=True)


def _run(options: argparse.Namespace, watch: Watch) -> int:
    comm = MPI.COMM_WORLD
    if options.ranks is not None:
        raise InputError("--ranks goes with --dry-run; a real run gets its ranks from mpirun -n")
    case = on_root(comm, lambda: read_case(options.case, parse_settings(options.set)))
    options.directory = default_directory(options, case)
    return _launch(case, options, watch)


def _resume(options: argparse.Namespace, watch: Watch) -> int:
    comm = MPI.COMM_WORLD
    directory = RunDirectory(options.directory)
    on_root(comm, directory.read_record)
    case = on_root(comm, lambda: resumed_case(directory.case, parse_settings(options.set)))
    return _launch(case, options, watch)


def _launch(case: Case, options: argparse.Namespace, watch: Watch) -> int:
    comm = MPI.COMM_WORLD
    console = Console(MPI.COMM_WORLD.rank == 0)
    asked = Options(resuming=options.command == "resume", process_grid=options.process_grid, backend=options.backend)
    record = launch(case, options.directory, comm, watch, console, asked)
    draw_if_finished(case, options.directory, record, console)
    return FINISHED if record["status"] == "finished" else STOPPED


def _sweep(options: argparse.Namespace, watch: Watch) -> int:
    from hpc_coarsen.studies import sweep
    from hpc_coarsen.studies.study import Interrupted, Study

    comm = MPI.COMM_WORLD
    cases = on_root(comm, lambda: sweep.read_cases(options.case, options.set, options.key, options.values))
    study = Study(
        Path(options.output or Path("runs", f"{Path(options.case).stem}-sweep")),
        comm,
        watch,
        quick=False,
        backend=options.backend,
    )
    try:
        sweep.run(study, cases)
    except Interrupted as interruption:
        study.console.say(f"stopped: {interruption}; the same command continues the sweep")
        return STOPPED
    return FINISHED


def _study(options: argparse.Namespace, watch: Watch) -> int:
    from hpc_coarsen.studies import accuracy, paper
    from hpc_coarsen.studies.study import Interrupted, Study

    comm = MPI.COMM_WORLD
    if options.name == "paper" and (options.case or options.set or options.target is not None):
        raise InputError("study paper takes no case, --set or --target")
    name = options.name
    if options.case:
        name += f"-{Path(options.case).stem}"
    if options.quick:
        name += "-quick"
    study = Study(Path(options.output or Path("studies", name)), comm, watch, options.quick, options.backend)
    try:
        if options.name == "paper":
            paper.run(study)
        else:
            case = on_root(comm, lambda: read_case(options.case, parse_settings(options.set)))
            accuracy.run(study, case, accuracy.DEFAULT_TARGET if options.target is None else options.target)
    except Interrupted as interruption:
        study.console.say(f"stopped: {interruption}; the same command continues the study")
        return STOPPED
    return FINISHED


def _doctor(options: argparse.Namespace, watch: Watch) -> int:
    from hpc_coarsen.cli.doctor import examine

    examine(MPI.COMM_WORLD, options.backend)
    return FINISHED
