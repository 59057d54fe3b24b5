"""Flow and elasticity, on any number of ranks."""

import pytest
from helpers import FLUID, OPEN, SOLID, WALL, small
from mpi4py import MPI

import hpc_coarsen as hc

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("shape", "shares_memory"), [((10, 11), "1"), ((6, 5, 8), "0")])
@pytest.mark.parametrize(
    ("tables", "quantity"), [(FLUID, "pressure + uy"), (SOLID, "stress_xy")], ids=["flow", "strain"]
)
def test_the_solves_do_not_depend_on_the_ranks(tables, quantity, shape, shares_memory, monkeypatch):
    monkeypatch.setenv("HPC_COARSEN_SHARED_MEMORY", shares_memory)
    if tables is FLUID and len(shape) == 3:
        flow = {"force": [0, "phi/9", 0], "wall_velocity": {"y_high": [0.1, 0, "t"]}}
        tables = {"model.flow": FLUID["model"]["flow"] | flow, "grid.boundary": [OPEN, WALL, OPEN]}
    case = small(shape, **tables, grid__refine=False)
    pencils = (2, 2) if (len(shape), MPI.COMM_WORLD.size) == (3, 4) else None
    with hc.Simulation(case, process_grid=pencils) as shared, hc.Simulation(case, comm=MPI.COMM_SELF) as alone:
        shared.advance_to(0.1).quantity(quantity)  # output inside a step changes nothing
        ours, theirs = shared.advance_to(0.3), alone.advance_to(0.3)
        assert ours.step == theirs.step and ours.energy == pytest.approx(theirs.energy, rel=1e-10)
        assert ours.local_field() == pytest.approx(theirs.local_field()[shared.region], abs=1e-10)
        assert ours.quantity(quantity) == pytest.approx(theirs.quantity(quantity)[shared.region], abs=1e-9)
