"""Pulses and jumps, however brief or local, at default settings. The right values are exact."""

import math
import re

import numpy as np
import pytest
from helpers import small
from scipy.integrate import solve_ivp

import hpc_coarsen as hc
from hpc_coarsen.case.file import override

PULSES = {
    "square": ("0.1*(t > 70.13)*(t < 70.14)", 1e-3),
    "by abs": ("1e6*(abs(t - 70.13) < 1e-9)", 2e-3),
    "by a root": ("0.1*(sqrt((t - 70.13)^2) < 0.01)", 2e-3),
    "triangle": ("max(0, 0.05 - abs(t - 70.13))", 2.5e-3),
    "Gaussian": ("0.1*exp(-((t - 70.13)/0.01)^2)", 1e-3 * math.sqrt(math.pi)),
    "Lorentzian": ("0.1/(1 + ((t - 70.13)/0.01)^2)", 1e-3 * math.pi),
    "by tanh": ("0.1*(tanh((t - 70.13)/0.002) - tanh((t - 70.14)/0.002))", 2e-3),
    "train": ("0.1*(t % 10 > 9.99)", 0.01),
    "by a power": ("0.01*sin(pi*t/100.5)^1000000", 0.01 * 100.5 * math.sqrt(2 / math.pi) / 1000),
    "through a field": ("0.1*exp(-(1 + 0*phi + 1e-9*phi^2)*((t - 70.13)/0.01)^2)", 1e-3 * math.sqrt(math.pi)),
}


def added(source, time, shape=(8,), start=-1, model=(), **others):
    """By how much a source raises the mean of a conserved field, the steps, and the warnings."""
    case = small(
        shape, model={"source": source, **dict(model)}, initial__expression=str(start), stop__time=time, **others
    )
    with hc.Simulation(case) as simulation:
        state = simulation.advance_to(time)
        return state.mean - start, state.step, simulation.warnings


@pytest.mark.parametrize("noise", [{}, {"temperature": 1e-3}], ids=["smooth", "noisy"])
@pytest.mark.parametrize("pulse", PULSES)
def test_a_brief_pulse_adds_its_integral(pulse, noise):
    amount, _, warnings = added(PULSES[pulse][0], 100.5, model=noise)
    assert amount == pytest.approx(PULSES[pulse][1], rel=0.01) and warnings == []


@pytest.mark.parametrize(("start", "precision"), [(-1, "double"), (0, "double"), (0, "single")])
def test_a_gaussian_after_a_long_rest(start, precision):
    source, model = "0.1*exp(-((t - 7013)/0.1)^2)", {"energy": "phi^2"}
    amount, steps, warnings = added(source, 1e4, start=start, model=model, grid__precision=precision)
    assert amount == pytest.approx(0.01 * math.sqrt(math.pi), rel=0.01) and steps < 8000 and warnings == []


@pytest.mark.parametrize("source", ["exp(-t)*sin(10*t)", "(t < pi/5)*sin(10*t)", "where(t > pi/5, 0, sin(10*t))"])
def test_a_wave_that_has_ended_is_no_longer_followed(source):
    amount, steps, _ = added(f"{source}/100", 1e8)
    assert amount == pytest.approx(0.1 / 101 * ("exp" in source), abs=1e-5) and steps < 12_000


@pytest.mark.parametrize(
    "source", ["min(t, 5) >= t", "1 + exp(-t) > 1", "sin(t) >= 1", "t^2 - 2*t + 1 > 0", "exp(-exp(t))"]
)
def test_a_comparison_that_only_touches_does_not_hold_the_run_up(source):
    assert added(f"1e-6*({source})", 1000)[1] < 25_000


@pytest.mark.parametrize("scheme", ["bdf2", "eyre"])
@pytest.mark.parametrize("begins", [0.7, 0.73, 0.7999999])
def test_a_fixed_step_lands_on_a_switch_and_goes_back_to_its_multiples(scheme, begins):
    model = {"source": f"0.1*(t > {begins})*(t <= 1.52)"}
    with hc.Simulation(small([8], model=model, initial__expression="-1", scheme={"name": scheme, "dt": 0.1})) as run:
        assert run.advance_to(3).mean + 1 == pytest.approx(0.1 * (1.52 - begins), rel=1e-9)
        assert (run.state.time, run.state.dt) == pytest.approx((3, 0.1), rel=1e-12) and run.state.step <= 32


def test_a_fixed_step_says_that_it_has_passed_over_a_pulse():
    (warning,) = added(PULSES["Gaussian"][0], 100, scheme__dt=0.5)[2]
    assert warning.startswith("the step is too large: the change of the parameters near t = 6")


def test_a_mobility_that_is_switched_on_for_a_moment():
    model = {"energy": "phi^2/2", "kappa": 0, "mobility": "where(t > 86400 and t < 86430, 1, 1e-6)"}
    with hc.Simulation(small([32], model=model, initial__expression="cos(2*pi*x/32)")) as simulation:
        assert simulation.advance_to(90_000).maximum == pytest.approx(0.3135, rel=1e-3)


def test_the_noisy_step_suits_a_mobility_that_is_switched_on_for_a_moment():
    model = {"energy": "phi^2/2", "kappa": 0, "mobility": "where(t > 864 and t < 865, 30, 1e-6)", "temperature": 1e-5}
    with hc.Simulation(small([32], model=model, initial__expression="cos(2*pi*x/32)", stop__time=900)) as simulation:
        assert simulation.case.scheme.dt < 0.01


@pytest.mark.parametrize("scheme", [{}, {"dt": 0.3}], ids=str)
def test_a_run_resumes_bit_for_bit_before_on_and_after_a_switch(scheme):
    model = {"source": "0.1*(t > 1)*(t < 1.2)*cos(x)", "mobility": "1 + exp(-((t - 1.5)/0.2)^2)"}
    case = small([12], model=model, scheme=scheme, stop__time=2, grid__refine=False)
    whole = hc.run(case, "whole")
    hc.run(override(case, {"stop.time": 0.9}), "parts")
    for time in (1, 1.1, 1.2, 2):
        parts = hc.resume("parts", {"stop.time": time})
    assert np.array_equal(parts.field(), whole.field()) and parts.info["steps"] == whole.info["steps"]


@pytest.mark.long
def test_a_weakly_damped_oscillator_with_faint_noise_ends():
    fields = {"u": {"source": "-0.03*u - v - u^3"}, "v": {"source": "-0.03*v + u"}}
    starts = {"u": {"expression": "0.1"}, "v": {"expression": "0.02*cos(pi*x/Lx)"}}
    model = {"energy": "0", "temperature": 1e-14, "fields": fields}
    case = small([32], model=model, initial=starts, grid__boundary="no-flux", stop__time=100)
    x, k = np.arange(32) + 0.5, np.pi * np.arange(32) / 32
    damping = np.cos(np.outer(x, k)) * k**4 @ np.linalg.inv(np.cos(np.outer(x, k))) + 0.03 * np.eye(32)

    def rates(_, state):
        u, v = state.reshape(2, -1)
        return np.concatenate([-damping @ u - v - u**3, -damping @ v + u])

    start, times = np.concatenate([0.1 + 0 * x, 0.02 * np.cos(np.pi * x / 32)]), [25, 50, 75, 100]
    right = solve_ivp(rates, (0, 100), start, "LSODA", times, rtol=1e-8, atol=1e-12).y.T
    with hc.Simulation(case) as simulation:
        found = [np.concatenate(list(simulation.advance_to(time).local_field().values())) for time in times]
        assert simulation.state.step < 200_000
    assert np.abs(found - right).max() < 0.01 * 0.1


@pytest.mark.parametrize(("dt", "error"), [(0.25, 0), (1, 0.08), (2, 0.31), (4, 0.64)])
def test_a_fixed_step_gives_its_error_within_a_factor_of_two(dt, error):
    """The true errors of a disc that shrinks, against far smaller steps."""
    start = {"expression": "tanh((12 - hypot(x - 18, y - 18))/sqrt(2))"}
    case = small((48, 48), model__name="allen-cahn", grid__spacing=0.75, initial=start, scheme__dt=dt, stop__time=60)
    reported = [
        float(each) / 100 for each in re.findall(r"about (\d+)%", "".join(hc.run(case, "run").info["warnings"]))
    ]
    assert len(reported) == bool(error) and all(error / 2 <= each <= 2 * error for each in reported)
