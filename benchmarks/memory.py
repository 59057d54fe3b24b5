"""Peak memory over a start, a step, S(k), a snapshot, a checkpoint and a resume, beside what --dry-run predicts.

    mpirun -n 2 python benchmarks/memory.py SHAPE SCHEME [KEY_OF_MODEL=VALUE...] [domain=EXPRESSION]

The interpreter's own memory is that of the same work on a tiny grid. Files go to the working directory. Linux only.
"""

import math
import re
import shutil
import sys
import tomllib
from pathlib import Path

from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.backends.choice import CPU
from hpc_coarsen.planning.limits import memory_per_rank
from hpc_coarsen.planning.program import program_of

WORLD = MPI.COMM_WORLD
SHARED = []


def resident(kind):
    return 1024 * int(re.search(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def counted_twice():
    """Memory that ranks share is resident in each of them."""
    WORLD.Barrier()
    own_share = 1024 * int(re.search(r"Pss_Shmem:\s+(\d+)", Path("/proc/self/smaps_rollup").read_text())[1])
    SHARED.append(resident("RssShmem") - own_share)
    WORLD.Barrier()
    return SHARED[-1]


def value_of(text):
    """An expression, or a table such as {viscosity = 2}."""
    return tomllib.loads(f"value = {text}")["value"] if text.startswith("{") else text


def work(shape, scheme):
    model = {key: value_of(text) for key, text in (each.split("=", 1) for each in sys.argv[3:])}
    domain = model.pop("domain", None)
    case = hc.Case(
        model=model,
        grid={"shape": shape, "domain": domain, "refine": False},
        scheme={"name": scheme, "dt": 0.1},
        stop={"time": 0.18},
        output={"picture": False},
    )
    hc.run(case, "memory-benchmark", quiet=True)
    # Each stop is nearer to the end of its step, so that with noise too this is measured once the step is taken.
    sharing = hc.Measurement("shared", lambda state: counted_twice(), steps=1)
    run = hc.resume("memory-benchmark", {"stop.time": 0.28}, quiet=True, measurements=[sharing])
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(run.path)
    return run


shape, scheme = tuple(map(int, sys.argv[1].split("x"))), sys.argv[2]
work((16,) * len(shape), scheme)
Path("/proc/self/clear_refs").write_text("5")  # resets the peak
own = resident("VmRSS") - SHARED[-1]
run = work(shape, scheme)
peaks = WORLD.gather(resident("VmHWM") - SHARED[-1] - own)
if WORLD.rank == 0:
    predicted = memory_per_rank(run.case, program_of(run.case), CPU, tuple(run.info["process_grid"]), WORLD.size)
    print(f"| {sys.argv[1]} | {scheme} | {sum(peaks) / math.prod(shape):.1f} | {predicted / max(peaks):.2f} |")
