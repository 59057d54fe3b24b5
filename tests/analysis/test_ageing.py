import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, coarsen, small

import hpc_coarsen as hc
from hpc_coarsen.analysis.fits.ageing import Decay, _chance_error, _exponent
from hpc_coarsen.analysis.fits.statistics import slope


def test_a_decaying_wave_has_its_exact_correlation():
    k, output = 2 * np.pi / 4, {"waiting": [0.2], "every": 0.1}
    initial = {"expression": f"1e-4 * cos({k} * x)"}
    case = small((16, 8), initial=initial, scheme={"dt": 1e-3}, output__autocorrelation=output, stop__time=0.6)
    table = hc.run(case, "run").autocorrelation.sel(waiting=0.2)
    assert table.C.values == pytest.approx(0.5e-8 * np.exp(k**2 * (1 - k**2) * (table.time.values + 0.2)), rel=1e-3)
    assert Path("run/autocorrelation.csv").read_text().startswith("time,waiting,C\n")


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_fit_finds_the_exponent_of_ohta_jasnow_and_kawasaki(dimension):
    """Their λ is d/2."""
    t = np.geomspace(4, 100, 15)
    C = 2 / np.pi * np.arcsin((4 * t / (1 + t) ** 2) ** (dimension / 4))
    assert _exponent([Decay(1, t, C, 0 * t, np.sqrt(t))]) == pytest.approx(dimension / 2, rel=0.02)
    assert -slope(np.sqrt(t), C) < 0.96 * dimension / 2


def test_the_error_from_chance_is_the_scatter_that_such_noise_gives():
    t = np.geomspace(4, 60, 12)
    decay, log_length = Decay(1, t, t**-0.625, 0 * t, np.sqrt(t)), np.log(t) / 2
    shared = np.cosh(log_length[:, None] - log_length) ** -1.25
    noises = np.random.default_rng(0).multivariate_normal(0 * t, 0.003**2 * shared, 2000)
    scatter = np.std([_exponent([decay._replace(C=decay.C + each)]) for each in noises])
    assert _chance_error([decay], {1: 0.003}, {1: 1}, 1.25) == pytest.approx(scatter, rel=0.05)


@pytest.mark.long
def test_an_ensemble_averages_and_the_report_fits():
    output = {"autocorrelation": {"waiting": [5, 10]}, "structure": False, "fields": False, "picture": False}
    case = small(
        (384, 384), model__name="allen-cahn", output=output, scheme={"dt": 0.25}, stop__time=300, ensemble__members=3
    )
    run = hc.run(case, "run")
    each = np.array([member.autocorrelation.C.values for member in run.members])
    assert run.autocorrelation.C.values == pytest.approx(each.mean(axis=0), nan_ok=True)
    assert run.autocorrelation.C_error.values == pytest.approx(each.std(axis=0, ddof=1) / np.sqrt(3), nan_ok=True)
    assert "ageing exponent 1." in coarsen("report", "run").stdout and Path("run/figures/ageing.pdf").exists()
    stored = json.loads(Path("run/report.json").read_text())
    assert abs(stored["ageing_exponent"] - 1.25) < 2 * stored["ageing_exponent_error"] < 0.6


def test_waiting_times_may_be_added_only_ahead_and_a_lost_one_does_not_end_the_run(capsys):
    hc.run(small(output__autocorrelation={"waiting": [1], "every": 1}, stop__time=2), "run")
    with pytest.raises(hc.InputError, match="waiting"):
        hc.resume("run", {"stop.time": 4, "output.autocorrelation.waiting": [1, 1.5]})
    shutil.rmtree("run/waiting")
    run = hc.resume("run", {"stop.time": 4, "output.autocorrelation.waiting": [1, 3]})
    assert "without the waiting time 1" in capsys.readouterr().err
    assert list(zip(run.reader.autocorrelation["time"], run.reader.autocorrelation["waiting"], strict=True)) == [
        (1, 1),
        (2, 1),
        (3, 3),
        (4, 3),
    ]


@pytest.mark.slow
def test_the_shipped_case_has_the_exponent_of_fisher_and_huse():
    coarsen(ROOT / "examples/ageing.toml", "-o", "run", ranks=2, timeout=1500)
    run = hc.open_run("run")
    print(f"λ = {run.ageing_exponent} ± {run.ageing_exponent_error}")
    assert run.ageing_exponent == pytest.approx(1.25, abs=0.1) and run.ageing_exponent_error < 0.1
