"""An array on a fine grid at the points of a coarse one."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI

from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.sampling import sampled


def on_both(function, coarse, fine, walls, has_slopes):
    grids = [Grid(shape, tuple(1 / n for n in shape), walls=walls) for shape in (fine, coarse)]
    with closing(Pencils(grids[0], MPI.COMM_SELF)) as ours, closing(Pencils(grids[1], MPI.COMM_SELF)) as theirs:
        given, exact = (function(*grid.coordinates(each.own)) for grid, each in zip(grids, (ours, theirs), strict=True))
        return sampled(given, ours, theirs, has_slopes), exact


@pytest.mark.parametrize("seed", range(20))
def test_any_wave_of_the_fine_grid_is_exact(seed):
    """That includes those that the coarse grid can't hold."""
    random = np.random.default_rng(seed)
    coarse = tuple(random.integers(1, 12, 1 + seed % 3).tolist())
    fine = tuple(n + int(random.integers(0, 20)) for n in coarse)
    walls = tuple(axis for axis in range(len(coarse)) if random.random() < 0.5)
    numbers = [random.integers(0, n if axis in walls else (n + 1) // 2) for axis, n in enumerate(fine)]

    def wave(*points):
        factors = [
            np.cos(np.pi * m * x) if axis in walls else np.cos(2 * np.pi * m * x + 1)
            for axis, (m, x) in enumerate(zip(numbers, points, strict=True))
        ]
        return np.prod(np.broadcast_arrays(*factors), axis=0)

    np.testing.assert_allclose(*on_both(wave, coarse, fine, walls, has_slopes=False), atol=1e-13)


def test_a_slope_at_a_wall_is_followed():
    found, exact = on_both(lambda x: np.sin(np.pi * x) + x, (32,), (40,), (0,), has_slopes=True)
    assert np.abs(found - exact).max() < 5e-5
