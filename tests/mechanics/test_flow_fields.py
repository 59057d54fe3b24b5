"""The velocity that given forces drive, against exact solutions."""

import numpy as np
import pytest
from helpers import OPEN, WALL

import hpc_coarsen as hc


def simulation(flow, shape, spacing=1.0, boundary=OPEN, start="1", precision="double", **model):
    grid = {"shape": shape, "spacing": spacing, "boundary": boundary, "precision": precision}
    return hc.Simulation(hc.Case(model={"flow": flow, **model}, grid=grid, initial={"expression": start}))


def velocity(state, dimension):
    return np.array([state.quantity(f"u{name}") for name in "xyz"[:dimension]])


def places(shape, boundary, spacing=1.0):
    return np.meshgrid(
        *((np.arange(n) + 0.5 * (kind == WALL)) * spacing for n, kind in zip(shape, boundary, strict=True)),
        indexing="ij",
    )


def channel(dimension, across, points):
    return [points if axis == across else 4 + axis for axis in range(dimension)], [
        WALL if axis == across else OPEN for axis in range(dimension)
    ]


CHANNELS = [(2, 1, 0, 32), (2, 0, 1, 33), (3, 1, 0, 32)]
CHANNELS += [pytest.param(*each, marks=pytest.mark.slow) for each in ((2, 1, 0, 33), (3, 0, 2, 32), (3, 2, 1, 32))]


@pytest.mark.parametrize(("dimension", "across", "along", "points"), CHANNELS)
def test_poiseuille_and_couette(dimension, across, along, points):
    shape, boundary = channel(dimension, across, points)
    y, unit = places(shape, boundary)[across], np.eye(dimension)[along]
    with simulation({"viscosity": 2.0, "force": list(1e-3 * unit)}, shape, boundary=boundary) as run:
        found, exact = velocity(run.state, dimension), 1e-3 * y * (points - y) / 4
    assert np.abs(found[along] - exact).max() < 0.01 * exact.max() and np.abs(np.delete(found, along, 0)).max() < 1e-14
    assert found[along].mean() == pytest.approx(1e-3 * points**2 / 24, rel=1e-4)
    walls = {f"{'xyz'[across]}_low": list(-0.02 * unit), f"{'xyz'[across]}_high": list(0.05 * unit)}
    with simulation({"wall_velocity": walls}, shape, boundary=boundary) as run:
        assert np.abs(velocity(run.state, dimension)[along] - (0.07 * y / points - 0.02)).max() < 0.01 * 0.07


@pytest.mark.parametrize("viscosity", [1.0, "phi"])
@pytest.mark.parametrize(("dimension", "across"), [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2)])
def test_a_manufactured_flow_that_sticks_to_its_walls(dimension, across, viscosity):
    """The stream function sin(q·r) g(y), with g = y² (1 − y)² (1 + y), and in 3D a flow along its crests too."""
    shape, boundary = [48 if axis == across else 8 for axis in range(dimension)], channel(dimension, across, 48)[1]
    along = [axis for axis in range(dimension) if axis != across]
    spacing = [1 / 48 if axis == across else 0.25 + 0.1 * axis for axis in range(dimension)]
    q = np.array([2 * np.pi / (8 * spacing[axis]) for axis in along])
    y, phase, k = (
        "xyz"[across],
        " + ".join(f"{a!r}*{'xyz'[b]}" for a, b in zip(q.tolist(), along, strict=True)),
        float(np.hypot.reduce(q)),
    )
    g = f"({y}^2*(1 - {y})^2*(1 + {y}))"
    exact = {across: f"-{k}*cos({phase})*{g}"}
    for axis, share, turned in zip(along, q / k, (q[-1] / k, -q[0] / k), strict=False):
        exact[axis] = f"sin({phase})*({share}*d{y}({g}) + {turned * (dimension - 2)}*{y}*(1 - {y}^2))"
    flow = {
        "viscosity": viscosity,
        "friction": 3.0,
        "force": [f"3*({exact[a]}) - lap({exact[a]})" for a in range(dimension)],
    }
    with simulation(flow, shape, spacing, boundary, energy="0", kappa=0) as run:
        wanted = np.array([run.state.quantity(f"{exact[a]} + 0*phi") for a in range(dimension)])
        errors = np.abs(velocity(run.state, dimension) - wanted)
    # A cosine series cut off at the grid misses a kink at the wall by 0.064 spacings times the slope, which is 4 here.
    assert errors.max() < 0.07 * 4 / 48 and errors.mean() < 1e-3 * np.abs(wanted).max()


@pytest.mark.parametrize("boundary", [[OPEN, OPEN], [WALL, OPEN], [OPEN, WALL], [WALL, WALL]])
@pytest.mark.parametrize("shape", [(12, 10), (9, 15)])
def test_a_cell_of_flow_with_free_slip_and_its_pressure(boundary, shape):
    (x, y), (a, b) = places(shape, boundary), (2 * np.pi / n for n in shape)
    force = [f"{b}*sin({a}*x)*cos({b}*y) - {a}*sin({a}*x)", f"-{a}*cos({a}*x)*sin({b}*y)"]
    flow = {"viscosity": 0.7, "friction": 0.1, "force": force, "walls": WALL in boundary and "free-slip"}
    with simulation(flow, shape, boundary=boundary) as run:
        exact = np.array([b * np.sin(a * x) * np.cos(b * y), -a * np.cos(a * x) * np.sin(b * y)]) / (
            0.7 * (a * a + b * b) + 0.1
        )
        assert velocity(run.state, 2) == pytest.approx(exact, abs=1e-12)
        assert np.array(run.state.quantity("pressure")) == pytest.approx(np.cos(a * x), abs=1e-12)
        curl = np.sin(a * x) * np.sin(b * y) * (a * a + b * b) / (0.7 * (a * a + b * b) + 0.1)
        assert np.array(run.state.quantity("dx(uy) - dy(ux)")) == pytest.approx(curl, abs=1e-12)
        assert np.abs(run.state.quantity("div([ux*phi^2, uy])")).max() < 1e-12


@pytest.mark.parametrize("precision", ["double", "single"])
def test_layers_whose_viscosities_differ_a_hundredfold(precision):
    """The values are from quadrature of η u′ = const + a cosine."""
    flow = {"viscosity": "100^((1 + phi)/2)", "force": ["1e-3*sin(2*pi*y/48)", 0]}
    with simulation(
        flow, (4, 96), 0.5, start="tanh((y-12)/sqrt(2)) - tanh((y-36)/sqrt(2)) - 1", precision=precision
    ) as run:
        assert np.array(run.state.quantity("ux"))[0, [12, 36]] == pytest.approx([0.01003868, 0.00072503], rel=1e-3)


def test_a_wall_that_is_set_moving_drags_a_fluid_with_inertia():
    flow = {"density": 2.0, "viscosity": 0.5, "wall_velocity": {"y_low": [0.1, 0]}}
    y, n = (np.arange(64) + 0.5) / 2, np.arange(1, 200)[:, None]
    with simulation(flow, (4, 64), 0.5, [OPEN, WALL]) as run:
        for time in (50, 500):
            modes = 2 / (n * np.pi) * np.sin(n * np.pi * y / 32) * np.exp(-0.25 * (n * np.pi / 32) ** 2 * time)
            exact = 0.1 * (1 - y / 32 - modes.sum(axis=0))
            state = run.advance_to(time)
            assert np.abs(np.array(state.quantity("ux")) - exact).max() < 1e-3
            assert state.average("kinetic_energy") == pytest.approx(np.mean(exact**2), rel=0.02)


@pytest.mark.parametrize("dt", [4.0, 0.02])
def test_the_place_of_a_wall_does_not_depend_on_the_step(dt):
    case = hc.Case(
        model={"flow": {"density": 1.0, "viscosity": 0.5, "force": [1e-3, 0]}},
        grid={"shape": (4, 8), "boundary": [OPEN, WALL]},
        initial={"expression": "1"},
        scheme={"dt": dt},
    )
    with hc.Simulation(case) as run:
        assert run.advance_to(120).average("ux") == pytest.approx(1e-3 * 8**2 / 6, rel=2e-3)  # Poiseuille's flux


@pytest.mark.parametrize(
    ("flow", "speed"),
    [
        ({"force": ["0.1*(1 + cos(2*pi*y/Ly))", 0]}, 0),
        ({"force": ["0.1*(1 + cos(2*pi*y/Ly))", 0], "density": 2}, 0.05),
        ({"force": ["0.1 + phi", 0], "density": 2}, 0),
        ({"force": [0.1, 0], "friction": 0.5}, 0.2),
    ],
)
def test_the_mean_of_a_force_acts_on_friction_and_unless_it_holds_a_field_on_inertia(flow, speed):
    with simulation(flow, (8, 8)) as run:
        assert run.advance_to(1).average("ux") == pytest.approx(speed, abs=1e-14)
