"""A fluid with inertia starts from a given velocity, or from that of another run."""

import numpy as np
import pytest
from helpers import OPEN, WALL, case_file, coarsen, small

import hpc_coarsen as hc
from hpc_coarsen.case.file import override

# Units in which the model's own are not 1.
FLUID = {"kappa": 4, "height": 2, "mobility": 0.3, "flow": {"density": 2, "viscosity": 0.5}}
STREAM = "0.3*sin(2*pi*x/Lx)*sin(2*pi*y/Ly)"
VORTEX = [f"dy({STREAM})", f"-dx({STREAM})"]


def fluid(velocity, shape=(16, 12), **changes):
    case = small(shape, **{"model": FLUID, "initial": {"expression": "1", "velocity": velocity}, **changes})
    return override(case, {"model.flow.walls": "free-slip"} if WALL in case.grid.boundary else {})


def velocity_of(state, dimension=2):
    return np.array([state.quantity(f"u{axis}") for axis in "xyz"[:dimension]])


@pytest.mark.parametrize("boundary", [[OPEN, OPEN], [WALL, OPEN], [OPEN, WALL], [WALL, WALL]])
def test_a_taylor_green_vortex_decays_at_its_rate_and_a_gradient_is_taken_away(boundary):
    gradient = [f"{each} + d{axis}(cos(4*pi*x/Lx)*cos(2*pi*y/Ly))" for each, axis in zip(VORTEX, "xy", strict=True)]
    with hc.Simulation(fluid(gradient, grid__boundary=boundary, grid__spacing=[0.5, 0.75])) as simulation:
        (x, y), kx, ky = simulation.grid.coordinates(simulation.region), 2 * np.pi / 8, 2 * np.pi / 9
        exact = 0.3 * np.array([ky * np.sin(kx * x) * np.cos(ky * y), -kx * np.cos(kx * x) * np.sin(ky * y)])
        assert velocity_of(simulation.state) == pytest.approx(exact, abs=1e-12)
        assert velocity_of(simulation.advance_to(4)) == pytest.approx(exact * np.exp(-(kx**2 + ky**2)), abs=0.002)


@pytest.mark.parametrize("viscosity", [0.5, "exp(phi/2)"])
def test_a_uniform_velocity_carries_layers_along_and_is_kept(viscosity):
    layers = "tanh((x - 6)/sqrt(2)) - tanh((x - 18)/sqrt(2)) - 1"
    model = {"flow": {"density": 1, "viscosity": viscosity, "force": ["0", "-0.001*mean(phi^2)"]}}
    case = fluid([0.1, 0], (40, 4), model=model, initial__expression=layers, grid__spacing=0.6)
    with hc.Simulation(case) as simulation:
        start, state = simulation.state.local_field(), simulation.advance_to(30)
        assert state.local_field() == pytest.approx(np.roll(start, 5, axis=0), abs=0.02)
        assert (state.average("ux"), state.average("uy")) == pytest.approx((0.1, 0), abs=1e-6)


@pytest.mark.parametrize("boundary", [[OPEN, OPEN], [WALL, OPEN], [OPEN, WALL]])
@pytest.mark.parametrize("file", ["first", "first/checkpoints/step-000000000040.h5"])
def test_a_start_from_a_run_keeps_its_velocity(file, boundary):
    case = fluid(VORTEX, grid__boundary=boundary, grid__spacing=0.3, stop__steps=40)
    first = hc.run(case, "first", quiet=True)
    kept = np.array([first.field(name=name) for name in ("ux", "uy")])
    later = override(case, {"initial": {"file": file}, "model.kappa": 1})
    with hc.Simulation(later) as simulation:
        assert np.ptp(kept) > 0.01 and velocity_of(simulation.state) == pytest.approx(kept, abs=1e-12)
    with hc.Simulation(override(later, {"initial.velocity": 0})) as simulation:
        assert not velocity_of(simulation.state).any()
    with hc.Simulation(override(later, {"initial.tile": True, "grid.shape": [32, 12]})) as simulation:
        assert velocity_of(simulation.state)[:, :16] == pytest.approx(kept, abs=1e-12)


@pytest.mark.long
def test_a_velocity_in_three_dimensions_on_ranks():
    velocity = ["0.1*sin(2*pi*z/Lz)", "0.2*cos(2*pi*x/Lx)*sin(pi*y/Ly)", 0]
    case = fluid(velocity, (8, 6, 10), grid__boundary=[OPEN, WALL, OPEN], stop__steps=5)
    coarsen(case_file(case), "-o", "run", "--process-grid", "2x2", ranks=4)
    alone = hc.run(case, "alone")
    for name in ("ux", "uy", "uz"):
        assert hc.open_run("run").field(name=name).values == pytest.approx(alone.field(name=name).values, abs=1e-12)
    assert alone.field(0, name="uy").max() > 0.05


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": {}}, "needs model.flow.density"),
        ({"model": {"flow": {}}}, "needs model.flow.density"),
        ({"initial.velocity": [1, 2, 3]}, "one value for each of the 2 axes"),
        ({"initial.velocity": ["phi", 0]}, "depends on phi"),
        ({"initial.velocity": ["1/x", 0]}, "of its velocity"),
        ({"model.temperature": 0.01}, "give scheme.dt"),
    ],
)
def test_a_velocity_that_cannot_be_meant_is_refused(changes, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Simulation(override(fluid([0.1, 0]), changes))
