import numpy as np
import pytest
from helpers import solved
from scipy.optimize import brentq
from scipy.special import erfc

import hpc_coarsen as hc

WELL = "(phi^2 - 1)^2/4"
START = {"expression": "0.1 + 0.2*cos(4*pi*x/lx)*cos(4*pi*y/ly) + 0.1*cos(2*pi*x/lx)*cos(6*pi*y/ly)"}
FROZEN = {"mobility": 0}


def solution(fields, grid, names="V", start="0", backend=None, **model):
    """The solved fields that belong to a field c which stays as it starts."""
    case = hc.Case(
        model={"energy": "0", "fields": {"c": FROZEN, **fields}, **model}, grid=grid, initial={"expression": start}
    )
    with hc.Simulation(case, backend=backend) as simulation:
        state = simulation.advance_to(1)
        return [np.array(state.quantity(name)) for name in names]


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
@pytest.mark.parametrize(
    "more",
    [{}, {"flow": {"walls": False}}, {"elasticity": {"young": "200 + 50*phi", "poisson": 0.3, "misfit": "0.02*phi"}}],
    ids=["alone", "flow", "strain"],
)
def test_ohta_and_kawasaki_s_equation_is_the_same_however_it_is_written(boundary, more):
    if "flow" in more and boundary == "no-flux":
        more = {"flow": {"walls": "free-slip"}}
    charge = "(phi - mean(phi))"
    models = [
        {"energy": WELL, "linear": "0.05/k2"},
        {"energy": f'{WELL} + 0.025*phi*convolve("1/k2", phi)'},
        {"energy": f"{WELL} + 0.05*phi*V", "fields": {"phi": {}, "V": {"solve": f"lap(V) + {charge}"}}},
        {
            "energy": f"{WELL} + 0.05*({charge}*V - dot(grad(V), grad(V))/2)",
            "fields": {"phi": {}, "V": {"solve": "mu(V)"}},
        },
        {
            "energy": f"{WELL} + 0.05*phi*V",
            "fields": {"phi": {}, "V": {"solve": f"div((1 + 1e-9*phi)*grad(V)) + {charge}"}},
        },
    ]
    grid = {"shape": [32, 32], "spacing": 0.7, "boundary": boundary}
    first, *others = (solved(hc.Case(model=each | more, grid=grid, initial=START), 15)[0] for each in models)
    assert first.std() > 0.1 and all((each - first).std() < 3e-4 for each in others)


def test_a_periodic_poisson_solve_takes_no_transform_and_has_the_right_energy():
    fields = {"phi": {}, "V": {"solve": "2*lap(V) + phi - mean(phi)"}}
    model = {"energy": "3*phi*V", "kappa": 0, "fields": fields}
    with hc.Simulation(
        hc.Case(model=model, grid={"shape": [16, 16]}, initial={"expression": "1 + cos(pi*x/4)"})
    ) as run:
        assert run.state.energy == pytest.approx(3 / 2 / (2 * (np.pi / 4) ** 2))
        assert run._solver.stepper.evaluator.program.transforms <= 2


@pytest.mark.long
def test_pfhub_6a_has_the_energies_of_an_independent_solver_in_few_more_steps():
    """That solver writes the potential as a harmonic function plus sines. MEMPHIS' upload has 154, 144, 128 and 103."""
    well = "5*(c - 0.3)^2*(0.7 - c)^2"
    waves = "cos(0.2*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2 + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y)"
    tables = {"grid": {"shape": [100, 100], "boundary": "no-flux"}, "initial": {"expression": f"0.5 + 0.04*({waves})"}}
    uncharged = {"energy": well, "kappa": 2, "mobility": 5, "fields": {"c": {}}}
    potential = {"solve": "90*lap(V) + 0.09*c", "value": {"x_low": 0, "x_high": "sin(y/7)"}}
    charged = uncharged | {"energy": f"{well} + 0.09*c*V", "fields": {"c": {}, "V": potential}}
    with hc.Simulation(hc.Case(model=charged, **tables)) as simulation:
        density = f"{well} + dot(grad(c), grad(c)) + 0.09*c*V/2"
        energies = [1e4 * simulation.advance_to(t).average(density) for t in (10, 20, 100, 400)]
        assert energies == pytest.approx([154.98, 145.96, 130.41, 103.82], rel=1e-3)
        assert simulation.state.step < 2 * solved(hc.Case(model=uncharged, **tables), 400)[1]


def gouy_chapman(x, wall):
    return 4 * np.arctanh(np.tanh(wall / 4) * np.exp(-x))


@pytest.mark.parametrize(("wall", "points"), [(1, 32), (4, 64), (8, 128)])
def test_a_double_layer_is_gouy_and_chapman_s(wall, points):
    grid = {"shape": [points], "size": [16], "boundary": "no-flux"}
    (potential,) = solution({"V": {"solve": "lap(V) - sinh(V)", "value": {"x_low": wall}}}, grid)
    exact = gouy_chapman((np.arange(points) + 0.5) * 16 / points, wall)
    assert np.abs(potential - exact).max() < 0.005 * wall


@pytest.mark.long
def test_ions_settle_into_that_double_layer():
    """Between two electrodes, with the salt and the Debye length that are left in the middle."""
    fields = {
        "p": {**FROZEN, "source": "div(grad(p) + p*grad(V))"},
        "n": {**FROZEN, "source": "div(grad(n) - n*grad(V))"},
        "V": {"solve": "2*lap(V) + p - n", "value": {"x_low": 2, "x_high": -2}},
    }
    model = {"energy": "0", "fields": fields}
    case = hc.Case(model=model, grid={"shape": [128], "size": [24], "boundary": "no-flux"}, initial={"expression": "1"})
    with hc.Simulation(case) as simulation:
        state = simulation.advance_to(1000)
        salt = np.sqrt(state.local_field("p") * state.local_field("n"))[64]
        exact = gouy_chapman((np.arange(64) + 0.5) * 24 / 128 * np.sqrt(salt), 2)
        assert np.abs(state.quantity("V")[:64] - exact).max() < 0.005 * 2


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("shape", [(32, 16), (16, 6, 32)])
def test_laplace_s_equation_between_held_walls_is_of_second_order(shape, backend):
    """The walls are across the first axis in 2D, and across the last in 3D."""
    across, along = ("x", "y") if len(shape) == 2 else ("z", "x")
    errors = []
    for fineness in (1, 2):
        boundary = ["no-flux" if axis == across else "periodic" for axis in "xyz"[: len(shape)]]
        grid = {"shape": [fineness * n for n in shape], "size": [2 * np.pi], "boundary": boundary, "refine": False}
        held = {f"{across}_low": f"cos({along})", f"{across}_high": 1}
        exact = f"V - cos({along})*sinh(2*pi - {across})/sinh(2*pi) - {across}/(2*pi)"
        errors.append(np.abs(solution({"V": {"solve": "lap(V)", "value": held}}, grid, [exact], backend=backend)).max())
    assert errors[0] < 0.01 and errors[1] < errors[0] / 3.3


def test_a_flux_at_a_wall_is_a_surface_charge():
    grid = {"shape": [64], "size": [4], "boundary": "no-flux"}
    for potential, exact in [
        ({"solve": "2*lap(V)", "flux": {"x_low": 1}, "value": {"x_high": 0}}, "(4 - x)/2"),
        ({"solve": "2*lap(V)", "flux": {"x_low": 1, "x_high": -1}}, "(2 - x)/2"),
        ({"solve": "2*lap(V)", "flux": {"x_low": 1, "x_high": "-V"}}, "1 + (4 - x)/2"),
    ]:
        assert np.abs(solution({"V": potential}, grid, [f"V - ({exact})"])).max() < 2e-3


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_contrast_of_a_thousand_is_solved(precision):
    exact = "sin(x)*cos(2*y)"
    permittivity = "exp(3.45*sin(x + y))"
    potential = {"solve": f"div({permittivity}*grad(V)) - div({permittivity}*grad({exact}))"}
    grid = {"shape": [48, 48], "size": [2 * np.pi], "precision": precision}
    assert np.abs(solution({"V": potential}, grid, [f"V - {exact}"])).max() < (1e-6 if precision == "double" else 5e-3)


@pytest.mark.parametrize(
    ("fields", "exact"),
    [
        ({"V": "V - 2*c"}, "2*c"),
        ({"V": "(2 + c)*V - 1"}, "1/(2 + c)"),
        ({"V": "V^3 - c - 2"}, "(c + 2)^(1/3)"),
        ({"V": "sinh(V) - 1000*c"}, "asinh(1000*c)"),
        ({"V": "atan(V - 5*c)"}, "5*c"),
        ({"V": "log(V/(1 - V)) - 12*c"}, "1/(1 + exp(-12*c))"),
        ({"V": "exp(V) - 1 - 0*c"}, "0"),
        ({"V": "W - c", "W": "V + c*W - 1"}, "1 - c^2"),
        ({"V": "lap(V) + W", "W": "lap(W) + c"}, "c"),
        ({"V": "lap(V) - V + W", "W": "W - 3*c + V"}, "c"),
        ({"V": "lap(V) - V + W", "W": "W^3 + W - 8*V^3 - 2*c"}, "c"),
        ({"V": "dx(V) + V - cos(x) + sin(x)"}, "c"),
        ({"V": "V - mean(V^2) - c + 0.5"}, "c"),
        ({"V": "(1 + t)*lap(V) + c"}, "c/2"),
    ],
)
def test_equations_whose_solutions_are_known(fields, exact):
    tables = {name: {"solve": text} for name, text in fields.items()}
    if "mean" in fields["V"]:
        tables["V"]["guess"] = "0.9*c"
    grid = {"shape": [32], "size": [2 * np.pi], "refine": False}
    error = np.abs(solution(tables, grid, [f"V - ({exact})"], "cos(x)")).max()
    assert error < (2e-3 if "t)" in fields["V"] else 1e-6)


def test_a_guess_chooses_among_roots():
    for sign in (1, -1):
        (root,) = solution({"V": {"solve": "V^2 - 4 - c", "guess": sign}}, {"shape": [4]})
        assert root == pytest.approx(2 * sign)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"solve": "lap(V) + c"}, "V has no solution: its source has the mean 0.3"),
        ({"solve": "div((2 + c)*grad(V)) + c"}, "V has no solution: its source has the mean 0.3"),
        ({"solve": "V^2 + c"}, "the solve for V did not converge at some points"),
        ({"solve": "lap(V) + exp(V) + c"}, "the solve for V did not converge"),
        ({"solve": "c"}, "model.fields.V.solve does not depend on V"),
        ({"solve": "mu(V)"}, "model.fields.V.solve does not depend on V"),
        ({"solve": "dx(dx(V)) + c - mean(c)"}, "does not fix V"),
        ({"solve": "V - mu(c)"}, r"mu\(…\) takes the name of a field: V"),
        ({"solve": "V - rate(c)"}, "can't use rate"),
        ({"solve": "V - c", "mobility": 1}, "takes no mobility"),
        ({"guess": 1}, "this field has no solve"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(table, message):
    with pytest.raises(hc.InputError, match=message):
        solution({"V": table}, {"shape": [8, 8]}, start="0.3")


@pytest.mark.parametrize(
    ("solve", "message"),
    [("lap(V) + c - 1", "V has no solution"), ("V^2 - c", "the solve for V did not converge")],
)
def test_a_solution_that_is_lost_on_the_way_stops_the_run(solve, message):
    fields = {"c": {**FROZEN, "source": "-1"}, "V": {"solve": solve, "guess": 1}}
    case = hc.Case(model={"energy": "0", "fields": fields}, grid={"shape": [8]}, initial={"expression": "1"})
    with pytest.raises(hc.RunError, match=message), hc.Simulation(case) as simulation:
        simulation.advance_to(2)


@pytest.mark.long
def test_a_kks_front_follows_stefan_s_solution():
    """Parabolic energies with minima at 0 and 1 give the diffusivity 1 in the matrix, which starts at 0.3."""
    fields = {"c": {"kappa": 0, "mobility": 1}, "eta": {"conserved": False, "mobility": 5}}
    fields |= {name: {"solve": f"mu({name})"} for name in ("m", "a", "b")}
    energy = "(1 - h)*a^2/2 + h*(b - 1)^2/2 + m*(c - (1 - h)*a - h*b) + eta^2*(1 - eta)^2"
    model = {"energy": energy, "fields": fields, "parameters": {"h": "eta^2*(3 - 2*eta)"}}
    inside = "(1 - tanh((x - 3)/sqrt(2)))/2"
    initial = {"eta": {"expression": inside}, "c": {"expression": f"0.3 + 0.7*{inside}"}}
    case = hc.Case(model=model, grid={"shape": [1024], "size": [600], "boundary": "no-flux"}, initial=initial)
    with hc.Simulation(case) as simulation:
        early, late = (600 * simulation.advance_to(t).mean["eta"] for t in (2500, 10000))
    rate = brentq(lambda z: np.sqrt(np.pi) * z * np.exp(z**2) * erfc(z) - 0.3, 0.01, 2)
    assert late - early == pytest.approx(2 * rate * (100 - 50), rel=0.02)


def test_a_kernel_joins_two_fields_and_may_hold_any_expression():
    model = {"energy": 'a*convolve("exp(-k2/4)", b^2)', "name": "allen-cahn", "kappa": 0, "fields": {"a": {}, "b": {}}}
    initial = {"a": {"expression": "cos(x)"}, "b": {"expression": "sin(x)"}}
    grid = {"shape": [16, 2], "size": [2 * np.pi]}
    with hc.Simulation(hc.Case(model=model, grid=grid, initial=initial)) as simulation:
        for error in (
            "mu(a) - (1 - exp(-1)*cos(2*x))/2",
            "mu(b) - 2*sin(x)*exp(-1/4)*cos(x)",
            "div(convolve(1/(1 + k2), grad(a))) + cos(x)/2",
        ):
            assert np.abs(simulation.state.quantity(error)).max() < 1e-12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("convolve(kx, phi)", "must stay the same when k changes sign"),
        ("convolve(phi, phi)", "its kernel, a function of k2, kx, ky alone"),
        ("convolve(sqrt(1 - k2), phi)", "not finite"),
        ("convolve(1, k2*phi)", "Wavenumbers belong"),
    ],
)
def test_a_bad_kernel_is_refused(text, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Case(model={"source": text})
