"""What a record of each optional output costs, in bdf2 steps on two ranks.

    python benchmarks/measurements.py [LARGE:SMALL...]

Each pair of grids is timed side by side. The large one of each default pair has ten times the points of the small.
"""

import math
import sys

from workers import side_by_side

KINDS = {
    "step": {"output": None},
    "Domains": {"output": "domains"},
    "Domains, tracked": {"output": "domains", "track": True},
    "Domains, of the starting noise": {"output": "domains", "noise": True},
    "The same, tracked": {"output": "domains", "noise": True, "track": True},
    "A profile": {"output": "profiles"},
    "S against the wavevector": {"output": "spectrum"},
    "A frame": {"output": "frames"},
    "The autocorrelation": {"output": "autocorrelation"},
}

for pair in sys.argv[1:] or ["4096x4096:1296x1296", "256x256x256:120x120x116"]:
    shapes = [tuple(map(int, text.split("x"))) for text in pair.split(":")]
    field = {(kind, shape): ("recording", 2, {"shape": shape, **KINDS[kind]}) for kind in KINDS for shape in shapes}
    seconds, (large, small) = side_by_side(field, rounds=7), shapes
    print(
        f"\n| {pair} | Steps | For {math.prod(large) / math.prod(small):.1f} times the points | ms |\n|---|---|---|---|"
    )
    for kind in KINDS:
        cost = seconds[kind, large]
        print(
            f"| {kind} | {cost / seconds['step', large]:.2f} | {cost / seconds[kind, small]:.1f} | {1e3 * cost:.0f} |"
        )
