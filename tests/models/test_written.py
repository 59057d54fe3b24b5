"""One field, with its equation as text."""

import math

import numpy as np
import pytest
from helpers import FLORY_HUGGINS, case_file, coarsen, small, solved
from reference import apply, laplacian_symbol, noise, runge_kutta

import hpc_coarsen as hc
from hpc_coarsen.analysis.fits.comparison import compare
from hpc_coarsen.planning.defaults import complete

WELL = "(phi^2 - 1)^2 / 4"


@pytest.mark.parametrize("name", ["cahn-hilliard", "allen-cahn"])
@pytest.mark.parametrize("scheme", [{}, {"name": "eyre", "A": 0.05}, {"name": "euler"}])
def test_the_double_well_as_text_is_the_built_in_one(name, scheme):
    keys = {"name": name, "kappa": 2, "mobility": 5}
    ours = hc.run(small(model={**keys, "energy": "5*(phi - 0.3)^2*(0.7 - phi)^2"}, scheme=scheme, stop__time=5), "text")
    theirs = hc.run(small(model={**keys, "wells": [0.3, 0.7], "height": 5}, scheme=scheme, stop__time=5), "keys")
    assert ours.info["steps"] == theirs.info["steps"] and ours.case.model.B == theirs.case.model.B
    assert ours.field().values == pytest.approx(theirs.field().values, abs=1e-8)
    for column in ("energy", "length", "tau"):
        assert ours.series[column].values[-1] == pytest.approx(theirs.series[column].values[-1], rel=1e-7)


@pytest.mark.parametrize(
    ("chi", "phase", "spacing"), [(2.5, 0.144794, 0.5), (3, 0.070720, 0.4), (4, 0.021248, 0.25), (6, 0.002549, 0.125)]
)
def test_flory_huggins_ends_at_the_binodal(chi, phase, spacing):
    model = {"energy": FLORY_HUGGINS, "parameters": {"chi": chi}}
    case = small([round(16 / spacing)], model=model, grid__spacing=spacing, grid__boundary="no-flux")
    case = hc.read_case(
        case_file(case), {"initial.expression": f"0.5 + {0.5 - 2 * phase} * tanh(2 * (x - 8))", "stop.time": 3000}
    )
    run = hc.run(case, "run")
    assert run.info["model"]["phases"] == pytest.approx([phase, 1 - phase], abs=1e-6)
    assert [run.series.minimum[-1], run.series.maximum[-1]] == pytest.approx([phase, 1 - phase], abs=1e-4)
    assert np.isfinite(run.series.energy).all() and run.series.minimum.min() > 0
    assert run.series.length[-1] == pytest.approx(16, rel=2e-3)  # one interface, so its tension is right


def test_an_uneven_double_well_has_a_common_tangent():
    wells = complete(small(model={"energy": "phi*log(phi)/20 + (1-phi)*log(1-phi) + 0.9*phi*(1-phi)"}))[1].wells
    (a, b), (f_a, f_b) = wells.phases, wells.energies
    for phi in (a, b):
        slope = (math.log(phi) + 1) / 20 - math.log(1 - phi) - 1 + 0.9 * (1 - 2 * phi)
        assert slope == pytest.approx((f_b - f_a) / (b - a), abs=1e-9)
    assert b - a > 0.3


@pytest.mark.parametrize("initial", [{"mean": 0.5, "amplitude": 0.5}, {"mean": 0.05}, {"expression": "x > 5"}])
@pytest.mark.parametrize("more", [{}, {"source": "-phi/100"}])
def test_a_start_outside_the_range_is_refused_by_name(initial, more):
    case = small(model={"energy": FLORY_HUGGINS, "parameters": {"chi": 3}, **more}, initial=initial)
    with pytest.raises(hc.InputError, match=r"phi spans .* it needs 0 < phi < 1"):
        hc.Simulation(case)
    with pytest.raises(hc.InputError, match=r"phi spans -0.1 to 0.9; it needs 0 < phi < 1"):
        hc.Simulation(case, start=lambda x, y: x / 31 - 0.1)


@pytest.mark.long
@pytest.mark.parametrize("changes", [{"scheme.dt": 3}, {"model.source": "-0.1"}])
def test_a_field_that_is_driven_out_of_range_ends_the_run_and_says_so(changes):
    case = small([32], model={"energy": FLORY_HUGGINS, "parameters": {"chi": 6}}, grid__refine=False, **changes)
    with pytest.raises(hc.RunError, match="needs 0 < phi < 1, and phi spans"):
        hc.run(case, "run")
    assert np.isfinite(hc.open_run("run").series.energy).all()


@pytest.mark.parametrize(
    ("model", "rate"),
    [
        (
            {"energy": WELL, "linear": "0.02 / k2"},
            lambda p, k2: -apply(k2, p**3 - p) - apply(k2**2, p) - 0.02 * (p - p.mean()),
        ),
        ({"source": "0.1 * (0.3 - phi^2)"}, lambda p, k2: -apply(k2, p**3 - p) - apply(k2**2, p) + 0.1 * (0.3 - p**2)),
        (
            {"name": "allen-cahn", "energy": "0", "source": "phi * (1 - phi^2)", "mobility": 2, "kappa": 0.5},
            lambda p, k2: p - p**3 - apply(k2, p),
        ),
        (
            {"name": "allen-cahn", "energy": "phi^4/4 + 0.375*phi^2", "kappa": 0, "linear": "k2^2 - 2*k2"},
            lambda p, k2: -(p**3) - apply(0.75 + k2**2 - 2 * k2, p),
        ),
        (
            {"name": "swift-hohenberg", "source": "phi^2 / 5"},
            lambda p, k2: p**2 / 5 - p**3 - apply((1 - k2) ** 2 - 0.25, p),
        ),
        (
            {"name": "allen-cahn", "energy": "max(phi^2 - 1, 0)^2 - phi^2/2 + abs(phi)^3/9"},
            lambda p, k2: p - 4 * p * np.maximum(p**2 - 1, 0) - p * abs(p) / 3 - apply(k2, p),
        ),
    ],
)
def test_against_runge_kutta(model, rate):
    shape, k2 = (12, 9), laplacian_symbol((12, 9), 1.5)
    case = small(shape, model=model, grid__spacing=1.5, grid__refine=False, initial={"mean": 0.1, "amplitude": 0.5})
    exact = runge_kutta(noise(shape, amplitude=0.5, mean=0.1), lambda phi: rate(phi, k2), 10, 1000)
    assert solved(case, 10)[0] == pytest.approx(exact, abs=2e-3)


def test_a_linear_term_may_have_a_direction():
    model = {"name": "allen-cahn", "energy": "0", "kappa": 0, "linear": "kx^2 + 3*ky^2 + kx*ky"}
    case = small((16, 8), model=model, grid__spacing=np.pi / 4, initial={"expression": "cos(x/2 + y) + cos(x/2 - y)"})
    x, y = np.pi / 4 * np.mgrid[:16, :8]
    exact = np.exp(-3.75 / 2) * np.cos(x / 2 + y) + np.exp(-2.75 / 2) * np.cos(x / 2 - y)
    assert solved(case, 0.5)[0] == pytest.approx(exact, abs=5e-4)


@pytest.mark.parametrize(
    "more", [{}, {"source": "rate * (0.4 - phi)"}, {"linear": "E * rate / M / k2", "fields": {"phi": {}}}]
)
@pytest.mark.parametrize(
    "energy",
    ["E * (phi*log(phi) + (1-phi)*log(1-phi) + 2.5*phi*(1-phi))", "E * (phi - 0.5)^2 * (4*(phi - 0.5)^2 - 1 + x/Lx/9)"],
)
def test_si_units_give_the_scaled_result_in_as_many_steps(energy, more):
    def solve(length, density, mobility):
        time = length**2 / (mobility * density)
        parameters = {"E": density, "M": mobility * density, "rate": 0.01 / time}
        model = {"energy": energy, "parameters": parameters, "kappa": density * length**2, "mobility": mobility, **more}
        return solved(
            small((24, 16), model=model, grid__spacing=length, initial={"mean": 0.45, "amplitude": 0.05}), 60 * time
        )

    (scaled, steps), (si, si_steps) = solve(1, 1, 1), solve(1e-9, 1e8, 1e-26)
    assert si == pytest.approx(scaled, abs=1e-6) and si_steps == steps


@pytest.mark.parametrize("source", ["(1000 < t < 1010) / 10", "exp(-(t - 1000)^2 / 4) / sqrt(4*pi)"])
def test_a_pulse_after_a_long_rest_is_not_stepped_over(source):
    model = {"energy": "phi^2", "source": source}
    field, steps = solved(small([8], model=model, initial={"expression": "0"}), 5000)
    assert field == pytest.approx(1, abs=2e-3) and steps < 3000


def test_a_slow_ramp_is_followed_and_the_energy_may_rise(capsys):
    model = {"name": "allen-cahn", "energy": "phi^4/4 - (1 - t/2000) * phi^2/2"}
    run = hc.run(small([8], model=model, initial={"expression": "1"}, stop__time=1000), "run")
    assert run.field().values == pytest.approx(math.sqrt(0.5), abs=5e-4)
    assert run.series.energy[-1] > run.series.energy[0] and "rose" not in capsys.readouterr().err


def test_a_slow_front_has_nagumos_speed():
    """The drive is a source alone, and the front crosses its own width in a thousand of its times."""
    model = {"name": "allen-cahn", "energy": "0", "source": "phi * (1 - phi) * (phi - 0.499)"}
    initial = {"expression": "1 / (1 + exp((x - 30) / sqrt(2)))"}
    field, steps = solved(small([96], model=model, initial=initial, grid__boundary="no-flux"), 1e4)
    assert field.sum() - 30 == pytest.approx(math.sqrt(2) * 0.001 * 1e4, rel=0.02) and steps < 5000


def test_the_dry_run_says_what_it_understood():
    model = {"energy": FLORY_HUGGINS, "parameters": {"chi": 3, "spare": 1}, "kappa": 2}
    result = coarsen(case_file(small(model=model)), "--dry-run")
    for expected in (
        "+ 3*phi*(1 - phi)",
        "- 2 ∇²phi",
        "0.0707202 and 0.92928",
        "width 2.5",
        "wavelength 8.886, growing at the rate 0.5",
    ):
        assert expected in result.stdout
    assert "model.parameters.spare is not used" in result.stderr


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model.energy": "phi^2 * chi"}, "model.energy: unknown name 'chi'"),
        ({"model.energy": "phi * k2"}, "may depend on phi, x, y, t, and it depends on k2"),
        ({"model.linear": "kz^2"}, "uses kz"),
        ({"model.linear": "kx"}, "must stay the same"),
        ({"model.linear": "kx * ky", "grid.boundary": "no-flux"}, "as the box has walls"),
        ({"model.linear": "1 / kx^2"}, "not finite"),
        ({"model.linear": "-2 * k2"}, "no solution"),
        ({"model.kappa": "phi"}, "must be a constant"),
        ({"model": {"energy": "phi^2", "height": 1}}, "height is not a parameter of model.energy"),
        ({"model": {"energy": "a", "parameters": {"a": "b", "b": "a"}}}, "depend on themselves"),
        (
            {
                "model": {
                    "energy": "a0",
                    "parameters": {f"a{i}": f"a{i + 1} * a{i + 1}" for i in range(40)} | {"a40": "phi"},
                }
            },
            "over 20,000",
        ),
        ({"model": {"energy": "a", "parameters": {"a": {"b": 1}}}}, "number or an expression"),
        ({"model": {"energy": "phi", "parameters": {"phi": 1}}}, "both a field and a parameter"),
        *(({"model.fields": {name: {}}}, f"name {name} already") for name in ("x", "t", "pi", "time")),
        ({"model.fields": {"a/b": {}}}, "a name is a letter"),
        ({"model.fields": {"a": {}, "b": {}}}, "energy must be given"),
        ({"initial.c.mean": 0}, "initial.c: the model has no such field"),
        ({"model.contact_angle": 60}, "needs walls"),
        ({"model.contact_angle": 200}, "model.contact_angle: should be less"),
        ({"model.wall_energy.y_low": "phi", "grid.boundary": ["no-flux", "periodic"]}, "no wall there"),
        (
            {"model.wall_energy": "phi", "model.contact_angle.x_low": 9, "grid.boundary": "no-flux"},
            "both given for x_low",
        ),
        ({"model.energy": "phi^2", "model.contact_angle": 60, "grid.boundary": "no-flux"}, "double well"),
        ({"model.source": "t", "stop.tau": 5}, "needs an analytic time"),
        ({"grid.boundary": ["no-flux"] * 3}, "one for each"),
    ],
)
def test_refusals(tables, message):
    with pytest.raises(hc.InputError, match=message):
        complete(small(**tables))


def test_the_users_names_are_not_sympys_or_pythons():
    parameters = {"E": 2, "I": 3, "N": 5, "gamma": 7, "beta": 11, "lambda": 13, "T": 17}
    model = {
        "name": "allen-cahn",
        "energy": "E*I*N*gamma*beta*lambda*T * S",
        "parameters": parameters,
        "fields": {"S": {}},
    }
    assert solved(small([4], model=model, initial={"expression": "0"}), 1)[0] == pytest.approx(-510510, rel=1e-9)


@pytest.mark.parametrize("more", ["", " + x/1000*phi"])
def test_a_constant_in_the_energy_does_not_hide_an_error(more):
    def errors(constant):
        model = {"energy": f"{WELL}{more} + {constant}"}
        runs = [hc.run(small(model=model, scheme={"dt": dt}, stop__time=30), f"{constant}-{dt}") for dt in (1, 0.1)]
        curves = compare(*(run.reader for run in runs)).curves
        return [np.abs(curves[f"{name} at equal time"][1]).max() for name in ("energy", "scaled structure")]

    assert errors(1000) == pytest.approx(errors(0), rel=1e-4) and errors(0)[0] > 0.01
