import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference
from helpers import ROOT, assert_same_run, case_file, coarsen, small, the_message

import hpc_coarsen as hc

EXAMPLES = ROOT / "examples"
DIFFUSION = hc.Model(mobility=lambda k2: 1.0, linear=lambda k2: k2, potential=lambda p: 0.0, force=lambda p: 0.0)
DECAY = 1.0


def test_the_cell_dynamical_system_is_its_map():
    def averaged(f):
        nearest = sum(np.roll(f, s, axis) for s in (1, -1) for axis in (0, 1))
        return nearest / 5 + sum(np.roll(f, (a, b), (0, 1)) for a in (1, -1) for b in (1, -1)) / 20

    phi = reference.noise((24, 20))
    for _ in range(300):
        change = 1.3 * np.tanh(phi) - phi + 0.5 * (averaged(phi) - phi)
        phi = phi + change - averaged(change)
    with hc.Simulation(hc.read_case(EXAMPLES / "cell-dynamics.toml", {"grid.shape": [24, 20]})) as simulation:
        assert simulation.step(300).local_field() == pytest.approx(phi, abs=1e-10)
    assert phi.max() > 0.8


def test_ohta_kawasaki_has_its_growth_rate_and_stays_short():
    k = 2 * np.pi * 3 / 32
    case = hc.read_case(EXAMPLES / "ohta-kawasaki.toml", {"grid.shape": [32, 4], "scheme.tolerance": 1e-5})
    with hc.Simulation(case, start=lambda x, y: 1e-7 * np.cos(k * x)) as simulation:
        assert math.log(simulation.advance_to(1).maximum / 1e-7) == pytest.approx(k**2 * (1 - k**2) - 0.02, rel=1e-3)
    assert sum(len(path.read_text().splitlines()) for path in EXAMPLES.glob("ohta?kawasaki.*")) < 30


@pytest.mark.long
def test_a_model_file_resumes_only_when_named_and_unchanged():
    source = Path(shutil.copy(EXAMPLES / "ohta_kawasaki.py", "mine.py"))
    model = {"file": "mine.py", "name": "ohta_kawasaki"}
    hc.run(small(model=model, stop__time=100), "whole", quiet=True)
    coarsen(case_file(small(model=model, stop__time=10)), "-o", "parts", ranks=2)

    text = source.read_text()
    source.write_text(text + "open('was-run', 'w').close()\n")
    assert "--set model.file=" in the_message(coarsen("resume", "parts", status=2))
    coarsen("report", "parts")
    assert hc.open_run("parts").field().shape == (32, 32)
    hc.Simulation(small(initial__file=str(max(Path("parts/checkpoints").iterdir())))).close()
    assert not Path("was-run").exists()

    source.write_text(text.replace("alpha / k2", "2 * alpha / k2"))
    with pytest.raises(hc.InputError, match="equation is not the one"):
        hc.resume("parts", {"model.file": "mine.py", "stop.time": 100})
    source.write_text(text + "# a comment changes nothing\n")
    coarsen("resume", "parts", "--set", "model.file=mine.py", "--set", "stop.time=100", ranks=3)
    assert_same_run("whole", "parts", 1e-10)


def decay_force(phi):
    return DECAY * phi


def test_a_changed_constant_in_a_helper_is_not_served_from_the_cache(monkeypatch):
    model = replace(DIFFUSION, potential=lambda p: p * decay_force(p) / 2, force=lambda p: decay_force(p))
    for decay in (1.0, 2.0):
        monkeypatch.setitem(globals(), "DECAY", decay)
        with hc.Simulation(
            small(scheme={"name": "euler", "dt": 0.01}), model=model, start=lambda x, y: 1
        ) as simulation:
            assert simulation.step().mean == pytest.approx(1 - 0.01 * decay)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"force": lambda p: p}, "not the derivative"),
        ({"linear": lambda k2: k2 - 1}, "linear is negative"),
        ({"linear": lambda k2: 1 / k2}, "fails at 0: ZeroDivisionError"),
        ({"force": lambda p: 0.0 * len(Path(str(float(p))).parts)}, "can't be compiled"),
    ],
)
def test_a_wrong_model_is_refused(changes, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Simulation(small(), model=replace(DIFFUSION, **changes))


@pytest.mark.parametrize(
    ("source", "parameters", "message"),
    [
        ("def other(): pass", {}, "which has: other"),
        ("def mine(): return 3", {}, "must return a hpc_coarsen.Model"),
        ("\nimport nothing_of_the_kind", {}, "line 2: ModuleNotFoundError"),
        ("def mine(alpha=1): pass", {"alpa": 2}, "did you mean alpha"),
    ],
)
def test_a_wrong_model_file_is_refused(source, parameters, message):
    Path("mine.py").write_text(source)
    with pytest.raises(hc.InputError, match=message):
        hc.Simulation(small(model={"file": "mine.py", "name": "mine", "parameters": parameters}))
