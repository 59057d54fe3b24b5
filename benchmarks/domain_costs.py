"""What a domain costs: a bdf2 step on two ranks over the same step in an open box, and the steps of two quenches.

    python benchmarks/domain_costs.py [SHAPE...]

Start it without mpirun. One quench is examples/pores.toml on 48³ points with neutral walls, and one is in a disc.
"""

import sys
from pathlib import Path

from workers import side_by_side

import hpc_coarsen as hc

BALL = {2: "0.4*lx - hypot(x - lx/2, y - ly/2)", 3: "0.4*lx - sqrt((x - lx/2)^2 + (y - ly/2)^2 + (z - lz/2)^2)"}


def steps_of_quenches():
    path = Path(__file__).parents[1] / "examples/pores.toml"
    pores = hc.read_case(path, {"grid.shape": [48] * 3, "model.contact_angle": 90})
    disc = hc.Case(grid={"shape": [64, 64], "domain": BALL[2]})
    for name, case, times in (("pores", pores, (20, 200)), ("disc", disc, (300, 3000))):
        steps = []
        for each in (case, hc.Case(grid={"shape": case.grid.shape})):
            with hc.Simulation(each) as simulation:
                steps.append([simulation.advance_to(time).step for time in times])
        print(name, *(f"t = {t}: {a} steps, against {b}" for t, a, b in zip(times, *steps, strict=True)), sep="  ")


if __name__ == "__main__":
    for text in sys.argv[1:] or ["2048x2048", "256x256x256"]:
        shape = tuple(map(int, text.split("x")))
        field = {
            "plain": ("from_case", 2, {"shape": shape, "model": {}}),
            "domain": ("from_case", 2, {"shape": shape, "model": {}, "grid": {"domain": BALL[len(shape)]}}),
        }
        seconds = side_by_side(field, rounds=7)
        print(text, f"{seconds['domain'] / seconds['plain']:.2f} plain steps")
    steps_of_quenches()
