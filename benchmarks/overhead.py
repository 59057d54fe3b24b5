"""What surrounds the steps, on two ranks: a warm start, and the default outputs in a run of about a minute.

python benchmarks/overhead.py
"""

import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from workers import launch

FIRST_STEP = """
import os, sys
from hpc_coarsen.cli import main
from hpc_coarsen.schemes.stepper import Stepper
advance = Stepper.advance
def stamped(self):
    os.write(1, b"stepping\\n")
    advance(self)
Stepper.advance = stamped
sys.exit(main())
"""


def run(*arguments):
    """The seconds after the launch at which a line last began with each word, and the run's own timings."""
    with tempfile.TemporaryDirectory(dir=".") as directory:
        launched = time.perf_counter()
        with subprocess.Popen([*launch(2, *arguments), "-o", directory], stdout=subprocess.PIPE, text=True) as process:
            seen = {line.split()[0]: time.perf_counter() - launched for line in process.stdout if line.strip()}
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        return seen, json.loads(Path(directory, "run.json").read_text())["timings"]


one_step = ("-c", FIRST_STEP, "--set", "stop.steps=1", "--set", "output.picture=false")
start = statistics.median(run(*one_step)[0]["stepping"] for _ in range(7))
print(f"from mpirun to the first step of the default case: {start:.2f} s (median of 7)")

seen, timings = run("-m", "hpc_coarsen", "--set", "grid.shape=[1024,1024]")
seconds, recording = seen["picture:"], timings["measurements"] + timings["io"]
print(f"1024² to t = 10⁴ took {seconds:.1f} s: measurements and I/O {recording / seconds:.1%},", end=" ")
print(f"the picture {1 - seen['finished:'] / seconds:.1%}")
