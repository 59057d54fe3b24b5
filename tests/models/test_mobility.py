"""A mobility that varies, against linear theory, exact solutions and Mullins' rate."""

import numpy as np
import pytest
from helpers import FLORY_HUGGINS, ROOT, coarsen, small, solved

import hpc_coarsen as hc
from benchmarks import mullins
from hpc_coarsen.case.file import override

BLEND = {"energy": FLORY_HUGGINS, "parameters": {"chi": 2.5}, "mobility": "phi*(1-phi)"}
K = np.pi / 4


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
@pytest.mark.parametrize("mode", [2, 4, 7])
def test_small_waves_grow_at_the_rate_of_linear_theory(boundary, mode):
    k, mean = 2 * np.pi * mode / 40, 0.4
    start = {"expression": f"{mean} + 1e-6*cos({k}*x)"}
    case = small((40, 4), model=BLEND, initial=start, grid__boundary=boundary)
    before, after = (solved(case, t)[0].std() for t in (0, 20))
    mobility = mean * (1 - mean)
    assert np.log(after / before) / 20 == pytest.approx(-mobility * k**2 * (1 / mobility - 5 + k**2), rel=0.005)


@pytest.mark.parametrize(("scheme", "order"), [("bdf2", 2), ("eyre", 1), ("euler", 1)])
def test_a_manufactured_solution_shows_the_order(scheme, order):
    """c = 1/2 + cos(t) cos(Kx)/5 in Flory-Huggins with M = c (1 − c), for which M f″ = 1 − 2 chi M. Beside it,
    eta = sin(t) cos(Ky) is not conserved, and its mobility depends on c, x and t.
    """
    parameters = {"K": K, "chi": 2.5, "W": "cos(t)*cos(K*x)/5", "M": "1/4 - W^2", "V": "sin(t)*cos(K*y)"}
    parameters["G"] = "K*cos(t)*sin(K*x)/5"  # −∂c/∂x
    parameters["spread"] = "-K^2*W*(1 + (K^2 - 2*chi)*M) - 2*(K^2 - 2*chi)*W*G^2"  # ∇·(M ∇μ)
    fields = {
        "c": {"mobility": "c*(1-c)", "source": "-sin(t)*cos(K*x)/5 - spread"},
        "eta": {"conserved": False, "mobility": "c + t + sin(K*x)^2"},
    }
    fields["eta"]["source"] = "cos(t)*cos(K*y) + (1/2 + W + t + sin(K*x)^2)*(1 + K^2)*V"
    model = {"energy": FLORY_HUGGINS.replace("phi", "c") + " + eta^2/2", "parameters": parameters, "fields": fields}
    initial = {"c": {"expression": "1/2 + W"}, "eta": {"expression": "V"}}
    grid = {"shape": (32, 4), "spacing": (0.25, 1), "boundary": ["periodic", "no-flux"]}
    case = small(model=model, initial=initial, grid=grid)
    x, y, end = np.arange(32)[:, None] / 4, np.arange(4) + 0.5, 0.1 if scheme == "euler" else 1
    exact = {"c": 0.5 + np.cos(end) * np.cos(K * x) / 5, "eta": np.sin(end) * np.cos(K * y)}

    def errors(dt):
        found, _ = solved(override(case, {"scheme": {"name": scheme, "dt": dt}}), end)
        return np.array([np.abs(found[name] - exact[name]).max() for name in exact])

    dt = 2e-4 if scheme == "euler" else 2e-3
    assert np.log2(errors(dt) / errors(dt / 2)) == pytest.approx(order, abs=0.1)


@pytest.mark.long
def test_a_quench_keeps_its_mean_loses_energy_and_ends_at_the_binodal():
    grid = {"shape": (48, 12), "spacing": 0.5, "boundary": "no-flux"}
    run = hc.run(small(model=BLEND, grid=grid, initial__mean=0.45, stop__time=1e6), "run")
    series = run.series
    assert [series.minimum[-1], series.maximum[-1]] == pytest.approx([0.144794, 0.855206], abs=1e-3)
    assert np.ptp(series["mean"].values) < 1e-14 and np.diff(series.energy).max() < 1e-14


@pytest.mark.parametrize("wavelength", [64, 128])
def test_a_wavy_interface_relaxes_at_mullins_rate(wavelength):
    found = mullins.relax(wavelength, spacing=0.5)
    assert found.rate == pytest.approx(1, abs=0.02) and found.redone < 0.01 * found.steps


def test_degenerate_coarsening_follows_a_converged_fixed_step():
    case = small((48, 48), model__mobility="(1 - phi^2)^2", grid__spacing=0.5)
    start, _ = solved(case, 200)
    found, converged = (solved(each, 1000, start=start)[0] for each in (case, override(case, {"scheme.dt": 0.1})))
    assert (found - converged).std() < 0.01 * (converged - start).std()


@pytest.mark.parametrize("scheme", [{}, {"name": "eyre", "dt": 10}])
def test_the_energy_falls_where_an_overshoot_makes_the_mobility_negative(scheme):
    start = {"expression": "1.05*tanh((8 - hypot(x - 16, 1.3*(y - 16))) / sqrt(2))"}
    case = small((64, 64), model__mobility="1 - phi^2", grid__spacing=0.5, initial=start, scheme=scheme, stop__time=300)
    run = hc.run(override(case, {"grid.refine": False}), "run")
    assert run.info["energy_rises"] == 0 and (np.diff(run.series.energy) < 0).all()


def test_a_constant_written_as_an_expression_takes_one_round_trip():
    models = {"number": {"mobility": 3.0}, "text": {"mobility": "2*m", "parameters": {"m": 1.5}}}
    number, text = (hc.run(small(model=model, stop__time=20), name) for name, model in models.items())
    assert text.info["transforms"] < 1.1 * number.info["transforms"]
    assert text.info["energy"] == pytest.approx(number.info["energy"], rel=1e-3)


@pytest.mark.long
def test_nothing_crosses_a_strip_with_no_mobility():
    start = {"expression": "where(x < 16, 0.3, -0.3)"}
    model = {"energy": "phi^2/2", "mobility": "abs(x - 16) > 4"}
    grid = {"shape": [64], "spacing": 0.5, "boundary": "no-flux", "refine": False}  # no grid resolves a frozen jump
    found, _ = solved(small(grid=grid, model=model, initial=start), 100)
    assert found[:32].mean() == pytest.approx(0.3, abs=0.01)


def test_a_mobility_that_is_negative_from_the_start_is_refused():
    with pytest.raises(hc.InputError, match="mobility of phi is negative"):
        hc.run(small(model__mobility="phi - 1"), "run")


def iron_chromium(points, start):
    changes = {"grid.shape": [points], "grid.boundary": "no-flux", "initial": {"expression": start}}
    return override(hc.read_case(ROOT / "examples/iron-chromium.toml"), changes)


@pytest.mark.parametrize("changes", [{"model.mobility": 1e-8}, pytest.param({}, marks=pytest.mark.slow)], ids=str)
def test_iron_chromium_has_the_tutorials_phases(changes):
    """Across a flat interface. With its own mobility, the chromium-rich phase takes years to settle."""
    found, _ = solved(override(iron_chromium(64, "0.53 + 0.28*tanh(2*(x - 7))"), changes), 5e8)
    assert [found[0], found[-1]] == pytest.approx([0.236, 0.823], abs=1e-3)


@pytest.mark.long
def test_motion_is_followed_where_the_mobility_is_a_tiny_share_of_its_largest():
    """The chromium-rich end is thousands of times as sluggish as the other."""
    case = iron_chromium(40, "0.5 + 0.2*tanh(x - 3.4)")
    assert solved(case, 1e6)[0] == pytest.approx(solved(override(case, {"scheme.dt": 50}), 1e6)[0], abs=1e-3)


@pytest.mark.long
def test_a_coarse_grid_is_warned_of_only_where_the_mobility_vanishes(capfd):
    for name, mobility in (("mild", "2 - phi^2"), ("degenerate", "(1 - phi^2)^2")):
        hc.run(small(model__mobility=mobility, grid__refine=False, stop__time=100), name)
        assert ("may stick to the grid" in capfd.readouterr().err) == (name == "degenerate")
        assert ("may stick to the grid" in coarsen("report", name).stdout) == (name == "degenerate")
