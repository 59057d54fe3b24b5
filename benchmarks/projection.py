"""A PROJECTION of the time of a step on a cluster. Nothing here is measured; give it your own machine's figures.

    time = work × n log₂ N + bytes / bandwidth + (messages + 2 log₂ P) × latency

for a rank with n of the N points, on the process grid that hpc_coarsen would choose for P ranks.
"""

import argparse
import math

from hpc_coarsen.ranks.process_grid import BATCH_MODES, candidates, choose_process_grid, largest_share

GRIDS = [(4096,) * 2, (16384,) * 2, (65536,) * 2, (512,) * 3, (1024,) * 3, (4096,) * 3]
RANKS = (64, 256, 1024, 4096)


def cell(shape, ranks, options):
    if not candidates(shape, ranks):
        return "too many ranks"
    grid = choose_process_grid(shape, ranks)
    modes = largest_share(shape, grid)
    if 96 * modes > options.memory * 1e9:  # bdf2
        return "too little memory"
    rounds = [1, math.ceil(modes / BATCH_MODES)]
    messages = sum(2 * (p - 1) * count for p, count in zip(grid, rounds, strict=False)) + 2 * math.log2(ranks)
    sent = sum(2 * 16 * modes * (p - 1) / p for p in grid)
    work = options.work * 1e-9 * math.log2(math.prod(shape))
    seconds = work * 2 * modes + sent / (options.bandwidth * 1e9) + messages * options.latency * 1e-6
    return f"{float(f'{1000 * seconds:.3g}'):g} ms, {work * math.prod(shape) / ranks / seconds:.0%}"


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--work", type=float, default=0.5, help="ns per point and per log2 N on one core (sizes.py)")
parser.add_argument("--bandwidth", type=float, default=0.4, help="GB/s for each rank, with all sending")
parser.add_argument("--latency", type=float, default=2.0, help="microseconds per message")
parser.add_argument("--memory", type=float, default=4.0, help="GB for each rank")
options = parser.parse_args()
print(f"| Projected | {' | '.join(f'{ranks} ranks' for ranks in RANKS)} |\n|{'---|' * (1 + len(RANKS))}")
for shape in GRIDS:
    print(f"| {shape[0]}{'²³'[len(shape) - 2]} | {' | '.join(cell(shape, ranks, options) for ranks in RANKS)} |")
