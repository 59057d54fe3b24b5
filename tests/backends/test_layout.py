import gc
import math
import tracemalloc

import numpy as np
import pytest
from helpers import small
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.backends.choice import CPU
from hpc_coarsen.backends.cpu import mode_storage
from hpc_coarsen.backends.cpu.exchange.routes import Parcel
from hpc_coarsen.backends.cpu.exchange.tiles import Layout
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import contiguous_stretches
from hpc_coarsen.grid.uniform_noise import uniform_noise
from hpc_coarsen.planning.limits import memory_per_rank
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.ranks.delivery import cut
from hpc_coarsen.ranks.process_grid import choose_lanes, choose_process_grid


@st.composite
def regions(draw):
    shape = tuple(draw(st.lists(st.integers(1, 7), min_size=2, max_size=4)))
    starts = [draw(st.integers(0, n - 1)) for n in shape]
    return shape, tuple(slice(start, draw(st.integers(start + 1, n))) for start, n in zip(starts, shape, strict=True))


@given(regions(), st.integers(1, 400))
def test_runs_are_contiguous_small_and_cover_their_region(shape_and_region, most):
    shape, region = shape_and_region
    whole = np.arange(math.prod(shape)).reshape(shape)
    runs = list(contiguous_stretches(shape, region, most))
    for run in runs:
        part = whole[region][run.local]
        assert part.size <= most and np.array_equal(part, whole[run.whole])
        assert np.array_equal(part.ravel(), run.offset + np.arange(part.size))
    assert np.array_equal(np.concatenate([whole[run.whole].ravel() for run in runs]), whole[region].ravel())


@given(regions(), st.integers(0, 2**63 - 1))
def test_noise_is_numpys_whatever_the_region(shape_and_region, seed):
    shape, region = shape_and_region
    assert uniform_noise(seed, shape, region) == pytest.approx(
        np.random.default_rng(seed).uniform(-1, 1, shape)[region]
    )


@pytest.mark.parametrize(("laplacian", "limit"), [("isotropic", 0.051), ("standard", 0.025), ("spectral", 0.0047)])
def test_the_laplacians_have_the_known_euler_limits(laplacian, limit):
    k2 = Grid((16, 16), (1.0, 1.0), laplacian).largest_k2()
    assert 2 / (k2 * (k2 + 2)) == pytest.approx(limit, rel=0.01)


def test_slabs_serve_few_ranks_and_pencils_many():
    assert choose_process_grid((256, 256, 256), 8) == (8, 1)
    assert min(choose_process_grid((256, 256, 256), 1024)) > 1
    with pytest.raises(hc.InputError, match="these do: 1x4, 2x2, 4x1"):
        choose_process_grid((16, 16, 16), 4, (3, 1))


@pytest.mark.parametrize("per_node", [16, 32, 128])
def test_pencils_keep_their_second_exchange_within_a_node(per_node):
    assert per_node % choose_process_grid((1024, 1024, 1024), 2048, None, per_node)[1] == 0


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 200))
def test_groups_hold_every_line_once_in_the_order_of_the_sweep(majors, minors, groups):
    found = cut(majors, minors, groups)
    assert [(i, j) for group in found for i in group.major for j in group.minor] == list(np.ndindex(majors, minors))
    assert len(found) == len(cut(majors, minors + 1, groups)) >= groups


@given(st.integers(1, 4), st.integers(1, 33), st.integers(1, 33), st.integers(1, 3), st.integers(1, 30), st.data())
def test_a_message_is_one_run_of_bytes_with_the_cells_of_its_group(depth, rows, columns, owners, groups, data):
    by_rows, is_inward, longer = data.draw(st.tuples(st.booleans(), st.booleans(), st.integers(0, owners - 1)))
    counts = [columns + (owner < longer) for owner in range(owners)]
    parcel = Parcel(Layout(2, depth, 1, 1, 1, 1, slice(0), slice(0), by_rows), rows, counts)
    carried = np.full((parcel.size(is_inward), 2), -1)
    for array, group, content in parcel.messages(memory := np.zeros(len(carried), np.uint8), groups, is_inward):
        assert np.shares_memory(content, memory) and content.flags.c_contiguous
        carried[content.ctypes.data - memory.ctypes.data :][: content.size] = array, group
    cuts, seen = parcel.groups(groups, is_inward), set()
    for owner, count in enumerate(counts):
        tile = parcel.tile(0, owner, is_inward)
        for array, s, row, column in np.ndindex(2, depth, rows, count):
            seen.add(place := tile.address + int(np.dot(tile[1:], (array, s, row, column))))
            major, minor = (s, column) if is_inward else (row, s) if by_rows else (s, row)
            group = cuts[carried[place, 1]]
            assert carried[place, 0] == array and major in group.major and minor in group.minor
    assert len(seen) == 2 * depth * rows * sum(counts)


@given(st.lists(st.integers(2, 40), min_size=2, max_size=3), st.sampled_from([1, 2, 8]), st.integers(1, 3000))
def test_the_pieces_of_a_spectrum_come_back_as_they_were_stored(shape, lanes, piece_modes):
    pencils = Pencils(Grid(tuple(shape), (1.0,) * len(shape)), MPI.COMM_SELF)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mode_storage, "choose_lanes", lambda *_: lanes)
        patch.setattr(mode_storage, "FEWEST_IN_PIECE", piece_modes)
        storage = mode_storage.ModeStorage(pencils, np.dtype(float))
        spectrum, modes = np.fft.rfftn(np.random.default_rng(1).normal(size=shape)).T, storage.zeros(1)[0]
        for piece in storage.pieces():
            storage.write(modes, piece, spectrum[piece])
    pencils.close()
    assert np.array_equal(storage.read(modes, pencils.spectral_region), spectrum)
    assert np.sum(modes**2) == pytest.approx(np.sum(np.abs(spectrum) ** 2))  # so the spare lanes hold zeros


def test_thin_shares_take_fewer_lanes():
    assert [choose_lanes(shape, (2,)) for shape in ((16, 16), (4096, 4096), (10**5, 4))] == [8, 8, 4]
    assert choose_lanes((10**6, 1), (1,)) <= 2


@pytest.mark.parametrize("shape", [(1024, 1024), (96, 96, 96)])
@pytest.mark.parametrize("scheme", ["eyre", "bdf2"])
def test_memory_is_as_predicted_and_a_step_allocates_no_arrays(shape, scheme):
    case = small(shape, scheme__name=scheme)
    hc.Simulation(small((8,) * len(shape), scheme__name=scheme)).close()  # compiling is not measured
    tracemalloc.start()
    try:
        with hc.Simulation(case) as simulation:
            simulation.step(2)
            held, peak = tracemalloc.get_traced_memory()
            tracemalloc.reset_peak()
            simulation.step(2)
            assert tracemalloc.get_traced_memory()[1] - held < 50_000
    finally:
        tracemalloc.stop()
    assert peak == pytest.approx(
        memory_per_rank(simulation.case, program_of(simulation.case), CPU, (1,) * (len(shape) - 1)), rel=0.2
    )


def test_a_finished_run_frees_its_arrays_at_once():
    """Otherwise a resume, or the next member of an ensemble, would need twice the memory."""
    outputs = {"quantities": {"square": "phi^2"}, "domains": {"steps": 20}, "autocorrelation": {"waiting": [1e-4]}}
    hc.run(small((8, 8), stop__steps=40, output={**outputs, "picture": False}), "warm", quiet=True)
    gc.disable()
    tracemalloc.start()
    try:
        hc.run(small((1024, 1024), stop__steps=40, output={**outputs, "picture": False}), "run", quiet=True)
        arrays = tracemalloc.take_snapshot().filter_traces([tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)])
        assert sum(each.size for each in arrays.traces) < 4 * 1024**2  # half of one field
    finally:
        tracemalloc.stop()
        gc.enable()
