"""The round trip by itself, against mpi4py-fft and SciPy."""

import itertools
from contextlib import closing, contextmanager

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py_fft import PFFT
from scipy.fft import dctn

from hpc_coarsen.backends.cpu import blocking, mode_storage, round_trip
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.loops import Loop
from hpc_coarsen.backends.cpu.transforms.fft.engine import Plans, engine_for
from hpc_coarsen.formulas.expression import Expression, double
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.program.graph import POSITION, TIME, InTransit, Maximum, Sum
from hpc_coarsen.ranks import delivery, window
from hpc_coarsen.ranks.process_grid import candidates

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def two_to_three(values, x, y, z, t):
    u, v = values
    return (u * v + x, u - t * y, v * v + z), (u * u, x * v), (u, -v)


def three_to_one(values, x, y, z, t):
    u, v, w = values
    return (u * v * w + x * y,), (w,), (u + y,)


@pytest.fixture(
    params=["one node", "messages", "a node each", "nodes of two", "nodes of two, combined", "dealt in turn", "no room"]
)
def transport(request, monkeypatch):
    """How many other ranks each shares memory with."""
    monkeypatch.setattr(blocking, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(blocking, "BATCH_MODES", 300)
    monkeypatch.setattr(delivery, "MESSAGE_BYTES", 50)
    if request.param == "messages":
        monkeypatch.setenv("HPC_COARSEN_SHARED_MEMORY", "0")
    if request.param == "a node each":
        monkeypatch.setattr(window, "_node_of", lambda comm: comm.Split(comm.rank))
    if request.param == "dealt in turn":
        monkeypatch.setattr(window, "_node_of", lambda comm: comm.Split(comm.rank % 2))
        return len(range(WORLD.rank % 2, WORLD.size, 2)) - 1
    if request.param == "nodes of two":
        monkeypatch.setattr(delivery, "COMBINE_BELOW", 0)
    if request.param.startswith("nodes of two"):
        monkeypatch.setattr(window, "_node_of", lambda comm: comm.Split(comm.rank // 2))
        return int(WORLD.rank ^ 1 < WORLD.size)
    if request.param == "no room":
        monkeypatch.setattr(window, "_room", lambda: 1e12 * WORLD.rank)
    return (WORLD.size - 1) * (request.param == "one node")


@pytest.fixture(params=["the processor's lanes", "two lanes"], autouse=True)
def lanes(request, monkeypatch):
    """With two, these small grids have many cells."""
    if request.param == "two lanes":
        monkeypatch.setattr(mode_storage, "choose_lanes", lambda *_: 2)


class Pointwise(Loop):
    """The loop over points that applies one of those functions."""

    def __init__(self, function, counts, trip):
        self._time, self.sums, self.maxima = np.zeros(1), np.zeros(counts[1]), np.zeros(counts[2])
        values = [double(Expression(InTransit("array", i))) for i in range(counts[0])]
        results = function(values, *map(Expression, (*POSITION, TIME)))
        kinds = zip((InTransit, Sum, Maximum), results, strict=True)
        assignments = {kind("array", i): each.tree for kind, group in kinds for i, each in enumerate(group)}
        totals = ((Sum, self.sums), (Maximum, self.maxima))
        memory = {kind("array", i): array[i:] for kind, array in totals for i in range(len(array))}
        super().__init__(trip.points, assignments, {TIME: self._time, **memory})

    def reset(self, time):
        self._time[0], self.sums[:], self.maxima[:] = time, 0, -1e300


@contextmanager
def set_up(grid, process_grid, function=three_to_one, counts=(3, 1, 1), real="f8"):
    kernels = KernelCache(np.dtype(real), WORLD)
    plans = Plans(engine_for(grid.shape))
    with (
        closing(Pencils(grid, WORLD, process_grid)) as pencils,
        closing(round_trip.RoundTrip(mode_storage.ModeStorage(pencils, kernels.real), 3, plans, kernels)) as trip,
    ):
        pointwise = Pointwise(function, counts, trip)
        kernels.load()
        yield trip, pointwise


def first(count):
    return dict.fromkeys(range(count), ())


def there_and_back(trip, pointwise, given, outputs):
    storage, own = trip.storage, trip.pencils.spectral_region
    spectra, results = storage.zeros(len(given)), storage.zeros(outputs)
    for spectrum, values in zip(spectra, given, strict=True):
        storage.write(spectrum, own, values)

    def load(block):
        block.modes[: len(spectra)] = spectra[:, block.lines]

    def store(block):
        results[:, block.lines] = block.modes[:outputs] * trip.normalisation

    pointwise.reset(0.7)
    trip.spectral(before=load, forward={}, inverse=first(len(spectra)))
    trip.real(loops=(pointwise,), inverse=first(len(spectra)), forward=first(outputs))
    trip.spectral(before=store, forward=first(outputs), inverse={})
    return np.array([storage.read(result, own) for result in results])


def worst(difference):
    return WORLD.allreduce(float(np.nan_to_num(np.abs(difference), nan=np.inf).max()), MPI.MAX)


@pytest.mark.parametrize("shape", [(16, 48), (37, 45), (8, 40, 36), (11, 9, 21)])
@pytest.mark.parametrize(("function", "counts"), [(two_to_three, (2, 2, 2)), (three_to_one, (3, 1, 1))])
@pytest.mark.parametrize(("real", "tolerance"), [("f8", 1e-13), ("f4", 2e-5)])
def test_m_arrays_go_and_n_return_as_with_pfft(shape, function, counts, real, tolerance, transport):
    grid = Grid(shape, (0.1, 0.2, 0.3)[: len(shape)])
    fields = np.random.default_rng(5).uniform(-1, 1, (counts[0], *shape))
    x, y, z = (*np.meshgrid(*(np.arange(n) * h for n, h in zip(shape, grid.spacing, strict=True)), indexing="ij"), 0)[
        :3
    ]
    outputs, summands, maximands = function(fields, x, y, z, 0.7)
    for process_grid in candidates(shape, WORLD.size):
        fft = PFFT(WORLD, shape, grid=process_grid)
        with set_up(grid, process_grid, function, counts, real) as (trip, pointwise):

            def spectra(arrays, fft=fft, pencils=trip.pencils):
                return np.array([fft.forward(array[pencils.real_region]).T.copy() for array in arrays])

            assert worst(there_and_back(trip, pointwise, spectra(fields), len(outputs)) - spectra(outputs)) < tolerance
            assert worst((WORLD.allreduce(pointwise.sums) - [np.sum(s) for s in summands]) / grid.points) < tolerance
            assert worst(np.max(WORLD.allgather(pointwise.maxima), 0) - [m.max() for m in maximands]) < tolerance
            if process_grid[0] == WORLD.size:
                assert worst(trip.exchanges[0].neighbours - transport) == 0
        fft.destroy()


@pytest.mark.parametrize("shape", [(16, 48), (37, 45), (8, 20, 18), (11, 9, 21)])
def test_axes_with_walls_take_the_cosine_transform(shape, transport):
    """Every choice of axes keeps the field and its power. With all of them, the modes are SciPy's, but for sign."""
    field, axes = np.random.default_rng(6).uniform(-1, 1, shape), range(len(shape))
    for walls in (chosen for count in axes for chosen in itertools.combinations(axes, count + 1)):
        with set_up(Grid(shape, (1.0,) * len(shape), walls=walls), candidates(shape, WORLD.size)[-2:][0]) as (trip, _):
            modes, errors = trip.storage.zeros(1), []

            def keep(block, modes=modes, trip=trip):
                block.modes[0] *= trip.normalisation
                modes[0, block.lines] = block.modes[0]

            trip.real(before=lambda block: block.write(0, field[block.region]), inverse={}, forward=first(1))
            trip.spectral(before=keep, forward=first(1), inverse=first(1))
            trip.real(
                before=lambda b, e=errors: e.append(np.abs(b.read(0) - field[b.region]).max()),
                inverse=first(1),
                forward={},
            )
            power = WORLD.allreduce(np.sum(trip.storage.by_line(trip.storage.weights)[:, None, None] * modes[0] ** 2))
            assert worst([*errors, power - np.mean(field**2)]) < 1e-13
    expected = np.abs(dctn(field, norm="ortho")).T / np.sqrt(field.size)
    last, *others = trip.pencils.spectral_region
    index = np.arange(last.start, last.stop)
    own = trip.storage.read(modes[0], (last, *others)) * np.where(index, np.sqrt(2), 1).reshape(-1, *[1] * len(others))
    assert worst(np.abs(own.real) - expected[index, *others]) < 1e-13
    assert worst(np.append((np.abs(own.imag) - expected[-index, *others])[index > 0], 0)) < 1e-13
