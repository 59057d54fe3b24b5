"""What a quantity costs, what more droplets cost to track, and what more members of a counted field cost.

    python benchmarks/quantities.py [SHAPE...]

Start it without mpirun. Times are on two ranks. The plain bdf2 step has two transforms, so n of them cost n/2 steps.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from workers import side_by_side

import hpc_coarsen as hc
from hpc_coarsen.planning.equation import build_equation
from hpc_coarsen.planning.program import program_of_quantity
from hpc_coarsen.program.stages import transforms_in

QUANTITIES = ("phi^2", "mu(phi)", "dot(grad(phi), grad(phi))", "dot(grad(mu(phi)), grad(mu(phi)))")
GRAINS = hc.read_case(Path(__file__).parents[1] / "examples/grain-growth.toml").model.given()
COLD_START = """
import time, hpc_coarsen as hc
hc.Simulation(hc.Case(grid={{"shape": [16, 16]}}, model={{"energy": "phi^4"}})).step()
started = time.perf_counter()
hc.Simulation(hc.Case(grid={{"shape": [64, 64]}}, model={model})).step()
print(time.perf_counter() - started)
"""


def seconds_to_compile(model):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", COLD_START.format(model=model)]
        return float(subprocess.check_output(command, env={**os.environ, "XDG_CACHE_HOME": cache}, timeout=600))


for text in sys.argv[1:] or ["4096x4096", "256x256x256"]:
    shape = tuple(map(int, text.split("x")))
    field = {each: ("quantity", 2, {"shape": shape, "text": each}) for each in QUANTITIES}
    seconds = side_by_side({"step": ("from_case", 2, {"shape": shape}), **field}, rounds=5)
    case = hc.Case(grid={"shape": shape})
    print(f"\n| {text} | Its transforms | Steps |\n|---|---|---|")
    for each in QUANTITIES:
        transforms = transforms_in(program_of_quantity(case, build_equation(case, None)[1], case.vocabulary(), each))
        print(f"| `{each}` | {transforms} | {seconds[each] / seconds['step']:.2f} |")
    tracked = {"shape": shape, "output": "domains", "track": True}
    seconds = side_by_side({n: ("recording", 2, {**tracked, "droplets": n}) for n in (3_000, 30_000)}, rounds=5)
    print(
        f"\nTracking 30,000 droplets takes {seconds[30_000] / seconds[3_000]:.2f} times as long as 3,000.", flush=True
    )

models = {count: {**GRAINS, "fields": {"eta": {"count": count}}} for count in (8, 16, 32, 64)}
seconds = side_by_side({n: ("from_case", 2, {"shape": (1024, 1024), "model": each}) for n, each in models.items()}, 5)
print("\n| Members | Seconds to compile | A step on 1024², per member, over that of 8 |\n|---|---|---|")
for count, model in models.items():
    print(
        f"| {count} | {seconds_to_compile(model):.1f} | {seconds[count] / count / (seconds[8] / 8):.2f} |", flush=True
    )
