"""Equations as people first write them, and the scales of those that change in time."""

import numpy as np
import pytest
from helpers import FLORY_HUGGINS, case_file, coarsen, small, solved

import hpc_coarsen as hc


def dry_run(case, **options):
    return coarsen(case_file(case), "--dry-run", **options)


@pytest.mark.long
@pytest.mark.parametrize(("name", "words"), [("T", "for the time, write t"), ("E", "write e")])
def test_a_name_that_was_never_defined_is_refused(name, words):
    case = small(model={"energy": f"(phi^2 - 1)^2/4 + 0.01*{name}*phi*cos(X + PI)"}, stop__steps=1)
    assert words in dry_run(case, status=2).stderr and words in coarsen("case.toml", "-o", "run", status=2).stderr
    assert dry_run(small(model={"energy": f"{name}*(phi^2 - 1)^2/4", "parameters": {name: 1}})).stderr == ""


def test_an_equation_that_is_switched_on_has_the_records_and_the_fit_of_the_plain_one():
    plain = hc.run(small((128, 128), stop__time=3000), "plain")
    ramp = hc.run(small((128, 128), model={"energy": "phi^4/4 - min(t,1)*phi^2/2"}, stop__time=3000), "ramp")
    assert ramp.series.time.values.tolist() == plain.series.time.values.tolist()
    assert ramp.info["model"]["scales"]["length"] == pytest.approx(1, abs=0.1)
    assert ramp.exponent == pytest.approx(plain.exponent, abs=0.07)


def test_only_the_term_that_is_not_finite_is_dropped_at_k_0():
    model = {"name": "swift-hohenberg", "r": -0.25, "linear": "1e-12/k2"}
    field, _ = solved(small([16], model=model, initial={"expression": "1e-3"}), 2)
    assert field.mean() == pytest.approx(1e-3 * np.exp(-0.75 * 2), rel=0.005)


def test_a_dry_run_finds_waves_that_grow_along_a_diagonal():
    rate = (1 - 3 * 0.35**2) ** 2 / 4
    printed = dry_run(small(model={"linear": "1 - 4*kx^2*ky^2/k2^2"}, initial__mean=-0.35)).stdout
    assert f"growing at the rate {rate:.4g}" in printed


def test_a_dry_run_shows_the_double_well_as_a_textbook_does():
    assert "μ_phi = phi^3 - phi - ∇²phi" in dry_run(small()).stdout


@pytest.mark.parametrize(
    ("energy", "same"),
    [("max(a,0)^1.5 + b^2", "where(a > 0, a*sqrt(abs(a) + 1e-300), 0) + b^2"), ("hypot(a,b)^4", "(a^2 + b^2)^2")],
)
def test_powers_run_where_their_base_is_0(energy, same):
    def run(energy):
        model = {"name": "allen-cahn", "energy": energy, "fields": {"a": {}, "b": {}}}
        scheme = {"name": "euler", "dt": 0.01}
        return solved(small([16], model=model, initial={"expression": "max(cos(2*pi*x/Lx), 0)"}, scheme=scheme), 0.5)[0]

    assert run(energy)["a"] == pytest.approx(run(same)["a"], abs=1e-7)


def test_a_start_is_not_refused_for_the_mean_of_a_sample():
    start = {"expression": "where(x<25, 0.995, 0.005)", "mean": 0.2628125}
    case = small((96, 96), model={"energy": FLORY_HUGGINS, "parameters": {"chi": 2.5}}, initial=start)
    assert solved(case, 0)[0].max() == pytest.approx(0.995)


def nested(pattern, depth):
    text = "phi"
    for level in range(depth):
        text = pattern.format(text, level)
    return f"(phi^2 - 1)^2/4 + 0.01*{text}"


@pytest.mark.parametrize(
    ("energy", "status"),
    [
        (nested("tanh({} + 0.1*phi)", 8), 0),
        (nested("tanh({} + 0.1*phi)", 25), 2),
        (nested("min({}, {} + phi/2)", 30), 0),
    ],
    ids=["tanh-8", "tanh-25", "min-30"],
)
def test_deep_nesting_is_understood_or_refused_and_does_not_hang(energy, status):
    result = dry_run(small(model={"energy": energy}), status=status, timeout=60)
    assert "too intricate" in result.stderr if status else "μ_phi" in result.stdout


def test_a_sum_of_300_drops():
    centres = np.random.default_rng(0).uniform(0, 32, (300, 2)).round(3)
    text = " + ".join(f"0.01*(1 - tanh((hypot(x - {a}, y - {b}) - 2)/sqrt(2)))" for a, b in centres) + " - 1"
    x, y = np.meshgrid(*[np.arange(32.0)] * 2, indexing="ij")
    expected = sum(0.01 * (1 - np.tanh((np.hypot(x - a, y - b) - 2) / np.sqrt(2))) for a, b in centres) - 1
    assert solved(small(initial={"expression": text}, grid__refine=False), 0)[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("phi_x", "a derivative is written as dx"),
        ("diff(phi)", "write dx"),
        ("mu_phi", "the chemical potential is written as mu"),
        ("kx*phi", "belong in model.linear"),
        ("q*phi", r"the choices are (?!.*kx)"),
    ],
)
def test_advice_keeps_the_physics(source, advice):
    with pytest.raises(hc.InputError, match=advice):
        small(model={"source": source})
