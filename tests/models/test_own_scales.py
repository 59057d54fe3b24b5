"""A model of one's own needs no particular range, units or zero of energy."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import case_file, coarsen, small, solved

import hpc_coarsen as hc

TENSION = 2 * math.sqrt(2) / 3


def double_well(length=1.0, energy=1.0, mobility=1.0, tilt=0.0, lift=0.0):
    return hc.Model(
        mobility=lambda k2: mobility * k2,
        linear=lambda k2: energy * length**2 * k2,
        potential=lambda p: energy * (p * p - 1) ** 2 / 4 + tilt * p + lift,
        force=lambda p: energy * (p**3 - p) + tilt,
        tension=TENSION * energy * length,
        tau_power=3,
    )


def test_flory_huggins_reaches_its_binodal_and_resumes():
    model = hc.Model(
        mobility=lambda k2: k2,
        linear=lambda k2: k2,
        potential=lambda p: p * math.log(p) + (1 - p) * math.log(1 - p) + 3 * p * (1 - p),
        force=lambda p: math.log(p) - math.log(1 - p) + 3 * (1 - 2 * p),
    )
    case = small((48, 4), grid__spacing=0.4, initial={"mean": 0.5, "amplitude": 0.05}, stop__time=10)
    hc.run(case, "run", model=model)
    series = hc.resume("run", {"stop.time": 1e5}, model=model).series
    assert [float(series.minimum[-1]), float(series.maximum[-1])] == pytest.approx([0.070720, 0.929280], abs=1e-3)


def test_si_units_give_the_built_in_models_result_and_scales(capsys):
    time = 1e-18 / (1e-26 * 1e8)
    built_in = hc.run(small(stop__time=50), "built-in")
    assert "derived scales: length 1, time 1, tension 0.9428" in capsys.readouterr().out
    own = hc.run(small(grid__spacing=1e-9, stop__time=50 * time), "own", model=double_well(1e-9, 1e8, 1e-26))
    printed = capsys.readouterr()
    assert "derived scales: length 1e-09, time 1, tension 0.09428" in printed.out and not printed.err
    assert own.field().values == pytest.approx(built_in.field().values, abs=1e-6)
    assert own.info["steps"] == built_in.info["steps"]


def test_a_fast_model_is_recorded_from_its_own_time():
    run = hc.run(small(stop__time=1e-8), "run", model=double_well(mobility=1e9))
    assert run.series.time.values[[1, -1]] == pytest.approx([1e-9, 1e-8]) and len(run.series.time) == 22


@pytest.mark.parametrize(("tilt", "lift"), [(0, -0.25), (0, 3), (0.2, 0)])
def test_the_length_comes_from_the_energy_above_the_phases(tilt, lift):
    case = small((64, 8), initial__expression="tanh((20 - abs(x - 32)) / sqrt(2))")
    with hc.Simulation(case, model=replace(double_well(tilt=tilt, lift=lift), tau_power=None)) as simulation:
        assert simulation.advance_to(10).length == pytest.approx(32, rel=2e-3)


def test_the_energy_is_not_evaluated_far_from_the_field():
    seen = []

    def force(phi):
        seen.append(float(phi))  # so it can be neither traced nor compiled
        return 2 * phi * (1 - phi) * (1 - 2 * phi)

    model = hc.Model(mobility=lambda k2: k2, linear=lambda k2: k2, potential=lambda p: (p * (1 - p)) ** 2, force=force)
    with pytest.raises(hc.InputError, match="can't be compiled"):  # which comes after the checks
        hc.Simulation(small(initial={"mean": 0.5, "amplitude": 0.05}), model=model)
    assert -0.05 < np.min(seen) < 0.01 and 0.99 < np.max(seen) < 1.05


def test_a_dry_run_prints_the_scales():
    case = small(model={"wells": [0.3, 0.7], "height": 5, "kappa": 2, "mobility": 5})
    assert "length 1.581, time 0.625, tension 0.0477" in coarsen(case_file(case), "--dry-run").stdout
    assert not Path("runs").exists()


def diffusing(mobility, precision):
    """A field in SI units, with no gradient energy to set the scale of its chemical potential."""
    model = {"energy": "4e6*(phi/6.5e-8)^2/2", "kappa": 0, "mobility": mobility}
    start = {"expression": "6.5e-8*(0.8 + 0.15*cos(2*pi*x/Lx))"}
    return small((40,), model=model, initial=start, grid__spacing=4.5e-7, grid__precision=precision)


def test_a_tiny_mobility_that_varies_is_not_lost_in_single_precision():
    single, double = (solved(diffusing("2e-32/(1 + (phi/6.5e-8)^2)", each), 1)[0] for each in ("single", "double"))
    assert np.ptp(double) < 6.5e-8 * 0.3 / 3
    assert np.abs(single - double).max() < 0.01 * np.ptp(double)


def test_one_whose_size_can_not_be_foreseen_is_refused():
    with pytest.raises(hc.InputError, match="too small for single precision"):
        hc.Simulation(diffusing("2e-32*(phi/6.5e-8)^4", "single"))
