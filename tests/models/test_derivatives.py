"""Derivatives, means, μ and rates in expressions: each against a value that is known exactly."""

import itertools
import math

import numpy as np
import pytest
import sympy
from helpers import OPEN, WALL, case_file, coarsen, small, solved, the_message, with_mirror_images
from scipy.linalg import expm

import hpc_coarsen as hc
from benchmarks import derivatives
from hpc_coarsen.case.file import override
from hpc_coarsen.planning.program import program_of

X = sympy.symbols("x y z")
WELL, STEEPNESS = "(phi^2 - 1)^2/4", "dot(grad(phi), grad(phi))"
ANGLE = "atan2(dy(phi), dx(phi))"


def anisotropic(strength, more=""):
    return f"{WELL} + (1 + {strength}*cos(4*{ANGLE}{more}))^2 * {STEEPNESS}/2"


def exact(text, dimension, **names):
    """An expression by SymPy, with vectors as matrices."""
    axes = X[:dimension]
    functions = {f"d{axis}": (lambda a, axis=axis: sympy.diff(a, axis)) for axis in axes}
    functions |= {
        "lap": lambda a: sum(sympy.diff(a, each, 2) for each in axes),
        "grad": lambda a: sympy.Matrix([sympy.diff(a, each) for each in axes]),
        "div": lambda v: sum(sympy.diff(a, each) for a, each in zip(v, axes, strict=True)),
        "dot": lambda v, w: sympy.Matrix(v).dot(sympy.Matrix(w)),
    }
    return sympy.sympify(text, locals={**functions, **names})


def on_grid(expression, grid):
    points = grid.coordinates([slice(0, n) for n in grid.shape])
    return sympy.lambdify(X[: grid.dimension], expression, cse=True)(*points) + np.zeros(grid.shape)


def first_rate(case, dt=1e-9):
    """∂φ/∂t at the start, from one step of Euler's."""
    with hc.Simulation(override(case, {"scheme": {"name": "euler", "dt": dt}})) as simulation:
        before = simulation.state.local_field()
        return (simulation.step().local_field() - before) / dt, simulation.grid


def wave(boundary):
    """A field that fits a box of side 12, with no other symmetry."""
    waves = [f"cos({i + 1}*pi*{X[i]}/6 + {0.4 * (kind == OPEN)})" for i, kind in enumerate(boundary)]
    return f"0.2 + 0.5*{'*'.join(waves)}"


SOURCES = {
    1: "dx(phi) + x*dx(x*phi) + dx(phi^2 + dx(phi)^2) + phi*lap(dx(phi)^2) + dx(phi*dx(phi))",
    2: "phi*dx(dy(phi)) - dot([1, 2], grad(phi)) + div((1 + phi^2)*grad(phi)) + phi*dy(phi*dx(phi)) + dy(y*phi^2)",
    3: "dx(dy(dz(phi)))*dz(phi) + lap(dot(grad(phi), grad(phi))) - div(lap(phi)*grad(phi)) + phi*dx(dz(phi^2))",
}
BOUNDARIES = [each for dimension in (1, 2, 3) for each in itertools.product((OPEN, WALL), repeat=dimension)]


@pytest.mark.parametrize("boundary", BOUNDARIES, ids="-".join)
def test_a_source_has_the_exact_derivatives_between_any_walls(boundary):
    dimension, source = len(boundary), f"{SOURCES[len(boundary)]} - lap(lap(phi))"
    if boundary == (OPEN,):  # a wall would close these, as they are divergences
        source += " + dx(phi^2 + dx(phi)) + lap(x^2*phi) + dx(phi*dx(x*phi))"
    model = {"energy": "0", "mobility": 0, "source": source}
    shape, start = [15, 22, 30][:dimension], wave(boundary)
    grid = {"shape": shape, "spacing": [12 / n for n in shape], "boundary": list(boundary)}
    found, grid = first_rate(hc.Case(model=model, grid=grid, initial={"expression": start}))
    expected = on_grid(exact(source, dimension, phi=sympy.sympify(start)), grid)
    if boundary[1:] == (OPEN,):  # y φ² jumps at the box's edge, and so has some of the one wave that is left out
        nyquist = (-1) ** np.arange(shape[1])
        expected -= (expected * nyquist).mean(axis=1, keepdims=True) * nyquist
    assert found == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("boundary", [(OPEN, OPEN), (WALL, OPEN), (WALL, WALL)], ids="-".join)
def test_mu_is_the_variational_derivative(boundary):
    energy = (
        f"phi^4 + (1 + phi^2)*{STEEPNESS} + dx(phi)^4 + phi*lap(phi)^2 + dot(grad(phi^2), grad(phi)) + dy(dy(phi))^2"
    )
    phi, start = sympy.Function("phi")(*X[:2]), wave(boundary)
    (equation,) = sympy.calculus.euler_equations(exact(energy, 2, phi=phi), [phi], X[:2])
    model = {"name": "allen-cahn", "energy": f"{energy} + lap(phi)^2"}
    mu = equation.lhs.subs(phi, sympy.sympify(start)).doit() + exact("2*lap(lap(phi))", 2, phi=sympy.sympify(start))
    case = hc.Case(model=model, grid={"shape": [24, 24], "spacing": 0.5, "boundary": list(boundary)})
    found, grid = first_rate(override(case, {"initial.expression": start}))
    assert found == pytest.approx(-on_grid(mu, grid), abs=2e-5)


def test_a_start_may_hold_derivatives():
    field = solved(small((8, 8), grid__refine=False, initial__expression="lap(x^2*y) + dot([1, 0], grad(x*y))"), 0)[0]
    assert field == pytest.approx(3.0 * np.indices((8, 8))[1], abs=1e-12)


@pytest.mark.parametrize("laplacian", ["spectral", "isotropic"])
@pytest.mark.parametrize("typed", [f"1.5*{STEEPNESS}", "3*(dx(phi)^2 + dy(phi)^2)/2", "-1.5*phi*lap(phi)"])
def test_a_gradient_energy_that_is_typed_out_is_kappa(typed, laplacian):
    by_kappa, by_text = (
        small(model=model, grid__laplacian=laplacian)
        for model in ({"energy": WELL, "kappa": 3}, {"energy": f"{WELL} + {typed}"})
    )
    with hc.Simulation(by_text) as ours, hc.Simulation(by_kappa) as theirs:
        assert ours.case.model.kappa == 0 and ours.model is not None
        assert ours.step(20).length == pytest.approx(theirs.step(20).length, rel=1e-12)
        stages = [each._solver.stepper.evaluator._stages for each in (ours, theirs)]
        one, other = ([loop._kernel.name.key for stage in each for loop in stage.loops] for each in stages)
        assert len(one) == 2 and one[1] == other[1]  # the first has the double well, written in another order


KAPPAS, MOBILITIES = np.array([[2.0, 0.7], [0.7, 1.0]]), np.array([[1.0, -0.3], [-0.3, 0.5]])
CURVATURES = np.array([[-1.0, 0.4], [0.4, 0.3]])


def two_fields(mobility="{}", size=1.0, **fields):
    """Fields with those matrices. `size` is the unit of b."""
    b, (m, k, c) = f"(b/{size})", (MOBILITIES, KAPPAS, CURVATURES)
    energy = f"{c[0, 0]}*a^2/2 + {c[0, 1]}*a*{b} + {c[1, 1]}*{b}^2/2 + a^4 + {b}^4 + {k[0, 1]}*dot(grad(a), grad({b}))"
    rows = {u: {v: mobility.format(m[i, j] * size ** (i + j)) for j, v in enumerate("ab")} for i, u in enumerate("ab")}
    tables = {u: {"kappa": k[i, i] / size ** (2 * i), "mobility": rows[u], **fields} for i, u in enumerate("ab")}
    return {"energy": energy, "fields": tables}


@pytest.mark.parametrize(
    ("changes", "size", "mobility", "transforms"),
    [
        ({}, 1.0, "{}", 4),
        ({"grid.boundary": WALL}, 1.0, "{}", 4),
        ({"grid.precision": "single"}, 1e-15, "{}", 4),
        ({"scheme": {"name": "eyre", "dt": 0.001}}, 1.0, "{}", 4),
        ({}, 1e8, "{}*(1 + a^2)", 12),
    ],
    ids=str,
)
def test_small_waves_under_matrices_grow_as_the_matrix_exponential(changes, size, mobility, transforms):
    pattern, k2 = "cos(2*pi*x/16)*cos(2*pi*y/24)", (2 * np.pi / 16) ** 2 + (2 * np.pi / 24) ** 2
    starts = {"a": {"expression": f"1e-4*{pattern}"}, "b": {"expression": f"{-2e-4 * size}*{pattern}"}}
    case = override(small((16, 24), model=two_fields(mobility, size), initial=starts), changes)
    with hc.Simulation(case) as simulation:
        start, end = simulation.state.local_field("a")[0, 0], simulation.advance_to(8).local_field()
        assert program_of(simulation.case).transforms == transforms
    wanted = expm(-8 * k2 * MOBILITIES @ (CURVATURES + k2 * KAPPAS)) @ [1, -2]
    assert [end["a"][0, 0] / start, end["b"][0, 0] / start / size] == pytest.approx(wanted, rel=0.005)


@pytest.mark.parametrize("mobility", [[2.0, 0.5], "[2, 0.5]", [2.0, 0], ["2 + phi^2", 0.5]], ids=str)
def test_a_mobility_by_axis_gives_each_direction_its_rate(mobility):
    k, start = 2 * np.pi / np.array([16, 12]), "1e-4*cos(2*pi*x/16)*cos(2*pi*y/12)"
    rate = (2 * k[0] ** 2 + (mobility[1] != 0) * 0.5 * k[1] ** 2) * (1 - k @ k)
    field = solved(small((16, 12), model={"mobility": mobility}, initial__expression=start), 5)[0]
    assert field[0, 0] == pytest.approx(1e-4 * math.exp(5 * rate), rel=0.002)


def test_three_fields_with_a_singular_mobility_keep_their_sum():
    rows = {u: {"mobility": {v: 2 if u == v else -1 for v in "abc"}, "kappa": 1 + i} for i, u in enumerate("abc")}
    model = {"energy": "a^2*(1 - a)^2 + b^2*(1 - b)^2 + 2*c^2*(1 - c)^2", "fields": rows}
    a, b = 1 / 3 + np.random.default_rng(0).uniform(-0.1, 0.1, (2, 24, 24))
    for changes in ({}, {"scheme": {"name": "eyre", "dt": 1.0}}, {"model.temperature": 1e-3}):
        fields = solved(override(small((24, 24), model=model), changes), 100, start={"a": a, "b": b, "c": 1 - a - b})[0]
        assert np.ptp(fields["a"]) > 0.3 and sum(fields.values()) == pytest.approx(1, abs=1e-6)


def test_a_field_with_no_mobility_stays_and_acts_on_the_others():
    model = {"energy": "(a - b)^2/2", "fields": {"a": {"conserved": False, "kappa": 0}, "b": {"mobility": 0}}}
    a, b = np.random.default_rng(0).normal(size=(2, 8, 8))
    fields = solved(small((8, 8), model=model), 1, start={"a": a, "b": b})[0]
    assert fields["b"] == pytest.approx(b, abs=1e-13)
    assert fields["a"] == pytest.approx(b + (a - b) / math.e, abs=2e-3)


def test_cahn_hilliard_as_a_source_is_cahn_hilliard():
    model = {"energy": WELL, "contact_angle": 60}
    plain = small(model=model, grid__boundary=WALL, grid__refine=False, initial__amplitude=0.5)
    written = override(plain, {"model": {"energy": WELL, "mobility": 0, "source": "lap(mu(phi))"}})
    wetting = {"model.wall_energy": "-sqrt(2)/12*(3*phi - phi^3)"}
    assert solved(override(written, wetting), 30)[0] == pytest.approx(solved(plain, 30)[0], abs=0.02)


def test_a_wave_is_carried_at_its_speed():
    model = {"energy": "0", "kappa": 0, "mobility": 0, "source": "-dot(v, grad(phi))", "parameters": {"v": [3, -1]}}
    field = solved(small((32, 16), model=model, initial__expression="exp(cos(2*pi*x/Lx) + sin(2*pi*y/Ly))"), 4)[0]
    x, y = np.indices((32, 16))
    assert field == pytest.approx(
        np.exp(np.cos(2 * np.pi * (x - 12) / 32) + np.sin(2 * np.pi * (y + 4) / 16)), abs=0.01
    )


def test_a_mean_holds_the_volume_and_costs_no_transform():
    case = small(model={"name": "allen-cahn", "source": "mean(mu(phi))"}, initial__mean=0.2, initial__amplitude=0.5)
    with hc.Simulation(case) as simulation:
        assert simulation.advance_to(30).mean == pytest.approx(0.2, abs=1e-12) and simulation.state.minimum < -0.9
    assert program_of(override(case, {"model.source": "mean(phi^3 - phi)"})).transforms == 2


def test_an_energy_with_means_has_their_variational_derivative():
    """F/V = ⟨φ²⟩² + ⟨φ⟩ ⟨|∇φ|²⟩, for φ = 1 + cos kx."""
    model = {"name": "allen-cahn", "energy": f"mean(phi^2)^2 + phi*mean({STEEPNESS})"}
    case, k = small((12, 8), model=model, initial__expression="1 + cos(pi*x/6)"), sympy.pi / 6
    found, grid = first_rate(case)
    mu = 4 * 1.5 * (1 + sympy.cos(k * X[0])) + k**2 / 2 + 2 * k**2 * sympy.cos(k * X[0])
    assert found == pytest.approx(-on_grid(mu, grid), abs=1e-5)
    with hc.Simulation(case) as simulation:
        assert simulation.state.energy == pytest.approx(1.5**2 + float(k) ** 2 / 2, rel=1e-12)
        assert (np.diff([simulation.step().energy for _ in range(200)]) < 0).all()


def test_means_of_means():
    source = "mean((phi - mean(phi))^2) * exp(phi*mean(phi))"
    case = small((12, 8), model={"energy": "0", "mobility": 0, "source": source}, initial__expression="1 + cos(pi*x/6)")
    found, grid = first_rate(case)
    assert found == pytest.approx(on_grid(sympy.exp(1 + sympy.cos(sympy.pi * X[0] / 6)) / 2, grid), abs=1e-5)


def test_the_battery_fills_at_its_current():
    with hc.Simulation(derivatives.example("battery", **{"grid.shape": [48, 32]})) as simulation:
        state = simulation.advance_to(100)
        assert state.mean == pytest.approx(0.2 + 100 * 0.002, abs=1e-4) and state.maximum - state.minimum > 0.8


@pytest.mark.parametrize("scheme", [{}, {"dt": 0.8}, {"name": "eyre", "dt": 0.8}], ids=str)
def test_latent_heat_is_conserved_at_any_step(scheme):
    with hc.Simulation(derivatives.example("dendrite", **{"grid.shape": [40, 40], "scheme": scheme})) as simulation:
        before, after = simulation.state.mean, simulation.advance_to(40).mean
        assert after["phi"] - before["phi"] > 0.02
        assert after["U"] - before["U"] == pytest.approx((after["phi"] - before["phi"]) / 2, abs=1e-12)


@pytest.mark.parametrize("start", ["0.3", "0", "-1 + 1e-16*cos(x)", "tanh(x - 8)"])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_an_angle_does_no_harm_where_the_field_is_flat(start, precision):
    """A field that varies along x alone has the gradient energy of kappa = W²."""
    case = small((32, 8), grid__boundary=[WALL, OPEN], grid__precision=precision, initial__expression=start)
    models = [{"energy": anisotropic(0.05)}, {"energy": WELL, "kappa": 1.05**2}]
    ours, plain = (solved(override(case, {"model": {"name": "allen-cahn", **each}}), 2)[0] for each in models)
    assert ours == pytest.approx(plain, abs=1e-3) and np.ptp(ours, axis=1).max() < 1e-5


@pytest.mark.parametrize("shape", [(24, 24), (25, 25)])
def test_anisotropy_lowers_the_energy_and_keeps_x_and_y_alike(shape):
    start = np.random.default_rng(0).uniform(-0.5, 0.5, shape)
    with hc.Simulation(small(shape, model={"energy": anisotropic(0.06)}), start=start + start.T) as simulation:
        energies = [simulation.step().energy for _ in range(600)]
        field = simulation.state.local_field()
    assert (np.diff(energies) < 0).all() and np.ptp(field) > 1.8 and field == pytest.approx(field.T, abs=1e-6)


def test_anisotropy_between_walls_is_the_mirrored_periodic_run():
    """The periodic box lacks only the shortest wave, which a field between walls does not have either."""
    start, model = np.random.default_rng(0).uniform(-0.5, 0.5, (9, 12)), {"energy": anisotropic(0.05)}
    walled = solved(small((9, 12), model=model, grid__boundary=WALL, scheme__dt=0.01), 1, start=start)[0]
    mirrored = solved(small((18, 24), model=model, scheme__dt=0.01), 1, start=with_mirror_images(start, [WALL] * 2))[0]
    assert walled == pytest.approx(mirrored[:9, :12], abs=1e-10)


@pytest.mark.parametrize("angle", ["3*{}", "4*({} - 0.3)", "-2*{} + x/9", "2.5*{}"])
def test_multiples_of_an_angle(angle):
    text, start = f"cos({angle.format(ANGLE)}) + 2*sin({angle.format(ANGLE)})", "sin(pi*x/6 + 0.1) + cos(pi*y/4 + 0.2)"
    model = {"energy": "0", "mobility": 0, "source": text}
    found, grid = first_rate(small((12, 8), model=model, initial__expression=start))
    assert found == pytest.approx(on_grid(exact(text, 2, phi=sympy.sympify(start)), grid), abs=1e-5)


def test_wulffs_shape():
    found, wulff = derivatives.wulff()
    assert found - 1 == pytest.approx(wulff - 1, rel=0.01)


@pytest.mark.parametrize("activity", [(1, 0), (-1, -4)])
def test_the_phases_of_active_model_b_plus(activity):
    """They follow from the pseudo-density of Tjhung, Nardini and Cates, and depend on ζ − 2λ alone."""
    assert derivatives.active_phases(*activity) == pytest.approx([-0.863683, 1.095573], abs=1e-3)


@pytest.mark.long
def test_activity_reverses_ripening():
    def spread(**activity):
        changes = {"grid.shape": [128, 128], **{f"model.parameters.{key}": each for key, each in activity.items()}}
        with hc.Simulation(derivatives.example("active-model-b-plus", **changes)) as simulation:
            fields = [simulation.advance_to(time).local_field() for time in (300, 30_000)]
        return [np.std((each > 0).reshape(2, 64, 2, 64).sum(axis=(1, 3))) for each in fields]

    active, passive = spread(), spread(**{"lambda": 0, "zeta": 0})
    assert active[1] < active[0] / 2 and passive[1] > 2 * passive[0]


@pytest.mark.long
def test_three_like_liquids_meet_at_120_degrees():
    assert derivatives.junction_angles() == pytest.approx([120, 120], abs=2)


@pytest.mark.long
def test_the_dendrites_tip():
    """An independent spectral solver has 76.7, which is good to 1%."""
    tips, _, warnings = derivatives.dendrite_tips([300], **{"grid.shape": [160, 160]})
    assert tips == pytest.approx([76.7], rel=0.02) and warnings == []


@pytest.mark.slow
def test_the_dendrites_tip_at_the_end_of_pfhub_3():
    tips, _, warnings = derivatives.dendrite_tips()
    assert tips == pytest.approx([76.7, 199.2, 276.7], rel=0.02) and warnings == []


@pytest.mark.long
def test_pfhub_7_has_order_2():
    assert derivatives.order(derivatives.pfhub_7_by_step()) == pytest.approx(2, abs=0.2)


@pytest.mark.long
def test_a_manufactured_solution_with_every_kind_of_term_shows_order_2():
    """In time, and in the spacing across the walls, whose flux and value are those of the solution."""
    t, (x, y) = sympy.Symbol("t"), X[:2]
    cx, cy, sy = sympy.cos(sympy.pi * x / 6), sympy.cos(sympy.pi * y / 6), sympy.sin(sympy.pi * y / 6)
    known = {
        "a": cx * sympy.cos(t) / 3 + sy * cx * t / 5,
        "b": cy * sympy.exp(-t) / 2 + cx * t / 4,
        "u": cx * sy * t / 3,
    }
    energy = "a^4/4 + a*b*u + (1 + a^2)*dot(grad(a), grad(a))/2 + dot(grad(b), grad(b))/2 + dot(grad(a), grad(b))/3"
    energy += " + dy(b)^4/10 + lap(a)^2/10 + dot(grad(u), grad(u))/2"
    fields = {name: sympy.Function(name)(x, y) for name in known}
    equations = sympy.calculus.euler_equations(exact(energy, 2, **fields), list(fields.values()), [x, y])
    mus = [each.lhs.subs(dict(zip(fields.values(), known.values(), strict=True))).doit() for each in equations]
    by_value = dict(zip(known.values(), mus, strict=True))
    names = {**known, "mu": by_value.get, "rate": lambda a: a.diff(t), "mean": lambda a: _box_mean(a, x, y)}
    pulls = {
        "a": "dx((1 + a^2)*dx(mu(a))) + dy(dy(mu(a)))/2 - lap(mu(b))/4",
        "b": "lap(mu(b)) - lap(mu(a))/4",
        "u": "-mu(u)/(1 + dx(a)^2)",
    }
    sources = {
        "a": "-dot([0, 1], grad(a)) + lap(dx(a)^2)/5",
        "b": "-b*mean(a^2) - tanh(mu(b))/5",
        "u": "lap(u) + rate(a)/2 + u*rate(b)",
    }
    tables = {
        "a": {
            "mobility": {"a": ["1 + a^2", 0.5], "b": -0.25},
            "flux": {"x_high": f"mu(a) - ({mus[0].subs(x, 6)})"},
        },
        "b": {"mobility": {"a": -0.25, "b": 1}},
        "u": {"conserved": False, "mobility": "1/(1 + dx(a)^2)", "value": {"x_low": str(known["u"].subs(x, 0))}},
    }
    for name, table in tables.items():
        missing = known[name].diff(t) - exact(f"{pulls[name]} + {sources[name]}", 2, **names)
        table["source"] = f"{sources[name]} + {missing}"
    case = hc.Case(
        model={"energy": energy, "fields": tables},
        grid={"shape": [16, 45], "spacing": [0.375, 12 / 45], "boundary": [WALL, OPEN]},
        initial={name: {"expression": str(each)} for name, each in known.items()},
    )
    by_step = {dt: solved(override(case, {"scheme.dt": dt}), 1)[0] for dt in (0.004, 0.002, 0.001)}
    changes = {dt: max(np.abs(by_step[dt][u] - by_step[dt / 2][u]).max() for u in known) for dt in (0.004, 0.002)}

    finer = override(case, {"scheme.dt": 0.001, "grid.shape": [32, 45], "grid.spacing": [0.1875, 12 / 45]})
    errors = {}
    for each, found in ((case, by_step[0.001]), (finer, solved(finer, 1)[0])):
        wanted = {u: on_grid(known[u].subs(t, 1), each.grid.build()) for u in known}
        errors[each.grid.spacing[0]] = max(np.abs(found[u] - wanted[u]).max() for u in known)
    assert derivatives.order(changes) == pytest.approx(2, abs=0.15)
    assert derivatives.order(errors) > 1.85 and errors[0.1875] < 5e-4


def _box_mean(expression, x, y):
    return sympy.integrate(sympy.expand(expression), (x, 0, 6), (y, 0, 12)) / 72


@pytest.mark.parametrize("boundary", [[OPEN, OPEN], [WALL, WALL], [OPEN, WALL, OPEN]], ids="-".join)
@pytest.mark.parametrize("model", [{}, {"mobility": "1 + phi^2", "temperature": 0.01}], ids=str)
def test_dealiasing_leaves_out_the_shortest_third(boundary, model):
    shape = (12, 15, 10)[: len(boundary)]
    field = solved(small(shape, model=model, grid__boundary=boundary, grid__dealias=True, initial__amplitude=1), 3)[0]
    modes = np.abs(np.fft.fftn(mirrored := with_mirror_images(field, boundary)))
    k = np.meshgrid(*(np.abs(np.fft.fftfreq(n)) for n in mirrored.shape), indexing="ij")
    is_short = np.max(k, axis=0) > 1 / 3 - 1e-9
    assert modes[is_short].max() < 1e-12 * modes.max() < modes[~is_short & (np.max(k, axis=0) > 0.24)].max()


@pytest.mark.long
def test_a_quench_that_aliases_is_cured_by_a_finer_grid_or_a_filter():
    free = derivatives.example("active-model-b-plus", grid={"shape": [96, 96]}, initial={"mean": 0.0})
    with hc.Simulation(override(free, {"grid.refine": True})) as simulation:
        assert simulation.advance_to(2000).maximum < 2 and len(simulation.grids) > 1 and simulation.warnings == []
    case = override(free, {"grid.refine": False})
    with hc.Simulation(case) as simulation:
        while not simulation.warnings and simulation.state.step < 2000:
            simulation.step()
        assert "the grid does not resolve" in simulation.warnings[0]
    with hc.Simulation(override(case, {"grid.dealias": True})) as simulation:
        assert simulation.advance_to(2000).maximum < 2


@pytest.mark.parametrize("name", ["dx", "dt", "mu", "sum", "rate", "pressure", "grad", "lap", "dot"])
def test_a_users_own_name_keeps_its_meaning(name):
    model = {"energy": "0", "mobility": 0, "source": f"{name}*(dx(ux) + mean(ux))", "parameters": {name: 3}}
    case = small((12, 4), model={**model, "fields": {"ux": {}}}, initial__expression="1 + sin(pi*x/6)")
    found, grid = first_rate(case)
    assert found == pytest.approx(on_grid(3 + sympy.pi / 2 * sympy.cos(sympy.pi * X[0] / 6), grid), abs=1e-5)


def pair(a, b=(), **model):
    return {"model": {"energy": "a^2 + b^2", "fields": {"a": a, "b": dict(b)}, **model}}


WALLED = {"grid.boundary": WALL}
CUBIC = f"(0.8 + 0.8*(dx(phi)^4 + dy(phi)^4 + dz(phi)^4)/{STEEPNESS}^2)^2*{STEEPNESS}"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.energy": anisotropic(0.068)}, "ill-posed.*anisotropy is too strong.*1/15"),
        ({"model.energy": anisotropic(-0.07, " - 1")}, "anisotropy is too strong"),
        ({"model.energy": f"{WELL} + {CUBIC}", "grid.shape": [8, 8, 8]}, "anisotropy is too strong"),
        ({"model.energy": f"{WELL} - {STEEPNESS}"}, "ill-posed.*gradient energy or the diffusion is negative"),
        ({"model.energy": f"{WELL} + phi*{STEEPNESS}"}, "ill-posed.*near phi = "),
        ({"model": {"mobility": 0, "source": "-lap(phi)"}}, "ill-posed"),
        (pair({"kappa": 1}, {"kappa": 1}, energy="2*dot(grad(a), grad(b))"), "ill-posed.*matrix"),
        (
            pair({"mobility": {"a": 1, "b": 2}}, {"mobility": {"a": 2, "b": 1}}),
            "mobility matrix of a and b is not positive",
        ),
        (pair({"mobility": {"a": 1, "b": "2 + a"}}, {"mobility": {"a": "2 + a", "b": 1}}), "not positive at the start"),
        (pair({"mobility": {"b": 1e-9}}), "not positive"),
        (pair({"mobility": {"a": 1, "b": 0.5}}, temperature=0.1), "must be symmetric"),
        (pair({"mobility": {"a": 1, "b": 0.5}}, {"conserved": False}), "can't join a conserved field"),
        (pair({"mobility": {"c": 1}}), "no field called 'c'"),
        (pair({"source": "rate(b)"}, {"source": "rate(a)"}), "rates depend on themselves"),
        (pair({"source": "a*rate(b)"}, temperature=0.1), "a rate is mostly noise"),
        ({"model.source": "rate(phi)/2"}, "rates depend on themselves"),
        ({"model": {"mobility": "1 + dx(phi)^2", "temperature": 0.1}}, "can't depend on a gradient"),
        ({"model": {"mobility": 0, "temperature": 0.1}}, "every mobility is 0"),
        ({"model.mobility": [1, 2, 3]}, "one for each of the 2 axes"),
        ({"model.mobility": "[1, -2]"}, "mobility is negative"),
        ({"model": {"name": "allen-cahn", "mobility": [1, 2]}}, "only that of a conserved field"),
        ({"model.energy": "mu(phi)^2"}, r"can't use mu\(…\)"),
        ({"initial.expression": "mean(x)"}, "can't use mean"),
        ({"model.linear": "dx(k2)"}, "can't use dx"),
        ({"model.source": "mu(2*phi)"}, "takes the name of a field"),
        ({"model.source": "dz(phi)"}, "the grid has only x and y"),
        ({"model.source": "grad(phi)"}, "is a vector, and should be a scalar"),
        ({"model.source": "grad(phi)^2"}, r"dot\(v, w\)"),
        ({"model.source": "div(phi)"}, "div needs a vector"),
        ({"model.source": "div(grad(phi) + 1)"}, "adding to a vector needs a vector"),
        ({"model.source": "dot([1, 0, 0], grad(phi))"}, "needs 2 components"),
        ({"model.source": "lap(" * 5 + "phi" + ")" * 5}, "of order 8 at most"),
        ({"model.source": "div(grad(" * 40 + "phi" + "))" * 40}, "over 20,000 operations"),
        ({"model.flux": 1}, "needs walls"),
        ({"model.value": 1, **WALLED}, "a conserved field can't be held"),
        ({"model": {"name": "allen-cahn", "value": 1, "flux": 1}, **WALLED}, "has a flux too"),
        ({"model": {"name": "allen-cahn", "value": "phi"}, **WALLED}, "may depend on x, y, t"),
        ({"model": {"name": "allen-cahn", "value": 1, "kappa": 0}, **WALLED}, "nothing carries it"),
        ({"model": {"name": "swift-hohenberg", "value": 1}, **WALLED}, "has others"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Simulation(small(**changes)).close()


def test_an_ill_posed_case_has_status_2_and_leaves_nothing(tmp_path):
    result = coarsen(case_file(small(model={"energy": anisotropic(0.1)})), "-o", "run", status=2)
    assert "anisotropy" in the_message(result) and not (tmp_path / "run").exists()


def test_a_strong_anisotropy_is_accepted_with_rounded_corners():
    assert np.ptp(solved(derivatives.example("facets", **{"grid.shape": [32, 32]}), 100)[0]) > 1.8
