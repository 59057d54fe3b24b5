"""Slow motion that a coarse grid holds fast, given only its box. The values are from Radau and ETDRK4 solvers."""

import numpy as np
import pytest
from helpers import OPEN, WALL, small

import hpc_coarsen as hc
from benchmarks import refinement
from benchmarks.search import grids
from benchmarks.small_examples import EXAMPLES

WELL = "(phi^2 - 1)^2/4"
BLEND = "phi*log(phi) + (1 - phi)*log(1 - phi) + 3*phi*(1 - phi)"
FRONT = {"name": "allen-cahn", "energy": f"{WELL} - 0.001*phi"}
COOLING = {"name": "allen-cahn", "energy": f"(0.25 + t/400)*{WELL} - 0.01*phi"}
# The model, the box, the start, the time, and the change of a mean over the box.
KNOWN = {
    "front": (FRONT, [48], "tanh((16 - x)/sqrt(2))", 5000, "phi", 0.442398),
    "ripple": ({}, [32, 32], "tanh((y - 16 - 0.5*cos(pi*x/32))/sqrt(2))", 1000, "phi*cos(pi*x/32)", 0.0056454),
    "blend": ({"energy": BLEND}, [16, 16], "0.5 + 0.42*tanh(y - 8 - cos(pi*x/16))", 100, "phi*cos(pi*x/16)", 0.0113541),
    "cooling": (COOLING, [48], "tanh((12 - x)/sqrt(8))", 1500, "phi", 1.06236),
}


def change_of(name, grid, **options):
    model, _, start, time, quantity, _ = KNOWN[name]
    case = hc.Case(model=model, grid={**grid, "boundary": WALL}, initial={"expression": start})
    with hc.Simulation(case, **options) as simulation:
        before = simulation.state.average(quantity)
        return abs(simulation.advance_to(time).average(quantity) - before)


@pytest.mark.parametrize("key", ["size", "shape"])
@pytest.mark.parametrize("name", KNOWN)
def test_the_answer_is_right_without_advice(name, key):
    assert change_of(name, {key: KNOWN[name][1]}) == pytest.approx(KNOWN[name][-1], rel=0.01)


@pytest.mark.parametrize("name", KNOWN)
def test_a_grid_that_is_held_gets_it_wrong(name):
    assert change_of(name, {"shape": KNOWN[name][1], "refine": False}) != pytest.approx(KNOWN[name][-1], rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("grid", "backend"),
    [({"precision": "single"}, "cpu"), ({}, "numpy"), ({}, "cuda-emulator"), ({"spacing": 4}, "cpu")],
)
def test_in_single_precision_on_other_back_ends_and_from_far_too_coarse_a_grid(grid, backend):
    found = change_of("ripple", {"size": [32, 32], **grid}, backend=backend)
    assert found == pytest.approx(KNOWN["ripple"][-1], rel=0.02)


@pytest.mark.parametrize("length", [1e-9, 1.0, 3e4])
def test_the_first_grid_follows_the_equations_length_in_any_units(length):
    def shape_of(model):
        case = hc.Case(model=model, grid={"size": [200 * length, 100 * length]})
        with hc.Simulation(case, backend="numpy") as simulation:
            assert simulation.grid.lengths == pytest.approx((200 * length, 100 * length), rel=1e-14)
            return simulation.grid.shape

    assert shape_of({"kappa": length**2}) == (200, 100)
    assert shape_of({"energy": "phi^2/2 + phi^4/10", "kappa": 4 * length**2}) == (72, 36)  # √(2 κ / f″) = 2.8
    assert shape_of({"energy": "0", "kappa": 0, "mobility": 0, "source": "lap(phi)"}) == (32, 16)


@pytest.mark.parametrize(
    ("grid", "shape", "spacing"),
    [
        ({"size": [10, 5], "shape": [20, 20]}, (20, 20), (0.5, 0.25)),
        ({"size": [10, 5], "spacing": 0.1}, (100, 50), (0.1, 0.1)),
        ({"size": 10, "spacing": 3}, (4,), (2.5,)),
        ({"size": 6, "shape": [12, 12], "spacing": 0.5}, (12, 12), (0.5, 0.5)),
    ],
)
def test_any_two_of_size_shape_and_spacing_give_the_third(grid, shape, spacing):
    built = hc.Case(grid=grid).grid.build()
    assert (built.shape, built.spacing) == (shape, pytest.approx(spacing))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"grid": {"size": [10, 5], "shape": [20, 20], "spacing": 1}}, "give only two of the three"),
        ({"grid": {"size": [1, 2, 3, 4]}}, "size should have one, two or three axes"),
        ({"grid": {"size": [10, 5, 5], "shape": [20, 20]}}, "size should be one number, or one for each"),
        ({"grid": {"size": [1e9, 1e9]}}, "are the two in the same units"),
        ({"grid": {"size": [9, 9]}, "model": {"temperature": 0.1}}, "the spacing is part of the model"),
    ],
)
def test_a_box_that_makes_no_sense_is_refused(tables, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Simulation(hc.Case(**tables))


@pytest.mark.parametrize("boundary", [OPEN, WALL])
@pytest.mark.parametrize("n", [30, 37, 64])
@pytest.mark.parametrize(
    ("start", "mean"),
    [
        ("where(x < 10.3, 1, 0)", 10.3 / 32),
        ("(1 + tanh((10.3 - x)/0.01))/2", 10.3 / 32),
        ("hypot(x - 15.2, y - 16.9) < 7.3", np.pi * 7.3**2 / 32**2),
        ("x/32", 0.5),
    ],
)
def test_a_start_with_a_jump_has_its_true_mean_on_every_grid(start, mean, n, boundary):
    """At the points alone, the first is up to 5% off. The last has a jump where a periodic axis joins."""
    case = small((n, n), grid__size=32, grid__spacing=32 / n, grid__boundary=boundary, initial={"expression": start})
    with hc.Simulation(case, backend="numpy") as simulation:
        assert simulation.state.mean == pytest.approx(mean, rel=2e-3)
        assert simulation.state.minimum > -1e-12 and simulation.state.maximum < 1 + 1e-12


def test_a_smooth_start_keeps_its_own_values():
    x, y = np.ogrid[:24, :20]
    start = "cos(2*pi*11*x/24)*sin(2*pi*y/20) + tanh(5*cos(2*pi*x/24))"
    with hc.Simulation(small((24, 20), initial={"expression": start}), backend="numpy") as simulation:
        exact = np.cos(2 * np.pi * 11 * x / 24) * np.sin(2 * np.pi * y / 20) + np.tanh(5 * np.cos(2 * np.pi * x / 24))
        np.testing.assert_allclose(simulation.state.local_field(), exact, atol=1e-14)


@pytest.mark.long
@pytest.mark.parametrize("angle", [45, 120])
def test_a_wetting_drop_at_rest_stops_refining(angle):
    case = hc.Case(
        model={"contact_angle": {"y_low": angle}},
        grid={"size": [64, 32], "boundary": [OPEN, WALL]},
        initial={"expression": "tanh((12 - hypot(x - 32, y))/sqrt(2))"},
    )
    with hc.Simulation(case) as simulation:
        simulation.advance_to(1e6)
        assert 32 / simulation.grids[-1]["shape"][1] > 1 / 3


@pytest.mark.long
def test_a_fine_grid_beside_a_wetted_wall_is_not_refined_for_ever():
    case = hc.Case(
        model={"contact_angle": {"y_low": 45}},
        grid={"size": [64, 32], "spacing": 0.25, "boundary": [OPEN, WALL]},
        initial={"expression": "tanh((12 - hypot(x - 32, y))/sqrt(2))"},
    )
    with hc.Simulation(case) as simulation:
        simulation.advance_to(1e6)
        assert len(simulation.grids) <= 2


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=pytest.mark.long if path.stem in ("film", "rayleigh-taylor") else pytest.mark.slow)
        for path in EXAMPLES
        if path.stem not in ("cell-dynamics", "nucleation")  # whose grid is part of the model
    ],
    ids=lambda path: path.stem,
)
def test_each_example_is_right(path):
    """Fingers that fall magnify any disturbance, so their energy is judged."""
    of_field, of_energy = refinement.example_errors(path)
    assert (of_energy if path.stem == "rayleigh-taylor" else of_field) < grids.MOST_ERROR


@pytest.mark.long
@pytest.mark.parametrize("seed", [11, 21, 42, 72, 85, 135, 10027, 10033, 10076, 20021, 30161, 104, 83])
def test_the_draws_that_have_found_a_fault(seed):
    """The last two can be refined ten times over for nothing. The others move very little."""
    verdict = grids.judge(seed)
    assert verdict.error < grids.MOST_ERROR and verdict.refinement < 3


@pytest.mark.slow
def test_a_critical_quench_stays_at_spacing_1():
    with hc.Simulation(small((1024, 1024))) as simulation:
        simulation.advance_to(1e5)
        assert len(simulation.grids) == 1
