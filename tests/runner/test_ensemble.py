import gc
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_run, small
from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.backends.choice import CPU
from hpc_coarsen.planning.limits import ranks_per_member
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.storage.formats.means import average


def test_a_member_is_the_run_with_its_seed():
    hc.run(small(initial__seed=5, stop__time=2, ensemble__members=3), "ensemble")
    hc.run(small(initial__seed=7, stop__time=2), "single")
    assert_same_run("ensemble/members/002", "single")
    with pytest.raises(hc.InputError, match="holds 3 members, and can't have 2"):
        hc.resume("ensemble", {"ensemble.members": 2})
    assert hc.resume("ensemble", {"stop.time": 10}).structure.members.values.tolist() == [3] * 13


@pytest.mark.parametrize(("members", "ranks", "size"), [(8, 4, 1), (2, 16, 8), (3, 4, 4), (5, 10, 2)])
def test_groups_keep_the_ranks_busy(members, ranks, size):
    case = small((1024, 1024))
    assert ranks_per_member(case, program_of(case), CPU, members, ranks, ranks, None) == size


def test_members_on_the_analytic_clock_share_their_marks():
    case = small(model__name="allen-cahn", scheme__name="eyre", stop__tau=10, ensemble__members=3)
    series = hc.run(case, "run").series
    assert set(series.members.values) == {3} and float(series.tau[-1]) == 10
    assert series.step[0] == 0 and (np.diff(series.tau) > 0).all()
    assert not any(np.isnan(column).any() for column in series.values())


def test_a_running_ensemble_averages_those_that_have_got_there():
    def table(*energies):
        return {"step": np.arange(len(energies)), "time": np.arange(len(energies)) * 1.0, "energy": np.array(energies)}

    means = average([table(9.0, 4.0, 1.0), table(9.0, 6.0, 3.0), table(9.0, 8.0)], "time")
    assert (means["energy"].tolist(), means["members"].tolist()) == ([9, 6, 2], [3, 3, 2])
    assert means["energy_error"] == pytest.approx([0, 2 / np.sqrt(3), 1])


@pytest.mark.long
@pytest.mark.parametrize("members", [60, pytest.param(1000, marks=pytest.mark.slow)])
def test_many_members_leak_nothing(members):
    def usage(state):
        gc.collect()
        probes = [MPI.COMM_WORLD.Dup() for _ in range(100)]  # all the freed handles, in whatever order they return
        handle = max(probe.py2f() % 2**16 for probe in probes)
        for probe in probes:
            probe.Free()
        return {
            "memory": tracemalloc.get_traced_memory()[0],
            "handle": handle,
            "files": len(list(Path("/dev/fd").iterdir())),
        }

    off = dict.fromkeys(("structure", "fields", "checkpoint", "picture"), False)
    case = small((8, 8), stop__steps=0, output=off, ensemble__members=members)
    tracemalloc.start()
    try:
        run = hc.run(case, "run", measurements=[hc.Measurement("usage", usage, at=[])], quiet=True)
    finally:
        tracemalloc.stop()
    early, late = (run.members[i].measurement("usage").isel(time=0) for i in (20, -1))
    assert (late.handle, late.files) == (early.handle, early.files)
    assert late.memory - early.memory < 2e6  # a member holds over 0.5 MB
    assert len(list(Path("run/members").iterdir())) == members
