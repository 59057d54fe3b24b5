"""The time to charge a ball through its surface, here and in evoxels, at the same error.

    python -m venv DIR && DIR/bin/pip install evoxels jax
    python benchmarks/domain_peers.py DIR/bin/python

evoxels has smoothed boundaries for diffusion, and not for Cahn-Hilliard. So the problem is diffusion, with a steady
flux into a ball of radius 20 in a box of 56³ points. The error is the root mean square over the ball, against the exact
series, as a share of that solution's. evoxels tries each of its schemes with ever smaller steps, on two widths of the
edge, and its quickest run within the TARGET counts. Both codes have both cores and double precision, and setting up and
compiling are left out on both sides.
"""

import json
import subprocess
import sys
import time

import numpy as np
from workers import launch

POINTS, R, FLUX, TIMES, TARGET = 56, 20, 0.1, (100, 1000), 0.01
RADIUS = np.sqrt(sum(np.square(np.meshgrid(*[np.arange(POINTS) - 27.7] * 3, indexing="ij"))))


def error_of(field, end):
    """The exact solution is a rising parabola, less a series of the ball's modes, for which tan a = a."""
    roots = (np.arange(1, 20) + 0.5) * np.pi
    for _ in range(20):
        roots = np.arange(1, 20) * np.pi + np.arctan(roots)
    r = RADIUS[RADIUS < R] / R
    waves = sum(np.sin(a * r) / (a * a * np.sin(a)) * np.exp(-a * a * end / R**2) for a in roots)
    exact = FLUX * R * (3 * end / R**2 + r * r / 2 - 0.3 - 2 * waves / r)
    return float(np.nan_to_num(np.linalg.norm(field[RADIUS < R] - exact) / np.linalg.norm(exact), nan=np.inf))


def ours(end):
    from mpi4py import MPI

    import hpc_coarsen as hc

    case = hc.Case(
        model={"energy": "0", "kappa": 0, "mobility": 0, "source": "lap(phi)", "flux": FLUX},
        grid={"shape": [POINTS] * 3, "domain": f"{R} - sqrt((x - 27.7)^2 + (y - 27.7)^2 + (z - 27.7)^2)"},
        initial={"mean": 0, "amplitude": 0},
    )
    for _ in range(2):  # the first compiles
        with hc.Simulation(case) as simulation:
            began = time.perf_counter()
            state = simulation.advance_to(end)
            seconds = time.perf_counter() - began
            field = np.concatenate(MPI.COMM_WORLD.allgather(np.asarray(state.local_field())))
            steps = state.step
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([seconds, error_of(field, end), f"default settings, {steps} steps"]))


def evoxels_run(end, scheme, steps, width):
    import evoxels
    import jax
    from evoxels import timesteppers
    from evoxels.pdes import ReactionDiffusionSBM
    from evoxels.voxelgrid import VoxelGridJax

    jax.config.update("jax_enable_x64", True)
    grid = VoxelGridJax(evoxels.VoxelFields((POINTS,) * 3, (POINTS,) * 3).grid_info(), precision="float64")
    mask = (1 + np.tanh((R - RADIUS) / width)) / 2
    problem = ReactionDiffusionSBM(grid, D=1.0, mask=mask, bc_flux=FLUX)
    step = jax.jit(getattr(timesteppers, scheme)(problem, end / steps).step)
    weighted = grid.init_scalar_field(np.zeros_like(mask))
    step(0.0, weighted).block_until_ready()
    began = time.perf_counter()
    for number in range(steps):
        weighted = step(number * end / steps, weighted)
    field = np.asarray(weighted)[0] / np.maximum(mask, 1e-4)
    return time.perf_counter() - began, error_of(field, end), f"{scheme}, {steps} steps, width {width}"


def evoxels_best(end):
    found = []
    for scheme in ("ForwardEuler", "PseudoSpectralIMEX", "ExponentialEuler", "RKC1"):
        for width in (0.75, 1.5):
            for dt in (8, 4, 2, 1, 0.5, 0.25, 0.125, 0.0625):
                run = evoxels_run(end, scheme, round(end / dt), width)
                if run[1] < TARGET:
                    found.append(run)
                if run[1] < TARGET or run[0] > min(found, default=[10])[0]:
                    break
    print(json.dumps(min(found)))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        {"ours": ours, "evoxels": evoxels_best}[sys.argv[1]](float(sys.argv[2]))
    else:
        for end in TIMES:
            commands = launch(2, __file__, "ours", end), [sys.argv[1], __file__, "evoxels", str(end)]
            runs = [json.loads(subprocess.check_output(each)) for each in commands]
            for name, (seconds, error, setting) in zip(("hpc_coarsen", "evoxels"), runs, strict=True):
                ratio = seconds / runs[0][0]
                print(f"t = {end}: {name}, {setting}: error {error:.2%}, {seconds:.2f} s, {ratio:.1f} of ours")
