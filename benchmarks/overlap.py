"""How much of the network a step hides, on two pretend nodes of one rank, and how well the model predicts it.

    python benchmarks/overlap.py [SHAPE...]

Start it without mpirun. It needs what scripts/pretend-nodes.sh needs. The cores run TCP too, so *computing* is a step
with the link at full speed. *Moving* is a step's bytes over the rate of the slowed link.
"""

import math
import sys

from workers import side_by_side

from hpc_coarsen.ranks.forecast import Machine, step_seconds, traffic
from hpc_coarsen.ranks.process_grid import choose_lanes, largest_share

SLOWINGS = (0.5, 1, 2)  # moving over computing, as aimed at
NODES = {"NODES": "1,1"}


def rows(shape):
    process_grid, case = (2, 1)[: len(shape) - 1], {"shape": shape, "scheme": "bdf2"}
    modes = largest_share(shape, process_grid, choose_lanes(shape, process_grid))
    size = 2 * traffic(modes, process_grid, 1)[0].size
    field = {"computing": ("ours", 2, {**case, **NODES})}
    first_guess = side_by_side(field, rounds=5)["computing"]
    rates = [size / (slowing * first_guess) for slowing in SLOWINGS]
    field["one node"] = ("ours", 2, case)
    for rate in rates:
        link = {**NODES, "LINK_RATE": f"{8 * rate:.0f}bit"}
        field[rate] = ("ours", 2, {**case, **link})
        field[rate, "bare"] = ("bare_link", 2, {"size": int(size / 2), **link})
    seconds = side_by_side(field, rounds=15)

    # The model is given the two steps with no slowed link, and the speed that bare MPI gets from the link.
    free = Machine(1, bandwidth=math.inf, copying=0, latency=0)
    work = free.work * seconds["one node"] / step_seconds(modes, process_grid, free)
    machine = free._replace(work=work, copying=(seconds["computing"] - seconds["one node"]) / size)
    for rate in rates:
        larger = max(size / rate, seconds["computing"])
        model = step_seconds(modes, process_grid, machine._replace(bandwidth=size / 2 / seconds[rate, "bare"]))
        times = [seconds["one node"], seconds["computing"], size / rate, seconds[rate]]
        ratios = [seconds[rate] / larger, model / seconds[rate]]
        yield [f"{8e-9 * rate:.1f}", *(f"{1000 * each:.0f}" for each in times), *(f"{each:.2f}" for each in ratios)]


HEADER = ["Gbit/s", "One node", "Computing", "Moving", "Step", "Step / larger", "Model / step"]
print(f"| Times in ms | {' | '.join(HEADER)} |\n|{'---|' * (1 + len(HEADER))}")
for text in sys.argv[1:] or ["2048x2048", "256x256x256"]:
    for cells in rows(tuple(map(int, text.split("x")))):
        print(f"| {text} | {' | '.join(cells)} |", flush=True)
