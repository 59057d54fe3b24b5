import json
from pathlib import Path

import pytest
from helpers import coarsen, record, small, the_message

import hpc_coarsen as hc
from hpc_coarsen.analysis.pages.scaling import write_scaling


def timed(ranks, sweeps, exchange, shape=(16, 16), **facts):
    """A real run's record, with the times of a made-up machine."""
    folder = Path("runs", str(ranks))
    hc.run(small(shape, scheme__dt=0.1, stop__steps=10), folder, quiet=True)
    made_up = {"ranks": ranks, "process_grid": [ranks], "timings": {"sweeps": sweeps, "exchange": exchange}, **facts}
    (folder / "run.json").write_text(json.dumps({**record(folder), **made_up}))


def test_the_table_and_the_plot():
    timed(128, 0.3, 0.2, nodes=4)
    timed(32, 1.8, 0.0)
    timed(16, 9.0, 0.0, status="stopped")
    lines = coarsen("scaling", "runs").stdout.splitlines()
    assert [line.replace("|", "").split() for line in lines if "%" in line] == [
        ["32", "1", "32", "180", "1", "16", "0%", "100%"],
        ["128", "4", "128", "50", "3.6", "17.8", "40%", "90%"],
    ]
    assert "warning: runs/16 is left out: it is stopped, after 10 steps" in lines
    assert "0,ideal,128.0,45.0" in Path("runs/figures/scaling.csv").read_text()


@pytest.mark.parametrize(("changes", "words"), [({"shape": (16, 32)}, "another model, grid"), ({"jobs": 2}, "resumed")])
def test_runs_that_cannot_be_compared_are_refused(changes, words):
    timed(1, 1.0, 0.0)
    timed(2, 1.0, 0.0, **changes)
    with pytest.raises(hc.InputError, match=words):
        write_scaling(Path("runs"))


def test_a_directory_with_no_runs():
    assert "holds no finished runs" in the_message(coarsen("scaling", "nowhere", status=2))
