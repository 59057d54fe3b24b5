"""Noise, solved fields, flow and the box's own walls in a domain, against what is known apart from our code."""

import numpy as np
import pytest
from scipy.special import i0, j1

import hpc_coarsen as hc

R = 20
SQUARE = "((x - 28.2)^2 + (y - 27.9)^2)"
DISC = {"shape": [56, 56], "domain": f"{R} - sqrt{SQUARE}"}
X, Y = np.meshgrid(np.arange(56) - 28.2, np.arange(56) - 27.9, indexing="ij")
RADIUS = np.hypot(X, Y)
WELL_INSIDE = RADIUS < R - 2
FROZEN = {"mobility": 0, "kappa": 0}
AT_REST = {"mean": 0, "amplitude": 0}


def solved_in_disc(unknown, energy="0", **grid):
    model = {"energy": energy, "fields": {"c": FROZEN, "V": unknown}}
    with hc.Simulation(hc.Case(model=model, grid=DISC | grid, initial={"mean": 1, "amplitude": 0})) as simulation:
        return simulation.step(2).quantity("V")


def assert_close(found, exact, share):
    assert np.abs(np.asarray(found) - exact)[WELL_INSIDE].max() < share * np.abs(exact[WELL_INSIDE]).max()


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    ("unknown", "energy"),
    [
        ({"solve": "2*lap(V) + c", "value": 3}, "0"),
        ({"solve": "div(2*c*grad(V)) + c", "value": 3}, "0"),
        ({"solve": "mu(V)", "kappa": 2, "value": 3}, "-c*V"),
        ({"solve": "mu(V)", "value": 3}, "c*V - c*dot(grad(V), grad(V))"),
    ],
)
def test_a_charged_disc_whose_edge_is_held(unknown, energy, precision):
    assert_close(solved_in_disc(unknown, energy, precision=precision), 3 + (R**2 - RADIUS**2) / 8, 0.02)


def test_a_floating_potential_has_no_mean_over_the_domain():
    """The source is a mode of the closed disc. In the second case a flux through the edge balances it."""
    k = 1.841184 / R
    series = f"(x - 28.2)*{k}/2*(1 - {k**2}*{SQUARE}/8 + {k**4}*{SQUARE}^2/192 - {k**6}*{SQUARE}^3/9216)"
    assert_close(solved_in_disc({"solve": f"lap(V) + {k**2}*{series}"}), j1(k * RADIUS) * X / RADIUS, 0.02)
    source = f"{SQUARE} - mean({SQUARE})"
    exact = R**2 * RADIUS**2 / 8 - RADIUS**4 / 16 - R**4 / 24
    assert_close(solved_in_disc({"solve": f"lap(V) + {source}"}), exact, 0.03)


def test_a_net_charge_in_a_closed_domain_is_refused():
    with pytest.raises(hc.InputError, match="V has no solution"):
        solved_in_disc({"solve": "lap(V) + c"})


def test_a_double_layer_inside_a_disc():
    """So small a potential is Debye and Hückel's."""
    found = solved_in_disc({"solve": "100*lap(V) - c*sinh(V)", "value": 0.1})
    assert_close(found, 0.1 * i0(RADIUS / 10) / i0(R / 10), 0.01)


def test_a_field_that_is_solved_at_each_point():
    assert_close(solved_in_disc({"solve": "V^3 + V - c*(x^3 + x)"}), X + 28.2, 1e-6)


def test_a_charged_mixture_keeps_its_mass_and_loses_energy():
    model = {
        "energy": "(c^2 - 1)^2/4 + 0.2*(c - mean(c))*V - exp(c/2)*dot(grad(V), grad(V))/2",
        "fields": {"c": {"kappa": 2}, "V": {"solve": "mu(V)"}},
    }
    start = {"expression": "0.1 + 0.5*sin(x/2.5)*cos(y/3)"}
    with hc.Simulation(hc.Case(model=model, grid=DISC, initial=start)) as simulation:
        mean = simulation.advance_to(0).mean
        energies = [simulation.advance_to(time).energy for time in range(1, 12)]
        assert (np.diff(energies) < 0).all() and simulation.advance_to(12).mean == pytest.approx(mean, abs=1e-12)


@pytest.mark.parametrize("edge", ["10 - abs(y - 20)", "10 - abs(y - 10 - x/3)"])
def test_diffusion_along_a_channel_between_two_walls(edge):
    """What enters by a flux stays, and a held value fills the channel, at whatever angle that meets the wall."""
    grid = {"shape": [48, 48], "boundary": "no-flux", "domain": f"min({edge}, 99)".replace("y - 10", "y - 16")}

    def run(time, **walls):
        model = {"energy": "0", **FROZEN, "source": "lap(phi)", **walls}
        with hc.Simulation(hc.Case(model=model, grid=grid, initial=AT_REST)) as simulation:
            state = simulation.advance_to(time)
            return state.mean, state.minimum, state.maximum

    assert run(100, flux={"x_low": 0.1})[0] == pytest.approx(0.1 * 100 / 48, rel=0.005)
    assert run(20000, value={"x_low": 2})[1:] == pytest.approx((2, 2), rel=0.002)


def test_a_channel_between_held_walls_has_the_profile_of_a_line():
    fields = {"c": {**FROZEN, "source": "div(grad(c))", "value": {"x_low": 1}}}
    fields["V"] = {"solve": "lap(V)", "value": {"x_low": 0, "x_high": 48}}
    grid = {"shape": [48, 40], "boundary": ["no-flux", "periodic"], "domain": "10 - abs(y - 20)"}
    with hc.Simulation(hc.Case(model={"energy": "0", "fields": fields}, grid=grid, initial=AT_REST)) as simulation:
        state = simulation.advance_to(50)
        assert state.mean == pytest.approx(2 * np.sqrt(50 / np.pi) / 48, rel=0.005)
        assert state.average("dx(V)") == pytest.approx(1, rel=0.005)
        assert state.average("abs(V - x)") < 0.02


@pytest.mark.parametrize(
    "flow",
    [{"viscosity": 2}, {"viscosity": "2 + phi"}, pytest.param({"viscosity": 2, "density": 1}, marks=pytest.mark.long)],
)
def test_poiseuille_flow_along_a_round_pipe(flow):
    model = {"energy": "phi^2/2", "flow": {**flow, "force": [0, 0, 1e-4]}}
    with hc.Simulation(hc.Case(model=model, grid=DISC | {"shape": [56, 56, 4]}, initial=AT_REST)) as simulation:
        state = simulation.advance_to(400)
        assert_close(np.asarray(state.quantity("uz"))[..., 0], 1e-4 * (R**2 - RADIUS**2) / 8, 0.03)
        assert state.average("uz") == pytest.approx(1e-4 * R**2 / 16, rel=0.03)


def test_a_swirl_in_a_disc_carries_a_field_round():
    """The force (−y, x) drives the angular speed (R² − r²) / 8η. Its pressure is that of the gradient (x, y) alone."""
    force = ["1e-3*(x - 28.2 - (y - 27.9))", "1e-3*(x - 28.2 + y - 27.9)"]
    model = {"energy": "0", **FROZEN, "flow": {"force": force}}
    with hc.Simulation(hc.Case(model=model, grid=DISC, initial={"expression": "x - 28.2"})) as simulation:
        state = simulation.advance_to(20)
        turn = 1e-3 * (R**2 - RADIUS**2) / 8
        assert_close(state.quantity("uy"), turn * X, 0.03)
        assert_close(state.local_field(), X * np.cos(20 * turn) + Y * np.sin(20 * turn), 0.03)
        pressure = f"1e-3*({SQUARE} - {R}^2/2)/2"
        assert state.average(f"(pressure - {pressure})^2") < 0.1**2 * state.average(f"({pressure})^2")


@pytest.mark.parametrize(
    "flow", [{"viscosity": 0.5}, pytest.param({"viscosity": "exp(phi)", "density": 1}, marks=pytest.mark.long)]
)
def test_a_fluid_mixture_keeps_its_mass_and_loses_energy(flow):
    start = {"expression": "0.1 + 0.5*sin(x/2.5)*cos(y/3)"}
    case = hc.Case(model={"energy": "(phi^2 - 1)^2/4", "kappa": 2, "flow": flow}, grid=DISC, initial=start)
    with hc.Simulation(case) as simulation:
        mean = simulation.advance_to(0).mean
        energies = [simulation.advance_to(time).energy for time in range(2, 30, 2)]
        assert (np.diff(energies) < 0).all() and simulation.advance_to(30).mean == pytest.approx(mean, abs=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        {"conserved": False},
        {"conserved": True},
        pytest.param({"conserved": True, "mobility": [1, 0.5]}, marks=pytest.mark.long),
        pytest.param({"conserved": True, "mobility": "1 + tanh(phi)/2"}, marks=pytest.mark.long),
        pytest.param({"conserved": False, "mobility": "1 + tanh(3*phi)/2"}, marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("boundary", ["periodic", pytest.param("no-flux", marks=pytest.mark.long)])
def test_noise_gives_each_mode_of_a_channel_its_share_of_the_energy(model, boundary):
    """With f = φ²/2, a wave along the channel has the variance kT / (V (1 + κ k²)), where V is the channel's volume."""
    grid = {"shape": [16, 32], "boundary": boundary, "domain": "8 - abs(y - 16)"}
    field = {"kappa": 1, **model}
    case = hc.Case(
        model={"energy": "phi^2/2", "fields": {"phi": field}, "temperature": 0.1}, grid=grid, initial=AT_REST
    )
    k = 2 * np.pi / 16 * np.arange(2, 6)
    x = np.arange(16) + (boundary != "periodic") / 2
    with hc.Simulation(case) as simulation:
        weight = simulation.advance_to(0).quantity("domain")
        fields = np.array([simulation.advance_to(10 + time).local_field() for time in range(1500)])
    amplitudes = (fields * weight).sum(axis=2) @ np.cos(np.outer(x, k)) / weight.sum()
    assert np.mean(amplitudes.var(axis=0) * (1 + k**2)) * 2 * 256 / 0.1 == pytest.approx(1, abs=0.06)
    means = (fields * weight).sum(axis=(1, 2)) / weight.sum()
    assert abs(means.mean()) < (1e-12 if model["conserved"] else 0.004)


@pytest.mark.long
@pytest.mark.parametrize(
    "model", [{}, {"energy": "(1 + phi)*log(1 + phi) + (1 - phi)*log(1 - phi)", "mobility": "1 - phi^2"}]
)
def test_a_noisy_disc_is_like_the_open_box_away_from_its_edge(model):
    """The outside, where the field is divided by a small weight, must neither slow the run nor stop it."""

    def squares(grid):
        start = {"mean": 0.0 if model else 1.0, "amplitude": 0}
        case = hc.Case(model={"temperature": 0.05, **model}, grid=grid, initial=start)
        with hc.Simulation(case) as simulation:
            fields = np.array([simulation.advance_to(5 + time).local_field() for time in range(200)])
            assert simulation.warnings == []
        return fields[:, RADIUS < R - 4].var(), np.diff(fields, axis=1, prepend=0)[:, RADIUS < R - 4].var()

    kept = (55 / 56) ** 2  # the share of the modes that a domain has, as it leaves out each axis's shortest wave
    assert squares(DISC) == pytest.approx(kept * np.array(squares({"shape": [56, 56]})), rel=0.03)
