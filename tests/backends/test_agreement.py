"""The CPU's back end against the NumPy one, which defines what each node means."""

from pathlib import Path

import numpy as np
import pytest
from agreeing import assert_agree, assert_same_fields, fields_after, small_example
from helpers import DERIVATIVES, FLUID, NOISY, OPEN, SOLID, WALL, assert_same_run, record, small

import hpc_coarsen as hc
from benchmarks.small_examples import EXAMPLES
from hpc_coarsen.case.file import override

BOTH = ("cpu", "numpy")


@pytest.mark.long
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_agrees_and_resumes_on_the_other(path):
    case = small_example(path)
    later = {"stop.steps": 60, **({"model.file": case.model.file} if case.model.file else {})}
    for first, second in (BOTH, BOTH[::-1]):
        assert hc.run(case, first, backend=first, quiet=True).info["backend"] == first
        assert hc.resume(first, later, backend=second, quiet=True).info["backend"] == second
    assert record("cpu")["steps"] == 60
    assert_same_fields(*BOTH)


@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((21,), OPEN),
        ((20,), WALL),
        ((16, 12), OPEN),
        ((15, 9), [WALL, OPEN]),
        ((9, 10), [OPEN, WALL]),
        ((6, 9, 8), OPEN),
        ((6, 8, 7), [OPEN, WALL, WALL]),
    ],
)
def test_noise_is_the_same_on_the_grid_and_on_the_modes(shape, boundary):
    assert_agree(small(shape, **NOISY, grid__boundary=boundary), steps=10)


@pytest.mark.long
@pytest.mark.parametrize("changes", [DERIVATIVES, FLUID, SOLID, {**FLUID, "model.temperature": 0.01}])
def test_every_kind_of_term_agrees(changes):
    assert_agree(override(small((16, 12)), changes), tolerance=1e-10)


def test_single_precision_agrees_to_its_rounding():
    case = small(scheme__dt=0.1, grid__precision="single")
    assert fields_after(case, 1, "numpy").dtype == np.float32
    assert_agree(case, tolerance=1e-5)


def test_measurements_inside_a_step_agree():
    outputs = {
        "structure": {"every": 3.3},
        "spectrum": {"every": 3.3},
        "autocorrelation": {"every": 3.3, "waiting": [3.3]},
        "quantities": {"steep": "dot(grad(phi), grad(phi))"},
    }
    case = small((24, 18), grid__boundary=[WALL, OPEN], stop__time=10, output={**outputs, "picture": False})
    for backend in BOTH:
        hc.run(case, backend, backend=backend, quiet=True)
    assert Path("numpy/autocorrelation.csv").exists()
    assert_same_run(*BOTH, 1e-12)


@pytest.mark.parametrize(("boundary", "turns"), [(OPEN, 2), (WALL, 1)])
def test_the_numpy_back_end_grows_a_wave_at_the_exact_rate(boundary, turns):
    kx, ky, dt = turns * np.pi / 16 * 2, turns * np.pi / 12, 1e-3
    case = small((16, 12), grid__boundary=boundary, scheme={"name": "euler", "dt": dt})
    with hc.Simulation(case, start=lambda x, y: 1e-7 * np.cos(kx * x) * np.cos(ky * y), backend="numpy") as simulation:
        before, k2 = simulation.state.local_field(), kx**2 + ky**2
        np.testing.assert_allclose(simulation.step(5).local_field(), (1 + dt * k2 * (1 - k2)) ** 5 * before, atol=1e-20)
