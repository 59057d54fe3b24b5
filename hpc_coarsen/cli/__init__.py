"""The command line. Heavy modules load inside the commands that need them, and only some commands start MPI."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence

from hpc_coarsen.cli.parser import parse
from hpc_coarsen.errors import CoarsenError, RunError
from hpc_coarsen.ranks.launcher import ONE_THREAD, launcher_rank, leave_interactive_step, without_network_search
from hpc_coarsen.ranks.startup import start_mpi
from hpc_coarsen.runner.signals import Watch


def main(arguments: Sequence[str] | None = None) -> int:
    """Carry out a command line, and return its exit status."""
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    gc.set_threshold(100_000)  # loading libraries makes many objects and little garbage
    watch = Watch()
    leave_interactive_step()
    try:
        options = parse(sys.argv[1:] if arguments is None else arguments)
        if options.command in ("run", "resume", "sweep", "study", "doctor") and not getattr(options, "dry_run", False):
            with watch.listening():  # before the imports: a job may be signalled in its first second
                _start_mpi()
                from hpc_coarsen.cli.on_ranks import run_on_ranks

                return run_on_ranks(options, watch)
        from hpc_coarsen.cli.serial import COMMANDS

        return COMMANDS[options.command](options) if launcher_rank() == 0 else 0
    except (CoarsenError, OSError) as error:
        if launcher_rank() != 0:
            return 0  # a failure here would have the launcher kill rank 0 before it has spoken
        print(f"error: {error}", file=sys.stderr, flush=True)
        return getattr(error, "exit_status", CoarsenError.exit_status)


def _start_mpi() -> None:
    try:
        with without_network_search():
            start_mpi()
    except (ImportError, RuntimeError) as error:
        raise RunError(f"MPI can't be loaded; install it, or load its module. mpi4py says: {error}") from error
