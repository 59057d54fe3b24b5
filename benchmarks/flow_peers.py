"""The time to reach t = 100 in a quench with Stokes flow, against Dedalus at no smaller an error, each on one core.

    micromamba create -p DIR -c conda-forge dedalus
    python benchmarks/flow_peers.py DIR/bin/python

The error is the largest of those of F/V at t = 20, 50 and 100. Dedalus tries two grids, three schemes and ever smaller
steps, and its quickest run that is as accurate as ours counts. Setting up and compiling are left out on both sides.
"""

import json
import os
import subprocess
import sys
import time

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np

TIMES, ENERGIES = (20, 50, 100), np.array([0.165168, 0.117246, 0.081478])
WAVES = ((4, 2, 0), (-2, 5, 1), (5, -1, 2), (1, 3, 3), (3, -4, 4))
POINTS = (64, 96)


def start(x, y):
    return 0.1 * sum(np.cos(2 * np.pi / 48 * (a * x + b * y) + phase) for a, b, phase in WAVES)


def error_of(energies):
    return float(np.nan_to_num(np.abs(np.array(energies) / ENERGIES - 1).max(), nan=np.inf))


def ours(points):
    import hpc_coarsen as hc

    x, case = (
        np.arange(points) * 48 / points,
        hc.Case(model={"flow": {}}, grid={"shape": [points] * 2, "spacing": 48 / points, "refine": False}),
    )
    with hc.Simulation(case, start=start(x[:, None], x)) as run:
        began = time.perf_counter()
        error = error_of([run.advance_to(each).energy for each in TIMES])
        return time.perf_counter() - began, error, f"{points}², default settings"


def dedalus(points, scheme, dt):
    """The flow is its stream function, which makes the matrices least. A linear part of f′ is implicit."""
    import dedalus.public as d3

    coordinates = d3.CartesianCoordinates("x", "y")
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    bases = tuple(d3.RealFourier(coordinates[axis], size=points, bounds=(0, 48)) for axis in "xy")
    phi, psi, gauge = distributor.Field(bases=bases), distributor.Field(bases=bases), distributor.Field()
    names = {"phi": phi, "psi": psi, "gauge": gauge, "u": d3.skew(d3.grad(psi)), "s": 0.5}
    problem = d3.IVP([phi, psi, gauge], namespace=names)
    problem.add_equation("dt(phi) + lap(lap(phi)) - s*lap(phi) = lap(phi**3 - (1 + s)*phi) - u@grad(phi)")
    problem.add_equation("lap(lap(psi)) + gauge = div(skew(-lap(phi)*grad(phi)))")
    problem.add_equation("integ(psi) = 0")
    solver, energies = problem.build_solver(getattr(d3, scheme)), []
    phi["g"] = start(*distributor.local_grids(*bases))
    energy = d3.Average((phi**2 - 1) ** 2 / 4 + d3.grad(phi) @ d3.grad(phi) / 2)
    for _ in range(4):  # these factorise the matrices
        solver.step(dt)
    began = time.perf_counter()
    for each in TIMES:
        while solver.iteration < round(each / dt):
            solver.step(dt)
        energies.append(float(energy.evaluate()["g"].ravel()[0]))
    return time.perf_counter() - began, error_of(energies), f"{points}², {scheme}, dt = {dt:g}"


def quickest_in_dedalus(allowed):
    best = (np.inf, np.inf, "none")
    for points in POINTS:
        for scheme in ("SBDF2", "SBDF3", "RK443"):
            for dt in (1, 0.5, 0.25, 0.2, 0.125, 0.1, 0.0625, 0.05, 0.04, 0.025, 0.02):
                found = dedalus(points, scheme, dt)
                print(*found, file=sys.stderr)
                best = min(best, found) if found[1] <= allowed else best
                if found[1] <= allowed or found[0] > min(best[0], 15):
                    break
    return best


if sys.argv[1] == "--within":
    print(json.dumps(quickest_in_dedalus(float(sys.argv[2]))))
else:
    environment = dict(os.environ)  # from before MPI starts
    mine = min(ours(POINTS[0]) for _ in range(3))
    output = subprocess.check_output([sys.argv[1], __file__, "--within", str(mine[1])], env=environment, text=True)
    theirs = json.loads(output.splitlines()[-1])
    for name, (seconds, error, how) in {"hpc_coarsen": mine, "Dedalus": theirs}.items():
        print(f"| {name} | {how} | {error:.3%} | {seconds / mine[0]:.1f} |")
