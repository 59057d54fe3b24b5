import math
import tracemalloc

import numpy as np
import pytest
from helpers import small
from hypothesis import given
from hypothesis import strategies as st

import hpc_coarsen as hc
from hpc_coarsen.case.estimates.limits import memory_per_rank
from hpc_coarsen.case.program import program_of
from hpc_coarsen.ranks.delivery import cut
from hpc_coarsen.ranks.process_grid import choose_process_grid
from hpc_coarsen.spectral.grid import Grid, contiguous_runs
from hpc_coarsen.spectral.uniform_noise import uniform_noise


@st.composite
def regions(draw):
    shape = tuple(draw(st.lists(st.integers(1, 7), min_size=2, max_size=4)))
    starts = [draw(st.integers(0, n - 1)) for n in shape]
    return shape, tuple(slice(start, draw(st.integers(start + 1, n))) for start, n in zip(starts, shape, strict=True))


@given(regions(), st.integers(1, 400))
def test_runs_are_contiguous_small_and_cover_their_region(shape_and_region, most):
    shape, region = shape_and_region
    whole = np.arange(math.prod(shape)).reshape(shape)
    runs = list(contiguous_runs(shape, region, most))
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
        memory_per_rank(simulation.case, program_of(simulation.case), (1,) * (len(shape) - 1)), rel=0.2
    )
