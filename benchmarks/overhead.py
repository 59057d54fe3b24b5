"""What surrounds the steps: a start with and without cached kernels, and a step that is nearly all Python.

    python benchmarks/overhead.py [COMMIT]

The starts are whole commands on two ranks. With a commit, each time is also given over that commit's.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack

from matplotlib import get_cachedir
from workers import launch, released, with_bytecode

FONTS = {"MPLCONFIGDIR": get_cachedir()}  # a cold start has no kernels; Matplotlib keeps its list of fonts
PLAIN = ("grid.shape=[64,64]", "stop.steps=10")
FLUID = (*PLAIN, "model.flow.density=1", "model.temperature=0.01", 'grid.boundary=["periodic","no-flux"]')
SMALL_STEP = """
import time, hpc_coarsen as hc
simulation = hc.Simulation(hc.Case(grid={"shape": [16, 16], "refine": False}, scheme={"tolerance": 1e-7}))
simulation.step(300)
began = time.perf_counter()
simulation.step(4000)
print((time.perf_counter() - began) / 4000)
"""


def command_seconds(settings, environment, folder):
    options = [part for each in settings for part in ("--set", each)]
    command = launch(2, "-m", "hpc_coarsen", *options, "-o", tempfile.mkdtemp(dir=folder))
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def one_turn(changes):
    with tempfile.TemporaryDirectory() as folder:
        first, second = (
            {**with_bytecode(os.environ), **changes, **FONTS, "XDG_CACHE_HOME": f"{folder}/{n}"} for n in "12"
        )
        return {
            "ten steps on 64², nothing cached": command_seconds(PLAIN, first, folder),
            "the same with its kernels cached": command_seconds(PLAIN, first, folder),
            "and with no picture": command_seconds((*PLAIN, "output.picture=false"), first, folder),
            "no-slip flow with inertia and noise, nothing cached": command_seconds(FLUID, second, folder),
            "an adaptive step on 16²": float(
                subprocess.check_output(launch(1, "-c", SMALL_STEP), cwd=folder, env=first)
            ),
        }


with ExitStack() as stack:
    contenders = [{}, *(stack.enter_context(released(commit)) for commit in sys.argv[1:2])]
    turns = [[one_turn(changes) for changes in contenders] for _ in range(4)][1:]  # the first writes Python's bytecode
for name in turns[0][0]:
    ours, *theirs = (statistics.median(turn[name] for turn in own) for own in zip(*turns, strict=True))
    print(f"{name}: {ours:.3g} s", *(f"{ours / each:.2f} of {sys.argv[1]}'s" for each in theirs), sep=", ")
