"""The time of a step, with its error control and its checks, over that of release 0.2.0, which had fewer of both.

    python benchmarks/monitoring.py

Start it without mpirun, in a git checkout.
"""

from workers import released, side_by_side

import hpc_coarsen as hc

FIVE_FIELDS = hc.read_case("examples/pfhub-2b.toml").given()
CASES = {
    "256²": {"grid": {"shape": [256, 256]}},
    "2048²": {"grid": {"shape": [2048, 2048]}},
    "2048², single precision": {"grid": {"shape": [2048, 2048], "precision": "single"}},
    "128³": {"grid": {"shape": [128, 128, 128]}},
    "1024², Flory-Huggins": {**hc.read_case("examples/flory-huggins.toml", {"grid.shape": [1024, 1024]}).given()},
    "PFHub 2b": FIVE_FIELDS,
}

with released("cea1d85") as old:
    for label, tables in CASES.items():
        pair = {"now": ("adaptive", 1, tables), "then": ("adaptive", 1, {**tables, **old})}
        seconds = side_by_side(pair, rounds=41)
        print(f"| {label} | {seconds['now'] / seconds['then']:.2f} |", flush=True)
