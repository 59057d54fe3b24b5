"""A PROJECTION of the time of a bdf2 step on a cluster. Nothing here is measured; give it your own machine's figures.

The model is hpc_coarsen/ranks/forecast.py, which benchmarks/overlap.py checks on two pretend nodes.
"""

import argparse
import math

from hpc_coarsen.backends.choice import CPU
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.planning.defaults import complete
from hpc_coarsen.planning.limits import memory_per_rank
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.ranks.forecast import Machine, step_seconds
from hpc_coarsen.ranks.process_grid import candidates, choose_lanes, choose_process_grid, half_spectrum, largest_share

GRIDS = [(4096,) * 2, (16384,) * 2, (65536,) * 2, (512,) * 3, (1024,) * 3, (4096,) * 3]
RANKS = (64, 256, 1024, 4096)


def cell(shape, ranks, machine, memory):
    if not candidates(shape, ranks):
        return "too many ranks"
    grid = choose_process_grid(shape, ranks, None, machine.ranks_per_node)
    case = complete(Case(grid={"shape": shape}))[0]
    if memory_per_rank(case, program_of(case), CPU, grid, machine.ranks_per_node) > memory:
        return "too little memory"
    seconds = step_seconds(largest_share(shape, grid, choose_lanes(shape, grid)), grid, machine)
    alone = machine.work * math.prod(half_spectrum(shape))
    return f"{float(f'{1000 * seconds:.3g}'):g} ms, {alone / ranks / seconds:.0%}"


usual = Machine(32)
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--ranks-per-node", type=int, default=usual.ranks_per_node)
parser.add_argument("--work", type=float, default=1e9 * usual.work / 2, help="ns for each point of a step, on one core")
parser.add_argument("--bandwidth", type=float, default=8e-9 * usual.bandwidth, help="Gbit/s of a node, each way")
parser.add_argument("--latency", type=float, default=1e6 * usual.latency, help="microseconds for each message")
parser.add_argument(
    "--copying", type=float, default=1e9 * usual.copying, help="ns of a core for each byte; TCP takes 1"
)
parser.add_argument("--memory", type=float, default=4.0, help="GB for each rank")
given = parser.parse_args()
machine = Machine(
    given.ranks_per_node, 2e-9 * given.work, given.bandwidth / 8e-9, 1e-6 * given.latency, 1e-9 * given.copying
)
print(f"| Projected | {' | '.join(f'{ranks} ranks' for ranks in RANKS)} |\n|{'---|' * (1 + len(RANKS))}")
for shape in GRIDS:
    cells = [cell(shape, ranks, machine, 1e9 * given.memory) for ranks in RANKS]
    print(f"| {shape[0]}{'²³'[len(shape) - 2]} | {' | '.join(cells)} |")
