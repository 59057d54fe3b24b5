"""A run directory in format 1, written on two ranks. It is never regenerated: every later version must read it."""

import shutil

import numpy as np
import pytest
from helpers import ROOT

import hpc_coarsen as hc


def test_it_opens_and_extends():
    shutil.copytree(ROOT / "tests/storage/format-1", "run")
    stored = hc.open_run("run")
    assert (stored.status, stored.snapshots, stored.structure.S.shape[0]) == ("finished", [0, 0.5], 2)
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, (8, 6))
    assert stored.field(0).values == pytest.approx(noise - noise.mean(), abs=1e-15)

    extended = hc.resume("run", {"stop.time": 5})
    fresh = hc.run(hc.read_case("run/case.toml"), "fresh")
    assert extended.info["jobs"] == 2 and extended.snapshots == [0, 0.5, 1, 5]
    assert extended.field().values == pytest.approx(fresh.field().values, abs=1e-9)
