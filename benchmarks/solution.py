"""The time to a solution of equal error: Cahn-Hilliard on 128², from t = 256 to 1280, to an rms error of 0.01.

Each code gets the cheapest of its settings that meets the target, against a converged run with its own Laplacian.
Compiling is not timed. hpc_coarsen has one rank.
"""

from functools import partial
from importlib.util import find_spec
from time import perf_counter

import contenders
import numpy as np

import hpc_coarsen as hc

SHAPE, BEGIN, SPAN, TARGET = (128, 128), 256, 1024, 0.01
STRETCH = 32


def ours(start, tolerance, laplacian="spectral"):
    case = hc.Case(grid={"shape": SHAPE, "laplacian": laplacian, "refine": False}, scheme={"tolerance": tolerance})
    simulation = hc.Simulation(case, start=start)
    return lambda: simulation.advance_to(SPAN).local_field()


def exponax(start, dt, order):
    import jax

    stepper = contenders.exponax_stepper(SHAPE, dt, order)

    def stretch(_, phi):
        """In Fourier space, its fastest way. Left there for good, the part that no real field has would grow."""
        spectrum = jax.numpy.fft.rfft2(phi)
        spectrum = jax.lax.fori_loop(0, round(STRETCH / dt), lambda _, u: stepper.step_fourier(u), spectrum)
        return jax.numpy.fft.irfft2(spectrum, SHAPE)

    compiled = jax.jit(lambda phi: jax.lax.fori_loop(0, SPAN // STRETCH, stretch, phi)).lower(start[None]).compile()
    return lambda: np.asarray(compiled(start[None]))[0]


def py_pde(start, dt):
    rate = contenders.py_pde_rate(SHAPE)
    rate(start, 0.0)

    def solve():
        phi = start.copy()
        for _ in range(round(SPAN / dt)):
            phi += dt * rate(phi, 0.0)
        return phi

    return solve


def main():
    start = hc.Simulation(hc.Case(grid={"shape": SHAPE, "refine": False})).advance_to(BEGIN).local_field()
    references = {laplacian: ours(start, 1e-5, laplacian)() for laplacian in ("spectral", "standard")}
    steps = [2.0**-i for i in range(8)]
    codes = [
        ("hpc_coarsen, bdf2", "hpc_coarsen", ours, "tolerance", (1e-2, 5e-3, 2e-3, 1e-3, 5e-4), "spectral"),
        ("exponax, order 1", "exponax", partial(exponax, order=1), "dt", steps, "spectral"),
        ("exponax, order 2", "exponax", partial(exponax, order=2), "dt", steps, "spectral"),
        ("py-pde, Euler", "pde", py_pde, "dt", (0.02,), "standard"),
    ]
    print("\n| Code | Setting | Error | Seconds | Relative to ours |\n|---|---|---|---|---|")
    our_seconds = None
    for label, module, prepare, key, settings, laplacian in codes:
        if find_spec(module) is None:
            print(f"| {label} | not installed | | | |")
            continue
        for setting in settings:
            solve = prepare(start, setting)
            started = perf_counter()
            field = solve()
            seconds = perf_counter() - started
            if (error := np.sqrt(np.mean((field - references[laplacian]) ** 2))) <= TARGET:
                break
        our_seconds = our_seconds or seconds
        print(
            f"| {label} | {key} = {setting:g} | {error:.2g} | {seconds:.2f} | {seconds / our_seconds:.3g} |", flush=True
        )


if __name__ == "__main__":
    main()
