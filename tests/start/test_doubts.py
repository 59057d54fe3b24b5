"""A starting file that may not be what the user means is refused, unless the user or a stored run says otherwise."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from helpers import coarsen, record, small

import hpc_coarsen as hc
from hpc_coarsen.case.file import override


@pytest.fixture
def first():
    return hc.run(small((16, 16), initial={"expression": "x/100"}, stop__steps=0), "first", quiet=True)


@pytest.mark.parametrize("file", ["first", "first/checkpoints/step-000000000000.h5"])
@pytest.mark.parametrize("tile", [False, True])
def test_a_run_is_not_silently_shrunk(first, file, tile):
    case = small((16, 16), grid__spacing=0.5, initial={"file": file, "tile": tile, "amplitude": 0.0}, stop__steps=0)
    with pytest.raises(hc.InputError, match=r"grid.spacing = \[1.0, 1.0\].*initial.resample"):
        hc.run(case, "run")
    assert not Path("run").exists()
    run = hc.run(override(case, {"stop.despite": ["start"]}), "run")
    assert run.field().values == pytest.approx(first.field().values)
    assert any("stretched" in each for each in run.info["warnings"])


@pytest.mark.parametrize("members", [1, 2])
def test_a_snapshot_that_fails_its_checksum_is_refused_each_time(first, members):
    with h5py.File("first/fields/field-000000.h5", "r+") as file:
        file["phi"][3, 3] = 0.5
    case = small((16, 16), initial={"file": "first", "amplitude": 0.01}, ensemble__members=members)
    for _ in range(2):
        with pytest.raises(hc.InputError, match="fails its checksum"):
            hc.run(case, "run")


def test_a_file_for_viewers_is_not_read_transposed(first):
    coarsen("export", "first")
    for name in ("export", "fields"):
        with pytest.raises(hc.InputError, match="is for a viewer"):
            hc.Simulation(small((16, 16), initial={"file": f"first/{name}.vtkhdf"}))


def test_a_run_that_an_earlier_release_began_goes_on_from_a_file_that_is_now_read_otherwise():
    mask = np.random.default_rng(0).random((16, 16)) > 0.5
    tifffile.imwrite("a.tif", ~mask)  # which gives the field that release 0.3.0 read from the mask itself
    case = small((16, 16), initial={"file": "a.tif"}, stop__steps=20)
    whole = hc.run(case, "whole").field().values
    assert hc.run(override(case, {"stop.wall_time": 1e-6}), "run").status == "stopped"
    tifffile.imwrite("a.tif", mask)
    with pytest.raises(hc.InputError, match="different starting field"):
        hc.run(case, "run")
    Path("run/run.json").write_text(json.dumps({**record("run"), "begun_by": "0.3.0"}))
    assert np.array_equal(hc.run(case, "run").field().values, whole)
