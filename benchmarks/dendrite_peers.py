"""The dendrite of PFHub 3 to t = 300, by hpc_coarsen as it ships and by py-pde, one after another on one core.

    pip install -e '.[benchmark]'
    python benchmarks/dendrite_peers.py

Both have a box of side 160. py-pde gets ever finer grids, up to 320² or until its tip is as near the converged one as
ours is. It takes nearly the largest stable Euler step, and its whole loop is compiled. Compiling is not timed.
"""

import time

import numpy as np
from derivatives import example, tip

import hpc_coarsen as hc

SIDE, END, D, STRENGTH = 160, 300, 10.0, 0.05
COUPLING = D / 0.6267


def ours(n, **overrides):
    case = example("dendrite", **{"grid.shape": [n, n], "grid.spacing": SIDE / n}, **overrides)
    with hc.Simulation(case) as simulation:
        started = time.perf_counter()
        state = simulation.advance_to(END)
        return tip(state.local_field("phi"), SIDE / n), state.step, time.perf_counter() - started


def py_pde(n):
    import numba
    import pde

    numba.set_num_threads(1)
    grid, even = pde.CartesianGrid([[0, SIDE]] * 2, n), {"derivative": 0}
    lap, dx, dy = (grid.make_operator(name, even, backend="numba") for name in ("laplace", "d_dx", "d_dy"))
    spacing = SIDE / n

    @numba.njit(fastmath=True)
    def divergence(along_x, along_y):
        """Of a flux that is odd about the walls. Compiled beside `dx`, py-pde 0.59 makes {"value": 0} even too."""
        found = dx(along_x) + dy(along_y)
        found[0] += along_x[0] / spacing
        found[-1] -= along_x[-1] / spacing
        found[:, 0] += along_y[:, 0] / spacing
        found[:, -1] -= along_y[:, -1] / spacing
        return found

    @numba.njit(fastmath=True)
    def advance(phi, u, dt, steps):
        for _ in range(steps):
            px, py = dx(phi), dy(phi)
            inverse = 1 / ((px * px + py * py) ** 2 + 1e-40)
            w = 1 + STRENGTH * (1 - 8 * (px * py) ** 2 * inverse)
            torque = -16 * STRENGTH * w * px * py * (px * px - py * py) * inverse  # W dW/dθ
            w2 = w * w
            by_gradient = w2 * lap(phi) + dx(w2) * px + dy(w2) * py + divergence(-torque * py, torque * px)
            change = dt * ((phi - COUPLING * u * (1 - phi * phi)) * (1 - phi * phi) + by_gradient) / w2
            u += dt * D * lap(u) + change / 2
            phi += change

    phi = -np.tanh(np.linalg.norm(grid.cell_coords, axis=-1) - 8)
    u, steps = np.full_like(phi, -0.3), round(END / (0.24 * spacing**2 / D))
    advance(phi, u, 0.0, 1)
    started = time.perf_counter()
    advance(phi, u, END / steps, steps)
    return tip(phi, spacing), steps, time.perf_counter() - started


converged = ours(256, **{"scheme.tolerance": 3e-5})[0]
found, steps, unit = ours(128)
print(
    f"The converged tip is at {converged:.2f}.\n\n| Code | Spacing | Error of the tip | Steps | Seconds | Over ours |"
)
print(f"{'|---' * 6}|\n| hpc_coarsen | 1.25 | {found / converged - 1:+.2%} | {steps:,} | {unit:.3g} | 1 |", flush=True)
for n in (128, 200, 256, 320):
    theirs, steps, seconds = py_pde(n)
    cells = f"{SIDE / n:g} | {theirs / converged - 1:+.2%} | {steps:,} | {seconds:.3g} | {seconds / unit:.1f}"
    print(f"| py-pde | {cells} |", flush=True)
    if abs(theirs - converged) <= abs(found - converged):
        break
