"""What the checks of the grid cost, and how right they make the shipped examples.

python -m benchmarks.refinement cost 1024x1024 1e5
python -m benchmarks.refinement examples [NAME...]

`cost` runs a critical quench with its grid held and with it checked, each in a process of its own. `examples` cuts
each example down, and compares it with a run on twice the points along each axis, at a tenth of the tolerance.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import hpc_coarsen as hc
from benchmarks.search import grids
from benchmarks.small_examples import EXAMPLES, smaller
from hpc_coarsen.planning.defaults import complete
from hpc_coarsen.planning.grids import fast_length

STEPS = 600  # after which an example is cut off


def quench(shape, end, refine):
    """Its seconds, its peak memory in MB, and its grids."""
    case = hc.Case(grid={"shape": shape, "refine": refine}, stop={"time": end}, output={"picture": False})
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        run = hc.run(case, folder, quiet=True)
        return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, run.info["grids"]


def cost(shape, end):
    """The first, short run compiles the kernels."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        _, held, checked = pool.map(quench, [shape] * 3, [1.0, end, end], [True, False, True])
    print(f"held {held[0]:.1f} s and {held[1]:.0f} MB; checked {checked[0]:.1f} s and {checked[1]:.0f} MB")
    print(f"ratios {checked[0] / held[0]:.2f} and {checked[1] / held[1]:.2f}; grids {checked[2]}")


def example_errors(path):
    """The errors of an example's worst field and of its energy, as shares of their changes. None if it is held."""
    case = hc.read_case(path, {**smaller(path), "ensemble.members": 1})
    whole = complete(case)[0]
    if not whole.grid.refine:
        return None
    with hc.Simulation(hc.read_case(path, {**smaller(path), "grid.refine": False})) as simulation:
        end = min(simulation.step(STEPS).time, whole.stop.time or np.inf)
    tables = {name: table for name, table in case.given().items() if name != "scheme"} | {"stop": {"time": end}}
    found = grids.solve(tables, tolerance=whole.scheme.tolerance)
    right = grids.solve(tables, tuple(fast_length(2 * n) for n in found.shape), whole.scheme.tolerance / 10)
    change = np.ptp(right.energies) or 1.0
    return grids.error_of(found, right), np.abs(found.energies - right.energies).max() / change


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["cost", "examples"])
    parser.add_argument("words", nargs="*")
    options = parser.parse_args()
    if options.what == "cost":
        cost([int(n) for n in options.words[0].split("x")], float(options.words[1]))
    else:
        for path in EXAMPLES:
            if path.stem in options.words or not options.words:
                errors = example_errors(path)
                print(path.stem, *([f"{each:.2%}" for each in errors] if errors else ["its grid is held"]), flush=True)
