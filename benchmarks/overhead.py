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
import os, sys, time
from hpc_coarsen.cli import main
from hpc_coarsen.schemes.stepper import Stepper
advance = Stepper.advance
def stamped(self):
    os.write(1, f"first step {time.time()}\\n".encode())
    advance(self)
Stepper.advance = stamped
sys.exit(main())
"""


def run(*arguments):
    """When it was launched, how long it took, what it printed, and its timings."""
    with tempfile.TemporaryDirectory(dir=".") as directory:
        launched = time.time()
        text = subprocess.run(
            [*launch(2, *arguments), "-o", directory], check=True, capture_output=True, text=True
        ).stdout
        return launched, time.time() - launched, text, json.loads(Path(directory, "run.json").read_text())["timings"]


starts = []
for _ in range(7):
    launched, _, text, _ = run("-c", FIRST_STEP, "--set", "stop.steps=1", "--set", "output.picture=false")
    starts.append(max(float(line.split()[2]) for line in text.splitlines() if line.startswith("first step")) - launched)
print(f"from mpirun to the first step of the default case: {statistics.median(starts):.2f} s (median of 7)")

_, seconds, _, timings = run("-m", "hpc_coarsen", "--set", "grid.shape=[1024,1024]")
recording = timings["measurements"] + timings["io"]
print(f"1024² to t = 10⁴ took {seconds:.1f} s; measurements and I/O {recording / seconds:.1%},")
print(f"and the picture, with launching and exiting, {1 - timings['total'] / seconds:.1%}")
