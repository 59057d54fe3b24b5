"""Walls and several fields, on any number of ranks."""

import numpy as np
import pytest
from helpers import DERIVATIVES, EVERYTHING, OPEN, WALL, small, with_mirror_images
from mpi4py import MPI

import hpc_coarsen as hc

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((13,), [WALL]),
        ((9, 11), [WALL, OPEN]),
        ((9, 11), [OPEN, WALL]),
        ((10, 8), [WALL, WALL]),
        ((5, 7, 9), [OPEN, WALL, OPEN]),
        ((6, 5, 8), [WALL, OPEN, WALL]),
    ],
)
@pytest.mark.parametrize("scheme", [{}, {"name": "eyre", "dt": 0.5}])
def test_walls_give_the_mirrored_periodic_run(shape, boundary, scheme):
    start = np.random.default_rng(1).uniform(-0.5, 0.5, shape)
    mirrored = with_mirror_images(start, boundary)
    held = {"scheme": scheme, "grid.refine": False}
    comm = MPI.COMM_WORLD if len(shape) > 1 else MPI.COMM_SELF
    with (
        hc.Simulation(small(shape, **held, grid__boundary=boundary), start=start, comm=comm) as walled,
        hc.Simulation(small(mirrored.shape, **held), start=mirrored, comm=MPI.COMM_SELF) as periodic,
    ):
        ours, theirs = walled.advance_to(5), periodic.advance_to(5)
        assert ours.step == theirs.step and ours.energy == pytest.approx(theirs.energy, rel=1e-12)
        assert ours.local_field() == pytest.approx(theirs.local_field()[walled.region], abs=1e-12)


@pytest.mark.parametrize("shape", [(9, 11), (6, 5, 8)])
def test_several_fields_do_not_depend_on_the_ranks(shape):
    case = small(shape, **{**EVERYTHING, "grid.boundary": [WALL, OPEN, WALL][: len(shape)]})
    with hc.Simulation(case) as shared, hc.Simulation(case, comm=MPI.COMM_SELF) as alone:
        ours, theirs = shared.advance_to(3), alone.advance_to(3)
        for name in ours.fields:
            assert ours.local_field(name) == pytest.approx(theirs.local_field(name)[shared.region], abs=1e-11)
            assert pytest.approx(theirs.structure_factor(name).S) == ours.structure_factor(name).S


@pytest.mark.parametrize("shares_memory", "10")
@pytest.mark.parametrize("shape", [(10, 11), (6, 5, 8)])
def test_derivatives_and_means_do_not_depend_on_the_ranks(shape, shares_memory, monkeypatch):
    monkeypatch.setenv("HPC_COARSEN_SHARED_MEMORY", shares_memory)
    case = small(shape, **{**DERIVATIVES, "grid.boundary": [WALL, OPEN, WALL][: len(shape)], "grid.refine": False})
    pencils = (2, 2) if (len(shape), MPI.COMM_WORLD.size) == (3, 4) else None
    with hc.Simulation(case, process_grid=pencils) as shared, hc.Simulation(case, comm=MPI.COMM_SELF) as alone:
        shared.advance_to(0.1).structure_factor()  # output inside a step changes nothing
        ours, theirs = shared.advance_to(0.3), alone.advance_to(0.3)
        assert ours.step == theirs.step and ours.energy == pytest.approx(theirs.energy, rel=1e-10)
        for name in ours.fields:
            assert ours.local_field(name) == pytest.approx(theirs.local_field(name)[shared.region], abs=1e-10)
