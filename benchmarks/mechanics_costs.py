"""What flow and elasticity cost: a bdf2 step on two ranks, over the plain Cahn-Hilliard step.

    python benchmarks/mechanics_costs.py [SHAPE...] [NAME...]

Start it without mpirun. The plain step has two transforms, so at its rate n of them cost n/2. An iterated solve is
timed with just one iteration in each step and with two, as a real run's count changes with time. That count is
measured apart, over a quench at default settings on a small grid.
"""

import multiprocessing
import re
import sys

from workers import side_by_side

import hpc_coarsen as hc
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.program.stages import transforms_in

CUBIC = {"C11": 250, "C12": 150, "C44": 100}
TWICE_AS_STIFF = {key: f"{value}*(1 + (3*phi - phi^3)/6)" for key, value in CUBIC.items()}
CASES = {
    "stokes": {"flow": {}},
    "inertia": {"flow": {"density": 1}},
    "no-slip": {"flow": {}},
    "viscosities-10": {"flow": {"viscosity": "1 + (3*phi - phi^3)*9/22"}},
    "linear-misfit": {"elasticity": {**CUBIC, "misfit": "0.03*phi"}},
    "other-misfit": {"elasticity": {**CUBIC, "misfit": "0.01*(3*phi - phi^3)"}},
    "moduli-2": {"elasticity": {**TWICE_AS_STIFF, "misfit": "0.03*phi"}},
}


def iterations_in_a_step(model, dimension):
    grid = {"shape": {2: [128] * 2, 3: [32] * 3}[dimension], "spacing": 0.75, "refine": False}
    with hc.Simulation(hc.Case(model=model, grid=grid)) as simulation:
        steps = simulation.advance_to(200).step
        return sum(each.iterations for each in simulation._solver.stepper.evaluator.solvers.values()) / steps


def row(name, shape):
    walls = ["periodic", "no-flux", "periodic"][: len(shape)] if name == "no-slip" else "periodic"
    case = {"shape": shape, "model": CASES[name], "boundary": walls}
    program = program_of(hc.Case(model=case["model"], grid={"shape": shape, "boundary": walls}))
    each = sum(transforms_in(solve.iteration) for solve in program.solves.values())
    field = {count: ("iterating", 2, {**case, "iterations": count}) for count in range(1, 2 + bool(each))}
    seconds = side_by_side({"plain": ("from_case", 2, {"shape": shape, "boundary": walls}), **field}, rounds=7)
    cost = seconds[1] / seconds["plain"]
    if not each:
        return f"{program.transforms} | {cost:.2f}"
    with multiprocessing.get_context("spawn").Pool(1) as apart:  # a process that has started MPI can't use mpirun
        more, count = seconds[2] / seconds["plain"] - cost, apart.apply(iterations_in_a_step, (CASES[name], len(shape)))
    return f"{program.transforms} + {count:.1f} × {each} | {cost - more:.2f} + {count:.1f} × {more:.2f}"


if __name__ == "__main__":
    shapes = [each for each in sys.argv[1:] if re.fullmatch(r"[\dx]+", each)] or ["2048x2048", "256x256x256"]
    print(f"| | {' | '.join(f'Transforms | {each}' for each in shapes)} |\n{'|---' * (1 + 2 * len(shapes))}|")
    for name in [each for each in sys.argv[1:] if each in CASES] or CASES:
        cells = (row(name, tuple(map(int, each.split("x")))) for each in shapes)
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
