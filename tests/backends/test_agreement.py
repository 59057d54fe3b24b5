"""The CPU's back end against the NumPy one, which defines what each node means."""

from pathlib import Path

import numpy as np
import pytest
from helpers import DERIVATIVES, FLUID, NOISY, OPEN, SOLID, WALL, assert_same_run, contents, record, small

import hpc_coarsen as hc
from benchmarks.small_examples import EXAMPLES, smaller
from hpc_coarsen.case.file import override

BOTH = ("cpu", "numpy")


def fields_after(case, steps, backend):
    with hc.Simulation(case, backend=backend) as simulation:
        state = simulation.step(steps)
        return np.array([state.local_field(name) for name in state.fields])


def assert_agree(case, steps=45, tolerance=1e-12):
    ours, theirs = (fields_after(case, steps, backend) for backend in BOTH)
    assert np.abs(ours - theirs).max() <= tolerance * np.abs(theirs).max()


@pytest.mark.long
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_agrees_and_resumes_on_the_other(path):
    """A step that chooses itself starts tiny, and takes about 35 steps to grow to its natural size."""
    every = {"steps": 20}
    changes = {"ensemble.members": 1, "stop": {"steps": 40}, "output.picture": False, "output.frames": False}
    case = hc.read_case(path, {**smaller(path), **changes, "output.fields": every, "output.series": every})
    later = {"stop.steps": 60, **({"model.file": case.model.file} if case.model.file else {})}
    for first, second in (BOTH, BOTH[::-1]):
        assert hc.run(case, first, backend=first, quiet=True).info["backend"] == first
        assert hc.resume(first, later, backend=second, quiet=True).info["backend"] == second
    assert record("cpu")["steps"] == 60
    assert_same_run(*BOTH, 1e-10)
    ours, theirs = map(contents, BOTH)
    for name in (name for name in ours if name.startswith("field-")):  # a field may be far smaller than 1
        assert np.abs(ours[name] - theirs[name]).max() <= 1e-10 * np.abs(ours[name]).max(), name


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
