"""What a domain costs: a bdf2 step on two ranks over the same step in an open box, and the steps of a quench in pores.

    python benchmarks/domain_costs.py [SHAPE...]

Start it without mpirun. The quench is that of examples/pores.toml on 48³ points, with neutral walls.
"""

import sys
from pathlib import Path

from workers import side_by_side

import hpc_coarsen as hc

BALL = {2: "0.4*lx - hypot(x - lx/2, y - ly/2)", 3: "0.4*lx - sqrt((x - lx/2)^2 + (y - ly/2)^2 + (z - lz/2)^2)"}


def steps_of_quench():
    path = Path(__file__).parents[1] / "examples/pores.toml"
    tables = hc.read_case(path, {"grid.shape": [48] * 3, "model.contact_angle": 90}).given()
    for name, case in (("pores", hc.Case(**tables)), ("open box", hc.Case(grid={"shape": [48] * 3}))):
        with hc.Simulation(case) as simulation:
            print(name, *(f"t = {time}: {simulation.advance_to(time).step} steps" for time in (20, 200)), sep="  ")


if __name__ == "__main__":
    for text in sys.argv[1:] or ["2048x2048", "256x256x256"]:
        shape = tuple(map(int, text.split("x")))
        field = {
            "plain": ("from_case", 2, {"shape": shape, "model": {}}),
            "domain": ("from_case", 2, {"shape": shape, "model": {}, "grid": {"domain": BALL[len(shape)]}}),
        }
        seconds = side_by_side(field, rounds=7)
        print(text, f"{seconds['domain'] / seconds['plain']:.2f} plain steps")
    steps_of_quench()
