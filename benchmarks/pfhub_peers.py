"""PFHub 1b to t = 1000 by hpc_coarsen, py-pde and FiPy, one after another, each on one core and on 200 x 200 points.

    pip install -e '.[benchmark]'
    python benchmarks/pfhub_peers.py

The error is the worst of F at five times, against 400 x 400 points at a tenth of the tolerance. Compiling is not timed.
py-pde takes the largest stable Euler step. FiPy takes one implicit solve for each step, of a size that grows with t.
"""

import time
from pathlib import Path

import numpy as np

import hpc_coarsen as hc

TIMES, SIDE, KAPPA, MOBILITY = (20, 100, 200, 500, 1000), 200, 2, 5
CASE = Path(__file__).parents[1] / "examples/pfhub-1b.toml"


def ours(**overrides):
    with hc.Simulation(hc.read_case(CASE, overrides)) as simulation:
        started = time.perf_counter()
        energies = [simulation.advance_to(t).energy * SIDE**2 for t in TIMES]
        return energies, simulation.state.step, time.perf_counter() - started


def start():
    with hc.Simulation(hc.read_case(CASE)) as simulation:
        return simulation.state.local_field()


def energy(c):
    """The one that the peers' five-point Laplacian lowers."""
    return np.sum(5 * (c - 0.3) ** 2 * (0.7 - c) ** 2) + KAPPA / 2 * sum(
        np.sum(np.diff(c, axis=i) ** 2) for i in (0, 1)
    )


def py_pde(dt=1 / 360):
    import pde

    field = pde.ScalarField(pde.UnitGrid([SIDE, SIDE]), start())
    force = "20 * (c - 0.3) * (c - 0.5) * (c - 0.7)"
    rate = pde.PDE({"c": f"{MOBILITY} * laplace({force} - {KAPPA} * laplace(c))"}).make_pde_rhs(field, backend="numba")
    c, energies = field.data, []
    rate(c, 0.0)
    started = time.perf_counter()
    for span in np.diff([0, *TIMES]):
        for _ in range(round(span / dt)):
            c += dt * rate(c, 0.0)
        energies.append(energy(c))
    return energies, round(TIMES[-1] / dt), time.perf_counter() - started


def fipy(growth=0.05):
    import fipy as fp

    mesh = fp.Grid2D(nx=SIDE, ny=SIDE)
    c, mu = fp.CellVariable(mesh, value=start().T.ravel(), hasOld=True), fp.CellVariable(mesh, hasOld=True)
    force, slope = 20 * (c - 0.3) * (c - 0.5) * (c - 0.7), 60 * (c - 0.5) ** 2 - 0.8
    flow = fp.TransientTerm(var=c) == fp.DiffusionTerm(MOBILITY, var=mu)
    potential = force + fp.ImplicitSourceTerm(slope, var=c) - slope * c - fp.DiffusionTerm(KAPPA, var=c)
    equations, solver = flow & (fp.ImplicitSourceTerm(1.0, var=mu) == potential), fp.LinearLUSolver()
    now, steps, energies, started = 0.0, 0, [], time.perf_counter()
    for end in TIMES:
        while now < end:
            dt = min(max(growth * now, 0.5), end - now)
            c.updateOld()
            mu.updateOld()
            equations.solve(dt=dt, solver=solver)
            now, steps = now + dt, steps + 1
        energies.append(energy(c.value.reshape(SIDE, SIDE)))
    return energies, steps, time.perf_counter() - started


converged = ours(**{"grid.shape": [2 * SIDE] * 2, "grid.spacing": 0.5, "scheme.tolerance": 3e-5})[0]
print("| Code | Error of F | Steps | Seconds | Over ours |\n|---|---|---|---|---|")
unit = None
for label, solve in {"hpc_coarsen, default settings": ours, "py-pde": py_pde, "FiPy": fipy}.items():
    energies, steps, seconds = solve()
    error, unit = np.abs(np.divide(energies, converged) - 1).max(), unit or seconds
    print(f"| {label} | {error:.2%} | {steps:,} | {seconds:.3g} | {seconds / unit:.0f} |", flush=True)
