"""The kernels of the device that --device names, against the NumPy back end and against exact results."""

from contextlib import closing

import numpy as np
import pytest
from agreeing import assert_agree, fields_after
from helpers import DERIVATIVES, FLUID, NOISY, OPEN, SOLID, WALL, assert_same_run, case_file, coarsen, contents, small
from mpi4py import MPI

import hpc_coarsen as hc
from benchmarks.search import draws
from hpc_coarsen.backends.choice import choose_backend
from hpc_coarsen.backends.cuda.devices import emulator
from hpc_coarsen.backends.cuda.tiling import radices_of
from hpc_coarsen.backends.natural_order import own_modes
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.case.file import override
from hpc_coarsen.formulas.tree import FUNCTIONS
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.measure.arrays import own_values
from hpc_coarsen.program.graph import POSITION, Sum
from hpc_coarsen.program.stages import Stage
from hpc_coarsen.stepping.blend import Blend

LENGTHS = [n for n in range(1, 400) if radices_of(n) is not None]


def opened(name, shape, walls=(), precision="double"):
    pencils = Pencils(Grid(tuple(shape), (1.0,) * len(shape), walls=walls), MPI.COMM_SELF)
    return closing(choose_backend(name).make(pencils, np.dtype(precision), 1, {}))


def there_and_back(name, values, walls, moved, precision="double"):
    with opened(name, values.shape, walls, precision) as backend:
        (modes,) = backend.zeros(1)
        backend.add_transform(modes, values.__getitem__, moved)
        return own_modes(backend, modes), own_values(backend, Blend([modes]), moved)


def random_shape(random, most_points):
    while True:
        shape = random.choice(LENGTHS, random.integers(1, 4)) // random.choice([1, 1, 8, 30]) + 1
        if shape.prod() <= most_points and all(n in LENGTHS for n in shape):
            return tuple(shape.tolist())


def random_axes(random, shape):
    return tuple(axis for axis in range(len(shape)) if random.random() < 0.5)


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(each, marks=pytest.mark.cuda) for each in range(3, 40))])
def test_the_transforms_of_a_random_shape(seed, device):
    random = np.random.default_rng(seed)
    shape = random_shape(random, 50_000)
    precision, tolerance = ("single", 2e-6) if seed % 4 == 3 else ("double", 1e-14)
    given = random.normal(size=shape), random_axes(random, shape), random_axes(random, shape), precision
    for ours, theirs in zip(there_and_back(device, *given), there_and_back("numpy", *given), strict=True):
        assert np.linalg.norm(ours - theirs) <= tolerance * np.linalg.norm(theirs)


@pytest.mark.cuda
@pytest.mark.parametrize(
    "shape", [(65536, 3), (3, 65536), (2, 30030, 2), (8192, 4), (5, 2048), (1, 1, 1), (1300, 1040)]
)
def test_long_lines_and_many_pieces_have_numpys_fourier_modes(shape, device):
    values = np.random.default_rng(0).normal(size=shape)
    modes, back = there_and_back(device, values, (), ())
    np.testing.assert_allclose(modes, np.fft.rfftn(values, norm="forward").T, rtol=0, atol=1e-16)
    np.testing.assert_allclose(back, values, rtol=0, atol=1e-14)


@pytest.mark.cuda
@pytest.mark.parametrize("seed", range(12))
def test_noise_and_a_varying_mobility_in_a_random_box(seed, device):
    random = np.random.default_rng(seed)
    shape = [max(n, 4) for n in random_shape(random, 5000)]
    boundary = [WALL if random.random() < 0.5 else OPEN for _ in shape]
    changes = {"model.temperature": 0.01} if seed % 2 else NOISY
    assert_agree(override(small(shape, grid__boundary=boundary), changes), steps=6, backend=device)


@pytest.mark.cuda
@pytest.mark.parametrize("place", range(6))
@pytest.mark.parametrize(
    "first", [0, draws.WITH_DERIVATIVES, draws.WITH_FLOW, draws.WITH_ELASTICITY, draws.WITH_PULSES]
)
def test_a_random_equation(first, place, device):
    problem = draws.draw(first + place, dimension=1 + place % 3)
    case = hc.Case(**draws.case(problem, draws.draw_units(first + place, problem)))
    assert_agree(case, steps=25, tolerance=1e-10, backend=device)


@pytest.mark.cuda
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("changes", [{}, DERIVATIVES, FLUID, SOLID, {**FLUID, "model.temperature": 0.01}])
def test_every_kind_of_term_agrees(changes, precision, device):
    case = override(small((16, 12), grid__precision=precision, scheme={"dt": 0.01}), changes)
    assert fields_after(case, 1, device).dtype == np.dtype(precision)
    assert_agree(case, steps=10, tolerance=1e-10 if precision == "double" else 1e-5, backend=device)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_every_function_of_an_expression(precision, device):
    x = ("rounded", ("/", ("+", POSITION[0], 0.5), 9.0))
    trees = [(name, *[x, 0.3, 0.7][:count]) for name, (count, _) in FUNCTIONS.items()]
    trees += [("%", x, 0.3), ("^", x, 0.3), ("^", x, -2.5), ("negative", x), ("<=", x, 0.5), ("log", ("-", x, x))]
    totals = [Sum("total", index) for index in range(len(trees))]
    found = []
    for name in (device, "numpy"):
        with opened(name, (8, 3), precision=precision) as backend:
            scalars = Scalars()
            found.append(scalars.add(totals))
            stages = [Stage({}, {}, {}), Stage({}, dict(zip(totals, trees, strict=True)), {})]
            backend.compile(stages, scalars)[1].run()
            backend.finish(lambda: None)
    np.testing.assert_allclose(*found, rtol=16 * np.finfo(precision).eps)
    assert np.isnan(found[0][-1])


@pytest.mark.long
def test_measurements_inside_a_step_agree(device):
    outputs = {
        "structure": {"every": 3.3},
        "spectrum": {"every": 3.3},
        "autocorrelation": {"every": 3.3, "waiting": [3.3]},
        "domains": {"every": 3.3},
        "quantities": {"steep": "dot(grad(phi), grad(phi))"},
    }
    case = small((24, 18), grid__boundary=[WALL, OPEN], stop__time=10, output={**outputs, "picture": False})
    for backend in (device, "numpy"):
        hc.run(case, backend, backend=backend, quiet=True)
    assert "ageing time" in contents(device)
    assert_same_run(device, "numpy", 1e-12)


@pytest.mark.cuda
@pytest.mark.parametrize(("process_grid", "boundary"), [("2x2", [OPEN, WALL, OPEN]), ("1x4", [OPEN, OPEN, WALL])])
def test_pencils_with_walls_noise_and_flow(process_grid, boundary, device):
    model = {"temperature": 0.01, "mobility": "1 + phi^2", "flow": {"viscosity": "exp(phi)", "force": [0, 0, "phi"]}}
    case = case_file(small((6, 9, 10), model=model, grid__boundary=boundary, stop__steps=5))
    coarsen(case, "-o", "numpy", "--backend", "numpy")
    coarsen(case, "-o", "four", "--backend", device, "--process-grid", process_grid, ranks=4)
    assert_same_run("numpy", "four", 1e-10)


@pytest.mark.cuda
@pytest.mark.emulator
@pytest.mark.parametrize("shared_bytes", [9000, 2000])
def test_a_chip_with_little_room_gives_the_same_result(shared_bytes, monkeypatch):
    """With 9,000 bytes, stages with two arrays are not fused. With 2,000, no line fits on the chip."""
    monkeypatch.setattr(emulator, "CARD", emulator.CARD._replace(shared_bytes=shared_bytes))
    case = small((300, 280), **NOISY, grid__boundary=[WALL, OPEN])
    assert_agree(case, steps=3, backend="cuda-emulator")
