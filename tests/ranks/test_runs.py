import os
import signal
from mmap import PAGESIZE
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import assert_same_run, small
from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.storage.files import arrays, hints
from hpc_coarsen.storage.files.hdf5 import read_hdf5

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
OUTPUT = {"series": {"every": 0.7}, "structure": {"every": 2}, "fields": {"every": 4}, "picture": False}


def alone(action):
    if WORLD.rank == 0:
        action(comm=MPI.COMM_SELF, quiet=True)
    WORLD.Barrier()


@pytest.mark.parametrize("shape", [(17, 19), (9, 10, 11)])
def test_checkpoints_move_between_rank_counts_in_small_pieces(shape, shared, monkeypatch):
    monkeypatch.setattr(arrays, "PIECE_BYTES", 100)
    process_grid = (2, 2) if (WORLD.size, len(shape)) == (4, 3) else None
    case = small(shape, output=OUTPUT, output__series__every=2, stop__time=4)
    alone(
        lambda **options: hc.run(small(shape, output=case.output.given(), stop__time=12), shared / "whole", **options)
    )
    alone(lambda **options: hc.run(case, shared / "parts", **options))
    hc.resume(shared / "parts", {"stop.time": 8}, process_grid=process_grid, quiet=True)
    alone(lambda **options: hc.resume(shared / "parts", {"stop.time": 12}, **options))
    assert_same_run(shared / "whole", shared / "parts", 1e-11)


@pytest.mark.parametrize("scheme", [{}, {"name": "eyre"}, {"dt": 0.05}])
def test_a_signal_to_one_rank_stops_all_and_the_bits_are_the_same(scheme, shared):
    def interrupt(state):
        if WORLD.rank == WORLD.size - 1 and state.step == 10:
            os.kill(os.getpid(), signal.SIGUSR1)
        return 0

    case = small((20, 18), scheme=scheme, output=OUTPUT, stop__time=5)
    hc.run(case, shared / "whole", quiet=True)
    stopped = hc.run(case, shared / "parts", measurements=[hc.Measurement("m", interrupt, steps=1)], quiet=True)
    assert (stopped.status, stopped.info["steps"], stopped.info["reason"]) == ("stopped", 11, "SIGUSR1 was received")
    WORLD.Barrier()
    assert hc.run(case, shared / "parts", quiet=True).status == "finished"
    assert_same_run(shared / "whole", shared / "parts")


def test_an_ensemble_is_the_same_on_any_ranks_and_can_grow(shared):
    alone(lambda **o: hc.run(small((16, 16), output=OUTPUT, stop__time=4, ensemble__members=5), shared / "one", **o))
    hc.run(small((16, 16), output=OUTPUT, stop__time=4, ensemble__members=2), shared / "many", quiet=True)
    run = hc.resume(shared / "many", {"ensemble.members": 5}, quiet=True)
    for part in ("", *(f"members/{i:03d}" for i in range(5))):
        assert_same_run(shared / "one" / part, shared / "many" / part, 1e-11)
    energies = [float(member.series.energy[-1]) for member in run.members]
    assert len(set(energies)) == 5
    assert float(run.series.energy[-1]) == pytest.approx(np.mean(energies), rel=1e-14)
    assert float(run.series.energy_error[-1]) == pytest.approx(np.std(energies, ddof=1) / np.sqrt(5), rel=1e-9)


def test_a_signal_to_one_group_stops_the_whole_ensemble(shared):
    def interrupt(state):
        if WORLD.rank == WORLD.size - 1:
            os.kill(os.getpid(), signal.SIGTERM)
        return 0

    case = small((16, 16), scheme={"dt": 0.01}, stop__time=1e6, ensemble__members=12)
    run = hc.run(case, shared / "run", measurements=[hc.Measurement("m", interrupt, at=[])], quiet=True)
    assert (run.status, run.info["reason"]) == ("stopped", "SIGTERM was received")


def test_a_step_makes_one_reduction_with_the_vote_on_it(shared):
    class Counting(MPI.Intracomm):
        calls = 0

        def __getattribute__(self, name):
            Counting.calls += name.lower().lstrip("i") in ("allreduce", "bcast", "allgather", "barrier", "reduce")
            return super().__getattribute__(name)

    counts, off = [], dict.fromkeys(("series", "structure", "fields", "picture"), False)
    for steps in (10, 40):
        Counting.calls = 0
        case = small(scheme={"dt": 0.01}, stop__steps=steps, output=off)
        hc.run(case, shared / str(steps), comm=Counting(WORLD), quiet=True)
        counts.append(Counting.calls)
    assert counts[1] - counts[0] == (30 if WORLD.size > 1 else 0)


@pytest.mark.parametrize("shape", [(70, 90), (12, 20, 34)])
def test_without_parallel_hdf5_every_page_of_a_file_has_one_writer(shape, shared, monkeypatch):
    """Which is what makes it safe on NFS."""
    touched, pwrite = set(), os.pwrite

    def noting(descriptor, content, offset):
        name = Path(f"/proc/self/fd/{descriptor}").readlink().name
        touched.update((name, page) for page in range(offset // PAGESIZE, -(-(offset + len(content)) // PAGESIZE)))
        return pwrite(descriptor, content, offset)

    case, process_grid = small(shape, stop__steps=2), (1, WORLD.size) if len(shape) == 3 else None
    alone(lambda **options: hc.run(case, shared / "one", **options))
    monkeypatch.setattr(arrays, "reserve", lambda *arguments: False)
    monkeypatch.setattr(os, "pwrite", noting)
    hc.run(case, shared / "many", process_grid=process_grid, quiet=True)
    everyone = [page for pages in WORLD.allgather(touched) for page in pages]
    assert len(everyone) == len(set(everyone)) > 40
    assert_same_run(shared / "one", shared / "many", 1e-12)


def test_hints_reach_mpi_io(shared, monkeypatch):
    """Where the file is made, which settles its striping, and where parallel HDF5 opens it."""
    monkeypatch.setenv("HPC_COARSEN_IO_HINTS", " striping_factor=4  cb_config_list=*:1 ")
    seen, as_info = [], hints.as_info
    monkeypatch.setattr(hints, "as_info", lambda given: seen.append(dict(given)) or as_info(given))
    expected = {"striping_factor": "4", "cb_config_list": "*:1"}
    with arrays.write_array(shared / "a.h5", WORLD, arrays.ArrayFile(["a"], (WORLD.size,), np.dtype(float))) as write:
        write((slice(WORLD.rank, WORLD.rank + 1),), np.array([WORLD.rank]))
        assert write.uses_parallel_hdf5 == (WORLD.size > 1 and h5py.get_config().mpi)
        if write.uses_parallel_hdf5:
            _, info = write._datasets[0].file.id.get_access_plist().get_fapl_mpio()
            assert expected.items() <= dict(info.items()).items()
    assert seen == [expected] * (WORLD.rank == 0)
    with read_hdf5(shared / "a.h5") as file:
        assert file["a"][()].tolist() == list(range(WORLD.size))


@pytest.mark.parametrize("text", ["striping_factor", "=4", "a=", "a=1,b=2", "a=" + "1" * 2000, "ä=1"], ids=range(6))
def test_bad_hints_are_refused_before_any_work(text, shared, monkeypatch):
    monkeypatch.setenv("HPC_COARSEN_IO_HINTS", text)
    with pytest.raises(hc.InputError, match="HPC_COARSEN_IO_HINTS should be pairs"):
        hc.run(small(), shared / "run", quiet=True)
    assert not (shared / "run").exists()
