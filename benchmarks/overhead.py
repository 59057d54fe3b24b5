"""What surrounds the steps, on two ranks: a cold and a warm start, and the default outputs in a run of about a minute.

python benchmarks/overhead.py [COMMIT]

The starts are timed beside those of an earlier commit, by default the first release.
"""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from matplotlib import get_cachedir
from workers import RELEASED, launch, released

EARLIER = sys.argv[1] if sys.argv[1:] else RELEASED
FONTS = {"MPLCONFIGDIR": get_cachedir()}  # a cold start has no kernels; Matplotlib keeps its list of fonts
TEN_STEPS = ("-m", "hpc_coarsen", "--set", "grid.shape=[64,64]", "--set", "stop.steps=10")


def short_run(environment, *options):
    with tempfile.TemporaryDirectory() as folder:
        command, launched = launch(2, *TEN_STEPS, *options, "-o", "run"), time.perf_counter()
        subprocess.run(command, cwd=folder, env={**os.environ, **environment}, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - launched


def run(*arguments):
    """The seconds after the launch at which a line last began with each word, and the run's own timings."""
    with tempfile.TemporaryDirectory(dir=".") as directory:
        launched = time.perf_counter()
        with subprocess.Popen([*launch(2, *arguments), "-o", directory], stdout=subprocess.PIPE, text=True) as process:
            seen = {line.split()[0]: time.perf_counter() - launched for line in process.stdout if line.strip()}
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        return seen, json.loads(Path(directory, "run.json").read_text())["timings"]


with released(EARLIER) as old:
    turns = {}
    for _, (label, environment) in itertools.product(range(5), {"ours": {}, EARLIER: old}.items()):
        with tempfile.TemporaryDirectory() as cache:
            for kind, *options in (("cold",), ("warm",), ("warm, with no picture", "--set", "output.picture=false")):
                seconds = short_run({**environment, "XDG_CACHE_HOME": cache, **FONTS}, *options)
                turns.setdefault(kind, {}).setdefault(label, []).append(seconds)
for kind, both in turns.items():
    ours, theirs = map(statistics.median, both.values())
    print(f"ten steps at 64², {kind}: {ours:.2f} s, which is {ours / theirs:.0%} of {EARLIER}'s (medians of 5)")

seen, timings = run("-m", "hpc_coarsen", "--set", "grid.shape=[1024,1024]")
seconds, recording = seen["picture:"], timings["measurements"] + timings["io"]
print(f"1024² to t = 10⁴ took {seconds:.1f} s: measurements and I/O {recording / seconds:.1%},", end=" ")
print(f"the picture {1 - seen['finished:'] / seconds:.1%}")
