import json
import threading
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from helpers import case_file, coarsen, record, small

import hpc_coarsen as hc
from hpc_coarsen.storage.files import lock

CASE = small(stop__steps=5)


@pytest.mark.parametrize("name", ["case.toml", "series.csv", "run.json", "fields", "summary.png"])
def test_a_users_file_is_not_overwritten(name):
    Path("run").mkdir()
    Path("run", name).write_text("mine")
    with pytest.raises(hc.InputError, match="would be overwritten"):
        hc.run(CASE, "run")
    assert [(path.name, path.read_text()) for path in Path("run").iterdir()] == [(name, "mine")]


def test_a_users_files_outlive_a_resume_and_deleted_snapshots_are_dropped():
    hc.run(small(stop__steps=5, output__checkpoint={"steps": 1}), "run")
    mine = [Path("run", name) for name in ("notes.txt", "fields/field-best.h5", "checkpoints/kept.h5", ".x.partial")]
    for path in mine:
        path.write_text("mine")
    Path("run/fields/field-000000.h5").unlink()
    hc.resume("run", {"stop.steps": 9})
    assert all(path.read_text() == "mine" for path in mine)
    assert len(list(Path("run/checkpoints").glob("step-*"))) == 2
    assert [grid.get("Name") for grid in ElementTree.parse("run/fields.xdmf").iter("Grid")][1:] == [
        "field-000001",
        "field-000002",
    ]


def test_the_same_case_continues_and_another_is_refused():
    first = hc.run(CASE, "run").info
    assert hc.run(CASE, "run").info == first
    with pytest.raises(hc.InputError, match=r"initial\.seed is 0 there and 1 here"):
        hc.run(small(stop__steps=5, initial__seed=1), "run")
    with pytest.raises(hc.InputError, match="use resume --set"):
        hc.run(small(stop__steps=6), "run")
    with pytest.raises(hc.InputError, match=r"only \[stop\], \[output\] and grid.refine"):
        hc.resume("run", {"scheme.dt": 1})
    assert record("run") == first


def test_a_newer_run_format_is_refused():
    hc.run(CASE, "run")
    Path("run/run.json").write_text(json.dumps({**record("run"), "format_version": 4}))
    with pytest.raises(hc.InputError, match="run format 4"):
        hc.open_run("run")


def test_the_files_have_the_promised_layout():
    coarsen(case_file(small((6, 8, 10), grid__spacing=[1, 0.5, 0.25], stop__steps=3)), "-o", "run", ranks=2)
    assert Path("run/series.csv").read_text().startswith("step,time,tau,dt,energy,mean,")
    with h5py.File("run/structure.h5") as file:
        assert file["S"].shape == (len(file["time"]), len(file["k"])) == (len(file["tau"]), len(file["modes"]))
    with h5py.File("run/fields/field-000000.h5") as file:
        noise = np.random.default_rng(0).uniform(-0.1, 0.1, (6, 8, 10))
        assert file["phi"][()] == pytest.approx(noise - noise.mean(), abs=1e-15)
        assert (file.attrs["step"], file.attrs["time"]) == (0, 0)
    texts = [item.text for item in ElementTree.parse("run/fields.xdmf").iter("DataItem")]
    assert texts[:3] == ["0 0 0", "0.25 0.5 1.0", "fields.vtkhdf:/field-000000/phi"]
    timings = record("run")["timings"]
    assert min(timings.values()) > 0 and sum(timings.values()) == pytest.approx(2 * timings["total"], abs=1e-3)


def test_a_claim_from_another_node_holds_while_it_changes(monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 1.0)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.1)
    path, done = Path("lock"), threading.Event()
    path.write_text("elsewhere 12 0")

    def beat():
        for count in range(1, 1000):
            with path.open("r+") as file:
                file.write(f"elsewhere 12 {count}")
            if done.wait(0.02):
                return

    heart = threading.Thread(target=beat)
    heart.start()
    try:
        with pytest.raises(hc.InputError, match="process 12 on elsewhere"):
            lock.Lock(path)
    finally:
        done.set()
        heart.join()
    held = lock.Lock(path)
    assert lock.is_held(path)
    held.release()
    assert not lock.is_held(path)
