"""Starting MPI ranks from a process that has none, such as a notebook's. Run as a module, this is one of those ranks.

The work goes to them in a file, and any error comes back in another. A wish to stop goes through the launcher's
standard input, which it gives to rank 0. A signal to the launcher itself would kill the ranks with no checkpoint.
"""

from __future__ import annotations

import os
import pickle
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, TextIO

from hpc_coarsen.errors import CoarsenError, InputError, RunError
from hpc_coarsen.ranks.launcher import ONE_THREAD, without_network_search
from hpc_coarsen.ranks.startup import start_mpi
from hpc_coarsen.runner.signals import Watch

WORK, FAILURE = "work", "failure"  # the two files
POLL_SECONDS = 0.05


def on_own_ranks(ranks: int, work: Callable[[Watch], None], watch: Watch) -> None:
    """Call `work` on so many new ranks, and print what they print. A signal that `watch` receives here is received
    there, and an error there is raised here.
    """
    import cloudpickle  # which sends the functions that a notebook has defined

    try:
        sent = pickle.dumps((sys.path, cloudpickle.dumps(work)))
    except Exception as error:
        raise InputError(f"with ranks, the start, the model and the measurements must be picklable: {error}") from error
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, WORK).write_bytes(sent)
        status = _launch([*_launcher(), "-n", str(ranks), sys.executable, "-m", __name__, folder, str(ranks)], watch)
        if (failure := Path(folder, FAILURE)).exists():
            raise pickle.loads(failure.read_bytes())
    if status:
        raise RunError(f"the {ranks} ranks ended with the status {status}; what they or their launcher said is above")


def _launcher() -> list[str]:
    """$MPIEXEC, or else the mpiexec of this environment, which a notebook's PATH may lack."""
    name, *options = shlex.split(os.environ.get("MPIEXEC") or "mpiexec")
    found = shutil.which(name, path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    if found is None:
        raise InputError(f"ranks needs MPI's launcher, and {name} is not on the PATH; name it in $MPIEXEC")
    return [found, *options]


def _launch(command: list[str], watch: Watch) -> int:
    """Run the launcher to its end, in a session of its own, which a stop button's signal does not reach."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = {**ONE_THREAD, **os.environ}
    with subprocess.Popen(command, env=environment, start_new_session=True, errors="replace", **pipes) as process:  # type: ignore[call-overload]
        streams = (process.stdout, sys.stdout), (process.stderr, sys.stderr)
        relays = [threading.Thread(target=_relay, args=each, daemon=True) for each in streams]
        for relay in relays:
            relay.start()
        is_told = False
        while process.poll() is None:
            if watch.received and not is_told:
                is_told = True
                with suppress(BrokenPipeError):
                    os.write(process.stdin.fileno(), bytes([watch.received]))
            with suppress(subprocess.TimeoutExpired):
                process.wait(POLL_SECONDS)
        for relay in relays:
            relay.join()
    return process.returncode


def _relay(source: IO[str], target: TextIO) -> None:
    for line in source:
        with suppress(OSError):
            print(line, end="", file=target, flush=True)


def _serve(folder: Path, ranks: int) -> None:
    """Be one of the ranks."""
    watch = Watch()
    watch.listen()
    with without_network_search():
        start_mpi()
    from mpi4py import MPI
    from mpi4py.util import pkl5

    from hpc_coarsen.ranks.collective import agree, on_root

    comm = MPI.COMM_WORLD
    if comm.rank == 0:
        threading.Thread(target=_heed, args=(watch,), daemon=True).start()
    try:
        if comm.size != ranks:
            raise InputError("the launcher belongs to another MPI than mpi4py uses; name the right one in $MPIEXEC")
        sys.path[:], sent = on_root(pkl5.Intracomm(comm), lambda: pickle.loads((folder / WORK).read_bytes()))
        with agree(comm):
            work = pickle.loads(sent)
        work(watch)
    except CoarsenError as error:
        if comm.rank == 0:
            _send_back(error, folder, comm.rank)
    except Exception as error:  # of the user's own code, and perhaps on this rank alone, so it goes on to end them all
        _send_back(RunError(f"rank {comm.rank} raised {error!r}; its traceback is above"), folder, comm.rank)
        raise


def _send_back(error: CoarsenError, folder: Path, rank: int) -> None:
    """Leave an error for the caller. Several ranks may do so at once, and each may be killed meanwhile."""
    own = folder / f"{FAILURE}-{rank}"
    own.write_bytes(pickle.dumps(error))
    own.replace(folder / FAILURE)


def _heed(watch: Watch) -> None:
    """Wait for the number of a signal. If the input ends instead, the caller has died, and the run should stop too."""
    watch.received = next(iter(os.read(0, 1)), signal.SIGHUP)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]))
