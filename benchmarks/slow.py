"""Slow and quiet problems, where a step's error hides best: the default tolerance and a tenth of it, on one rank.

    python benchmarks/slow.py [PROBLEM...]

Each problem measures a change between two times. The reference is the same change under two fixed steps, dt and dt/2,
extrapolated to dt = 0. Its own uncertainty is the size of that extrapolation. Errors are shares of the change.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import hpc_coarsen as hc

TILT = math.sqrt(2) / 30
NUCLEATION = hc.Model(  # PFHub benchmark 8a, whose critical radius is 5
    mobility=lambda k2: 1.0,
    linear=lambda k2: k2,
    potential=lambda p: p**2 * (1 - p) ** 2 - TILT * p**3 * (10 - 15 * p + 6 * p**2),
    force=lambda p: 2 * p * (1 - p) * (1 - 2 * p) - 30 * TILT * p**2 * (1 - p) ** 2,
)


class Problem(NamedTuple):
    model: str | hc.Model
    shape: tuple
    start: Callable
    measure: Callable  # of the field: a number, or an array whose norm is taken
    times: tuple
    dt: float
    spacing: float | tuple = 1.0


def ball(radius, *offsets):
    """1 inside and 0 outside."""
    return (1 + np.tanh((radius - np.sqrt(sum(x**2 for x in offsets))) / math.sqrt(2))) / 2


def imbalance(phi):
    return (phi[: len(phi) // 2].sum() - phi[len(phi) // 2 :].sum()) / 2


def two_droplets(x, y):
    return 2 * ball(15.1, x - 32, y - 32) + 2 * ball(14.9, x - 96, y - 32) - 0.97


def two_spheres(x, y, z):
    return 2 * ball(10.1, x - 16, y - 16, z - 16) + 2 * ball(9.9, x - 48, y - 16, z - 16) - 0.95


def nucleus(radius, end):
    return Problem(
        NUCLEATION, (256, 256), lambda x, y: ball(radius, x - 50, y - 50), np.mean, (0, end), 0.05, 100 / 256
    )


def wavy(x, y):
    return np.tanh((16 - abs(y - 32 - 0.5 * np.cos(2 * np.pi * x / 96))) / math.sqrt(2))


def waviness(phi):
    return np.abs(np.fft.rfft(phi[:, : phi.shape[1] // 2].sum(axis=1))[1])


def droplet_beside_stripes(x, y):
    """Eighteen flat walls at rest."""
    stripes = sum(ball(7, y - centre) for centre in range(118, 370, 28))
    return 2 * (stripes + ball(20, x - 128, y - 50)) - 1


def nucleus_among_discs(x, y):
    """The discs grow twenty times as fast as the nucleus does."""
    return ball(5.05, x - 25, y - 25) + sum(ball(9, x - a, y - b) for a, b in ((75, 25), (25, 75), (75, 75)))


def dislocations(x, y):
    """A hexagonal crystal with two dislocations of opposite sign, which glide together."""
    q, (a, b) = math.sqrt(3) / 2, np.multiply(CRYSTAL_SHAPE, CRYSTAL_SPACING)
    winding = np.arctan2(y - 0.42 * b, x - a / 2) - np.arctan2(y - 0.58 * b, x - a / 2)
    y = y + winding / (2 * np.pi) * (2 * np.pi / q)
    return -0.25 - 0.5 * (np.cos(q * y) * np.cos(x / 2) - np.cos(x) / 2)


CRYSTAL_SHAPE, CRYSTAL_SPACING = (128, 160), (np.pi / 4, 2 * np.pi / (math.sqrt(3) / 2) / 8)
PROBLEMS = {
    "two droplets": Problem("cahn-hilliard", (128, 64), two_droplets, imbalance, (0, 4e4), 4),
    "two spheres": Problem("cahn-hilliard", (64, 32, 32), two_spheres, imbalance, (0, 4000), 2),
    "growing nucleus": nucleus(5.05, 100),
    "shrinking nucleus": nucleus(4.95, 60),
    "wavy interface": Problem("cahn-hilliard", (96, 64), wavy, waviness, (0, 1e4), 2),
    "wavy interface, Allen-Cahn": Problem("allen-cahn", (96, 64), wavy, waviness, (0, 300), 0.2),
    "large disc": Problem(
        "allen-cahn", (256, 256), lambda x, y: 2 * ball(110, x - 128, y - 128) - 1, np.mean, (0, 1000), 0.5
    ),
    "droplet in a still box": Problem(
        "cahn-hilliard", (256, 384), droplet_beside_stripes, lambda phi: phi[100:156, 22:78].sum(), (100, 8000), 4
    ),
    "nucleus among fast discs": Problem(
        NUCLEATION, (160, 160), nucleus_among_discs, lambda phi: phi[20:60, 20:60].sum(), (0, 80), 0.05, 0.625
    ),
    "dislocations": Problem(
        "phase-field-crystal", CRYSTAL_SHAPE, dislocations, lambda phi: phi, (200, 1000), 0.1, CRYSTAL_SPACING
    ),
}


def solve(problem, precision="double", **scheme):
    """The change, and the steps that it took."""
    own = None if isinstance(problem.model, str) else problem.model
    grid = {"shape": problem.shape, "spacing": problem.spacing, "precision": precision, "refine": False}
    case = hc.Case(model={} if own else {"name": problem.model}, grid=grid, scheme=scheme)
    with hc.Simulation(case, start=problem.start, model=own) as simulation:
        before, after = (problem.measure(simulation.advance_to(t).local_field().astype(float)) for t in problem.times)
        return after - before, simulation.state.step


def reference(problem):
    coarse, fine = (solve(problem, dt=dt)[0] for dt in (problem.dt, problem.dt / 2))
    return fine + (fine - coarse) / 3, share(fine, fine + (fine - coarse) / 3)


def share(change, converged):
    return np.linalg.norm(change - converged) / np.linalg.norm(converged)


def main():
    print("| Problem | Reference good to | Error | Steps | At a tenth of the tolerance | Steps | In single precision |")
    print("|---|---|---|---|---|---|---|")
    for name in sys.argv[1:] or PROBLEMS:
        problem = PROBLEMS[name]
        converged, uncertainty = reference(problem)
        runs = [solve(problem), solve(problem, tolerance=3e-5)]
        cells = " | ".join(f"{share(change, converged):.2%} | {steps:,}" for change, steps in runs)
        single = share(solve(problem, "single")[0], converged)
        print(f"| {name} | {uncertainty:.2%} | {cells} | {single:.2%} |", flush=True)


if __name__ == "__main__":
    main()
