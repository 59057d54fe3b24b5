import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import assert_same_run, case_file, coarsen, record, small, the_message

import hpc_coarsen as hc
from hpc_coarsen.studies.sweep import read_cases


@pytest.mark.long
def test_a_sweep_is_ordinary_runs_and_one_report():
    case = case_file(small(stop__time=5))
    command = ("sweep", case, "initial.mean", "0.2", "-1e-1", "0", "--set", "stop.time=20")
    assert coarsen(*command, ranks=2).stdout.endswith("runs/case-sweep/report.html\n")
    alone = hc.run(small(stop__time=20, initial__mean=-0.1), "alone")
    assert_same_run("alone", "runs/case-sweep/initial.mean=-1e-1", 1e-11)
    plotted = pd.read_csv("runs/case-sweep/figures/sweep.csv").query("panel == 0")
    assert plotted.x.tolist() == [-0.1, 0, 0.2] and plotted.y[0] == pytest.approx(alone.series.energy.values[-1])

    coarsen(*command[:3], "0.2", "0.3", *command[-2:])
    assert record("runs/case-sweep/initial.mean=0.2")["jobs"] == 1
    Path("runs/case-sweep/report.json").unlink()
    coarsen("report", "runs/case-sweep")
    assert len(json.loads(Path("runs/case-sweep/report.json").read_text())["runs"]) == 4


@pytest.mark.long
def test_grids_of_different_sizes_and_ensembles():
    case = case_file(small(stop__time=2, ensemble__members=2))
    coarsen("sweep", case, "grid.shape", "[64]", "[16,16]", "-o", "grids", ranks=3)
    assert [record(f"grids/grid.shape={shape}")["finished_members"] for shape in ("[64]", "[16,16]")] == [2, 2]


@pytest.mark.long
def test_one_value_that_fails_does_not_hold_up_the_others():
    case = case_file(small(scheme={"name": "euler", "dt": 0.001}, stop__steps=200))
    result = coarsen("sweep", case, "scheme.dt", "0.5", "0.001", "0.002", "-o", "sweep", ranks=2, status=1)
    assert (
        "1 of 3 runs failed: scheme.dt=0.5" in the_message(result)
        and "the run failed" in Path("sweep/report.html").read_text()
    )
    assert [record(f"sweep/scheme.dt={dt}")["status"] for dt in (0.5, 0.001, 0.002)] == [
        "failed",
        "finished",
        "finished",
    ]


@pytest.mark.long
def test_a_stopped_sweep_continues():
    command = ("sweep", case_file(small(stop__time=5)), "initial.seed", "1", "2", "-o", "sweep")
    assert "continues the sweep" in coarsen(*command, "--set", "stop.wall_time=0.001", status=75).stdout
    coarsen(*command)
    assert [record(f"sweep/initial.seed={seed}")["status"] for seed in (1, 2)] == ["finished"] * 2


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("scheme.dt", ["0.1", "-1"], "scheme.dt=-1"),
        ("initial.maen", ["0.1"], "did you mean"),
        ("initial.mean", ["0.1", "0.1"], "share the directory"),
        ("initial.mean=0.1", ["0.2"], "a key and then its values"),
        ("stop.time", ["1", "2"], "by --set as well"),
        ("initial.file", ["nowhere.npy"], "No such file"),
    ],
)
def test_every_value_is_checked_first(key, values, message):
    with pytest.raises(hc.InputError, match=message):
        read_cases(case_file(small()), ["stop.time=3"], key, values)
