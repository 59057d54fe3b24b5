"""Two-time correlations, frames and the distributed field, against the snapshots of the same run."""

import numpy as np
import pytest
from helpers import EVERYTHING, WALL, assert_same_run, small
from mpi4py import MPI
from mpi4py_fft import DistArray
from skimage.measure import block_reduce

import hpc_coarsen as hc
from hpc_coarsen.storage.formats.frames import read_frame

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
OUTPUT = {
    "fields": {"every": 1},
    "autocorrelation": {"waiting": [0, 2], "every": 1},
    "frames": {"every": 1, "size": 16},
    "domains": {"every": 1},
    "picture": False,
}
CASES = {
    "2D": {"shape": (37, 50), "model": {"wells": [0.2, 0.8], "height": 10}},
    "3D": {"shape": (20, 9, 17), "grid.boundary": ["periodic", WALL, WALL], "initial.mean": 0.2},
    "two fields": {"shape": (20, 18), **EVERYTHING},
}


@pytest.mark.parametrize("name", CASES)
def test_correlations_and_frames_are_those_of_the_snapshots(name, shared):
    run = hc.run(small(output=OUTPUT, stop__time=4, **CASES[name]), shared / "run", quiet=True)
    for field in run.fields:
        values = [run.field(index, name=field).values for index in range(5)]
        for waiting in (0, 2):
            exact = [np.cov(each.ravel(), values[waiting].ravel(), bias=True)[0, 1] for each in values[waiting:]]
            found = run.autocorrelation[run.reader.column_name("C", field)].sel(waiting=waiting).dropna("time")
            assert found.time.values.tolist() == list(range(waiting, 5))
            assert found.values == pytest.approx(exact, rel=1e-9)

        frame, last = read_frame(run.path / "frames/frame-000004.h5"), values[-1]
        planes = {"xy": last}
        if last.ndim == 3:
            planes = {"xy": last[:, :, 8], "xz": last[:, 4], "yz": last[10], "volume": last}
        assert frame.attributes["time"] == 4 and frame.pictures.keys() == planes.keys()
        for view, points in planes.items():
            means = block_reduce(points, -(-max(last.shape) // 16), np.nanmean, cval=np.nan)
            assert frame.pictures[view][field] == pytest.approx(means, abs=0.51 * np.ptp(means) / 255)


def test_they_carry_across_restarts_on_other_ranks(shared):
    def case(time):
        return small((21, 24), output=OUTPUT, output__series__every=1, output__structure=False, stop__time=time)

    hc.run(case(5), shared / "whole", quiet=True)
    hc.run(case(2), shared / "parts", quiet=True)  # it ends on a waiting time
    if WORLD.rank == 0:
        hc.resume(shared / "parts", {"stop.time": 3}, comm=MPI.COMM_SELF, quiet=True)
    WORLD.Barrier()
    hc.resume(shared / "parts", {"stop.time": 5}, quiet=True)
    assert_same_run(shared / "whole", shared / "parts", 1e-11)


@pytest.mark.parametrize("shape", [(13, 10), (9, 8, 7)])
def test_a_state_gives_a_distributed_array(shape):
    field = np.random.default_rng(0).uniform(-1, 1, shape)
    with hc.Simulation(small(shape), start=field) as simulation:
        array = simulation.state.field()
    assert isinstance(array, DistArray) and array.global_shape == shape
    assert np.asarray(array) == pytest.approx(field[array.local_slice()], abs=1e-14)
    turned = array.redistribute(0)
    assert turned.shape[0] == shape[0] and np.asarray(turned) == pytest.approx(field[turned.local_slice()], abs=1e-14)
