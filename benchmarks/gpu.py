"""A Cahn-Hilliard step on a GPU, beside JAX, torch.compile, a plain CuPy script and a copy on the device.

.venv-cuda/bin/python -m benchmarks.gpu [2048x2048 256x256x256 ...] [--precision single]

All take the same steps of Eyre's scheme from the same start, and wait for the energy of each. The table shows that they
end with the same energy. Each runs in a process of its own. Install jax[cuda13] and torch to have them take part.
With --rehearse all run on the CPU, which tests this script and times nothing of interest.
"""

import argparse
import importlib.util
import math
import multiprocessing
import statistics
import time

import numpy as np

DT = 0.1
WARMING = 5  # steps, which include the compiling
STEPS = 30
SHAPES = ["512x512", "2048x2048", "8192x8192", "256x256x256", "512x512x512"]


def start_of(shape, precision):
    return np.random.default_rng(0).uniform(-0.1, 0.1, shape).astype(precision)


def ours(shape, precision, on_gpu, scheme=(("name", "eyre"), ("a1", 3.0))):
    import hpc_coarsen as hc

    case = hc.Case(grid={"shape": shape, "precision": precision}, scheme={**dict(scheme), "dt": DT})
    simulation = hc.Simulation(case, start=start_of(shape, precision), backend="cuda" if on_gpu else "cuda-emulator")
    return lambda: simulation.step().energy


def ours_bdf2(shape, precision, on_gpu):
    return ours(shape, precision, on_gpu, {"name": "bdf2"})


def scripted(xp, to_device, compiled, shape, precision):
    """The step as a user would write it, in a library with NumPy's names. The tables along each axis broadcast."""
    *others, last = [2 * np.pi * np.fft.fftfreq(n) for n in shape]
    half = np.arange(shape[-1] // 2 + 1)
    squares = np.meshgrid(*(k**2 for k in [*others, last[half]]), indexing="ij", sparse=True)
    weights = np.where(2 * half % shape[-1], 2.0, 1.0) / math.prod(shape) ** 2
    *squares, weights = (to_device(each.astype(precision)) for each in (*squares, weights))
    axes = tuple(range(len(shape)))

    @compiled
    def advance(modes, phi):
        k2 = sum(squares)
        modes = modes - DT * k2 / (1 + DT * k2 * (2 + k2)) * (xp.fft.rfftn(phi * phi * phi - phi) + k2 * modes)
        phi = xp.fft.irfftn(modes, shape, axes)
        return (
            modes,
            phi,
            ((phi * phi - 1) ** 2).mean() / 4 + (weights * k2 * (modes.real**2 + modes.imag**2)).sum() / 2,
        )

    phi = to_device(start_of(shape, precision))
    state = [xp.fft.rfftn(phi), phi]

    def step():
        *state[:], energy = advance(*state)
        return float(energy)

    return step


def with_jax(shape, precision, on_gpu):
    import jax

    jax.config.update("jax_enable_x64", precision == "double")
    assert (jax.default_backend() == "gpu") == on_gpu
    return scripted(jax.numpy, jax.numpy.asarray, lambda step: jax.jit(step, donate_argnums=(0, 1)), shape, precision)


def with_torch(shape, precision, on_gpu):
    import torch

    device = "cuda" if on_gpu else "cpu"
    return scripted(torch, lambda values: torch.from_numpy(values).to(device), torch.compile, shape, precision)


def with_cupy(shape, precision, on_gpu):
    xp = importlib.import_module("cupy" if on_gpu else "numpy")
    return scripted(xp, xp.asarray, lambda step: step, shape, precision)


def copies(shape, precision, on_gpu):
    """As many bytes as our step with Eyre's scheme reads and writes: 6 arrays in 2D, and 10 in 3D."""
    xp = importlib.import_module("cupy" if on_gpu else "numpy")
    source = xp.ones((2 * len(shape) - 1) * math.prod(shape), precision)
    target = xp.empty_like(source)

    def step():
        xp.copyto(target, source)
        float(target[-1])  # which waits
        return math.nan

    return step


CONTENDERS = {
    "hpc_coarsen": (ours, "cupy"),
    "hpc_coarsen, bdf2": (ours_bdf2, "cupy"),
    "JAX": (with_jax, "jax"),
    "torch.compile": (with_torch, "torch"),
    "CuPy": (with_cupy, "cupy"),
    "a copy of our traffic": (copies, "cupy"),
}


def measure(name, *given):
    """The median seconds of a step, and the last energy."""
    step = CONTENDERS[name][0](*given)
    seconds = []
    for _ in range(WARMING + STEPS):
        began = time.perf_counter()
        energy = step()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds[WARMING:]), energy


def card_name(on_gpu):
    from hpc_coarsen.backends.choice import choose_backend

    return choose_backend("cuda" if on_gpu else "cuda-emulator").device.find_card().name


def apart(function, *given):
    """JAX and PyTorch keep the memory that they have used, so each gets a new process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, given)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shapes", nargs="*", default=SHAPES)
    parser.add_argument("--precision", choices=["double", "single"], default="double")
    parser.add_argument("--rehearse", action="store_true")
    options = parser.parse_args()
    on_gpu = not options.rehearse
    print(f"{apart(card_name, on_gpu)}, in {options.precision} precision\n")
    print("| Grid | Step by | ms | Times ours | Energy |\n|---|---|---|---|---|")
    for text in options.shapes:
        shape = tuple(int(n) for n in text.split("x"))
        own = None
        for name, (_, package) in CONTENDERS.items():
            if not importlib.util.find_spec(package):
                print(f"| {text} | {name} | {package} is not installed | | |")
                continue
            seconds, energy = apart(measure, name, shape, options.precision, on_gpu)
            own = own or seconds
            print(f"| {text} | {name} | {1000 * seconds:.3g} | {seconds / own:.2f} | {energy:.10f} |", flush=True)


if __name__ == "__main__":
    main()
