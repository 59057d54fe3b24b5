"""Timing contenders side by side on a noisy machine.

Each contender lives in its own processes, and sleeps until its turn. Turns go round and round, so that a slow spell of
the machine falls on all alike, and each is given the median of its turns.
"""

import ast
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

TURN_SECONDS = 0.4
TIME_LIMIT = "3600"


@contextmanager
def released(commit):
    """The environment in which Python imports an earlier commit, taken from git's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "hpc_coarsen"], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield {"PYTHONPATH": folder}


def with_bytecode(environment):
    """An environment in which Python keeps its bytecode, as it does for an installed program."""
    return {name: value for name, value in environment.items() if name != "PYTHONDONTWRITEBYTECODE"}


def launch(ranks, *arguments, nodes=None):
    """`nodes`, such as "1,1", puts the ranks on pretend nodes."""
    launcher = [os.environ.get("MPIEXEC", "mpirun"), "-n", str(ranks)] if ranks > 1 else []
    if nodes:
        launcher = [str(Path(__file__).parents[1] / "scripts/pretend-nodes.sh"), nodes]
    return ["timeout", TIME_LIMIT, *launcher, sys.executable, *map(str, arguments)]


def side_by_side(contenders, rounds=9):
    """{label: (function in contenders.py, ranks, keywords)} → {label: seconds per step}, less those that can't run.

    Keywords that begin with a capital go into the contender's environment. NODES is as for `launch`.
    """
    with ExitStack() as stack:
        workers = {}
        for label, (function, ranks, keywords) in contenders.items():
            environment = {**os.environ, **{key: value for key, value in keywords.items() if key[0].isupper()}}
            keywords = {key: value for key, value in keywords.items() if not key[0].isupper()}
            command = launch(ranks, Path(__file__), function, ranks, repr(keywords), nodes=environment.get("NODES"))
            worker = stack.enter_context(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)
            )
            if (greeting := worker.stdout.readline().strip()) == "ready":
                workers[label] = worker
            else:
                print(f"{label} is left out: {greeting or 'it failed'}", flush=True)
        turns = {label: [] for label in workers}
        for _ in range(rounds):
            for label, worker in workers.items():
                print("go", file=worker.stdin, flush=True)
                turns[label].append(json.loads(worker.stdout.readline()))
    return {label: statistics.median(seconds) for label, seconds in turns.items()}


def serve(function, ranks, keywords):
    import contenders

    try:
        step = getattr(contenders, function)(**keywords)
    except ModuleNotFoundError as error:
        return print(f"{error.name} is not installed")
    comm = None
    if ranks > 1:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    is_root = comm is None or comm.rank == 0

    def shared(value):
        if comm is None:
            return value
        waiting = comm.Ibarrier()
        while not is_root and not waiting.Test():  # a blocking wait would spin through the others' turns
            time.sleep(0.03)
        waiting.Wait()
        return comm.bcast(value)

    def timed(count):
        if comm is not None:
            comm.Barrier()  # the other ranks may still be asleep
        started = time.perf_counter()
        for _ in range(count):
            step()
        if comm is not None:
            comm.Barrier()
        return (time.perf_counter() - started) / count

    quickest = min(timed(1) for _ in range(4))  # the first steps may compile
    count, answer = shared(max(1, round(TURN_SECONDS / quickest))), "ready"
    while True:
        if is_root:
            print(answer, flush=True)
        if not shared(is_root and sys.stdin.readline()):
            return None
        answer = timed(count)


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]), ast.literal_eval(sys.argv[3]))
