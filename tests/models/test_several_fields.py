import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import EVERYTHING, case_file, coarsen, small, solved
from scipy.linalg import expm
from scipy.optimize import fsolve

import hpc_coarsen as hc
from hpc_coarsen.case.file import override

K = np.pi / 4


@pytest.mark.parametrize(("scheme", "order"), [("bdf2", 2), ("eyre", 1), ("euler", 1)])
def test_a_manufactured_solution_shows_the_order(scheme, order):
    """c = cos(t) cos(Kx)/2 + t/10 and eta = sin(t) cos(Ky), with f = c⁴/4 + p c eta + eta²/2 and p = 1 + t/2."""
    parameters = {"K": K, "p": "1 + t/2", "W": "cos(t)*cos(K*x)/2", "U": "W + t/10", "V": "sin(t)*cos(K*y)"}
    parameters["curved"] = "-3*U^2*K^2*W + 6*U*(K*cos(t)*sin(K*x)/2)^2 - p*K^2*V - K^4*W"  # ∇²μ of c
    fields = {
        "c": {"source": "-sin(t)*cos(K*x)/2 + 0.1 - curved + (V*U - eta*c)"},
        "eta": {"conserved": False, "mobility": 2, "source": "cos(t)*cos(K*y) + 2*(p*U + V + K^2*V) + (c - U)"},
    }
    model = {"energy": "c^4/4 + p*c*eta + eta^2/2", "parameters": parameters, "fields": fields}
    initial = {"c": {"expression": "U"}, "eta": {"expression": "V"}}
    case = small((8, 4), model=model, initial=initial, grid__boundary=["periodic", "no-flux"])
    x, y = np.arange(8)[:, None], np.arange(4) + 0.5
    exact = {"c": np.cos(1) * np.cos(K * x) / 2 + 0.1, "eta": np.sin(1) * np.cos(K * y)}

    def error(**scheme):
        found, _ = solved(override(case, {"scheme": scheme}), 1)
        return max(np.abs(found[name] - exact[name]).max() for name in exact)

    assert np.log2(error(name=scheme, dt=0.004) / error(name=scheme, dt=0.002)) == pytest.approx(order, abs=0.05)
    assert error(name="bdf2") < 5e-4


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_coupled_waves_follow_the_matrix_exponential_in_any_units(unit):
    fields = {"u": {}, "v": {"conserved": False, "mobility": 3 * unit**2, "kappa": 2 / unit**2}}
    model = {"energy": "u^2 + u*w + w^2/2", "parameters": {"w": f"v / {unit}"}, "fields": fields}
    initial = {"u": {"expression": "cos(pi*x/4)"}, "v": {"expression": f"-{unit}*cos(pi*x/4)/2"}}
    found, steps = solved(small([8], model=model, initial=initial), 1)
    u, v = expm(-np.array([[K**2 * (2 + K**2), K**2], [3, 3 * (1 + 2 * K**2)]])) @ [1, -0.5]
    assert [found["u"][0], found["v"][0] / unit] == pytest.approx([u, v], abs=3e-4) and steps < 300


def test_a_ternary_mixture_ends_on_its_common_tangent_plane():
    chi = {"ab": 3.3, "bc": 3.1, "ac": 3.5}
    energy = "a*log(a) + b*log(b) + c*log(c) + ab*a*b + bc*b*c + ac*a*c"
    model = {"energy": energy, "parameters": {"c": "1 - a - b", **chi}, "fields": {"a": {}, "b": {}}}
    initial = {"a": {"expression": "0.45 - 0.35*tanh(x - 12)"}, "b": {"expression": "0.45 + 0.35*tanh(x - 24)"}}
    found, _ = solved(small([144], model=model, initial=initial, grid__spacing=0.25, grid__boundary="no-flux"), 1e4)
    phases = np.array([[found[name][i] for name in "ab"] for i in (0, 72, -1)])

    def plane(a, b):
        c = 1 - a - b
        f = a * np.log(a) + b * np.log(b) + c * np.log(c) + chi["ab"] * a * b + (chi["bc"] * b + chi["ac"] * a) * c
        mu_a = np.log(a / c) + (chi["ab"] - chi["bc"]) * b + chi["ac"] * (c - a)
        mu_b = np.log(b / c) + (chi["ab"] - chi["ac"]) * a + chi["bc"] * (c - b)
        return np.array([mu_a, mu_b, f - mu_a * a - mu_b * b])

    exact = fsolve(lambda p: np.diff(plane(*p.reshape(3, 2).T)).ravel(), [0.88, 0.06, 0.05, 0.07, 0.06, 0.87])
    assert phases.ravel() == pytest.approx(exact, abs=1e-4)


@pytest.mark.long
def test_slow_grains_at_the_default_tolerance():
    """A large grain shrinks inside another, while a third field decays to nothing."""
    energy = "a^4/4 - a^2/2 + b^4/4 - b^2/2 + g^2 + 1.5*a^2*b^2"
    model = {"name": "allen-cahn", "energy": energy, "kappa": 2, "fields": {"a": {}, "b": {}, "g": {}}}
    disc = "(1 + tanh((55 - hypot(x, y)) / 2)) / 2"
    initial = {"a": {"expression": disc}, "b": {"expression": f"1 - {disc}"}, "g": {"mean": 0.1}}
    case = small((64, 64), model=model, initial=initial, grid__boundary="no-flux")
    (start, _), (ours, steps), (fine, _) = (
        solved(case, 0),
        solved(case, 300),
        solved(override(case, {"scheme.dt": 0.05}), 300),
    )
    assert (ours["a"] - start["a"]).sum() == pytest.approx((fine["a"] - start["a"]).sum(), rel=0.01) and steps < 3000


@pytest.fixture
def run():
    return hc.run(small((12, 10), **EVERYTHING, stop__time=20, output__picture=True), "run")


@pytest.mark.long
def test_every_output_has_every_field(run):
    header = "step,time,dt,energy,mean_c,mean_eta,minimum_c,minimum_eta,maximum_c,maximum_eta"
    assert Path("run/series.csv").read_text().startswith(header + "\n") and Path("run/summary.png").exists()
    last = run.field()
    assert run.fields == ("c", "eta") and last.x[0] == 0.5 and last.y[0] == 0
    for name in run.fields:
        assert run.series[f"mean_{name}"][-1] == pytest.approx(last[name].mean())
        assert (run.structure.modes * run.structure[f"S_{name}"][-1]).sum() / 120 == pytest.approx(last[name].var())
    first = run.field(0)
    assert (
        abs(np.corrcoef(first.c.values.ravel(), first.eta.values.ravel())[0, 1]) < 0.3
        and np.ptp(first.eta.values) > 0.3
    )
    coarsen("report", "run")
    assert {"field-0.png", "field-0-eta.png", "structure-eta.png", "ranges.csv"} <= {
        p.name for p in Path("run/figures").iterdir()
    }
    assert "too small" in json.loads(Path("run/report.json").read_text())["no_fit_reason"]
    with h5py.File(max(Path("run/fields").iterdir()), "r+") as file:
        file["eta"][3, 3] += 1e-9
    with pytest.raises(hc.InputError, match="fails its checksum"):
        run.field(name="eta")


@pytest.mark.parametrize("folder", ["fields", "checkpoints"])
def test_one_file_starts_every_field(run, folder):
    run = hc.resume("run", {"stop": {"steps": run.info["steps"] + 1}})
    file = str(max(Path("run", folder).iterdir()))
    found, _ = solved(override(run.case, {"initial": {"file": file}}), 0)
    assert all(found[name] == pytest.approx(run.field()[name].values, abs=1e-13) for name in run.fields)
    found, _ = solved(
        override(run.case, {"initial": {"c": {"file": file, "dataset": "eta"}, "eta": {"file": file}}}), 0
    )
    assert found["c"] == pytest.approx(found["eta"], abs=1e-13)


def test_from_python():
    with hc.Simulation(small((12, 10), **EVERYTHING), start={"c": lambda x, y: 0.3 + 0 * x}) as simulation:
        state = simulation.state
        assert state.fields == ("c", "eta") and state.mean == pytest.approx({"c": 0.3, "eta": 0.5})
        assert state.average(lambda c, eta: c * eta) == pytest.approx(0.15)
        assert state.local_field("eta").max() == state.maximum["eta"] and state.structure_factor("eta").S.any()
        with pytest.raises(hc.InputError, match="did you mean eta"):
            state.local_field("etta")
    with pytest.raises(hc.InputError, match="dictionary"):
        hc.Simulation(small((12, 10), **EVERYTHING), start=np.zeros((12, 10)))


def test_single_precision_and_ensembles(run):
    single = hc.run(override(run.case, {"grid.precision": "single", "ensemble.members": 2}), "single")
    first, second = (member.field() for member in single.members)
    for name in run.fields:
        assert first[name].values == pytest.approx(run.field()[name].values, abs=1e-3)
        assert not np.allclose(first[name], second[name]) and single.series[f"maximum_{name}_error"][-1] > 0


def test_a_changed_equation_is_not_resumed(run):
    fields = dict(reversed(run.case.model.given()["fields"].items()))
    for change in ({"model.parameters.pull": 1}, {"model.fields": fields}, {"grid.boundary": "no-flux"}):
        with pytest.raises(hc.InputError, match="different case"):
            hc.resume("run", change)


@pytest.mark.long
def test_the_accuracy_study():
    result = coarsen("study", "accuracy", case_file(small((12, 10), **EVERYTHING, stop__time=5)), "--quick", ranks=2)
    assert "Your step meets the target" in result.stdout and "Your grid" in result.stdout
