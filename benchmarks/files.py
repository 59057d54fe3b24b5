"""The time of a checkpoint and of a snapshot, beside dd writing and syncing as many bytes to the same disk.

mpirun -n 2 python benchmarks/files.py [DIRECTORY]
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.outputs.recorder import build_outputs
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.formats.checkpoint import write_checkpoint

WORLD = MPI.COMM_WORLD
CASES = [((4096, 4096), None), ((8192, 8192), None), ((256, 256, 256), None), ((256, 256, 256), (1, WORLD.size))]
ROUNDS = 7


def seconds(action):
    WORLD.Barrier()
    started = time.perf_counter()
    action()
    WORLD.Barrier()
    return time.perf_counter() - started


def dd(path, size):
    if WORLD.rank == 0:
        options = ["bs=4M", f"count={size}", "iflag=count_bytes", "conv=fsync", "status=none"]
        subprocess.run(["dd", "if=/dev/zero", f"of={path}", *options], check=True)


def row(simulation, folder):
    solver, checkpoint = simulation._solver, folder / "checkpoint.h5"
    simulation.step(3)
    (fields,) = (each for each in build_outputs(solver, RunDirectory(folder), (), ()) if each.name == "fields")
    actions = {
        checkpoint: lambda: write_checkpoint(
            checkpoint,
            {"step": 3, "time": 0},
            solver.backend,
            {"phi": [state[0] for state in solver.stepper.history.states[:2]]},
        ),
        folder / "fields/field-000000.h5": lambda: fields.measure(solver.now, 0),
    }
    step, cells = statistics.median(seconds(simulation.step) for _ in range(ROUNDS)), []
    for path, write in actions.items():
        ours, theirs = [], []
        for _ in range(ROUNDS):
            ours.append(seconds(write))
            size = WORLD.bcast(path.stat().st_size)
            theirs.append(seconds(lambda size=size: dd(folder / "dd", size)))
            for each in (path, folder / "dd") if WORLD.rank == 0 else ():
                each.unlink()
        ours, theirs = statistics.median(ours), statistics.median(theirs)
        cells.append(f"{size / 1e6:.0f} MB: {ours / theirs:.2f} × dd, {ours / step:.1f} steps")
    return f"| {times(solver.grid.shape)} | {times(solver.pencils.process_grid)} | {' | '.join(cells)} |"


with tempfile.TemporaryDirectory(dir=(sys.argv[1:] or ["."])[0]) as own:
    if WORLD.rank == 0:
        print("| Grid | Process grid | Checkpoint | Snapshot |\n|---|---|---|---|")
    for shape, process_grid in CASES:
        with hc.Simulation(hc.Case(grid={"shape": shape}), process_grid=process_grid) as simulation:
            text = row(simulation, Path(WORLD.bcast(own)))
        if WORLD.rank == 0:
            print(text, flush=True)
