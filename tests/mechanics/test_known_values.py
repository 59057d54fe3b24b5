"""Flow and elasticity at default settings, against theory and other programs."""

import numpy as np
import pytest

import hpc_coarsen as hc
from benchmarks import mechanics


@pytest.mark.long
@pytest.mark.parametrize("name", mechanics.CHECKS)
def test_a_known_value(name):
    assert np.abs(mechanics.errors(name)).max() < mechanics.CHECKS[name][1]


@pytest.mark.slow
@pytest.mark.parametrize("name", mechanics.SLOW_CHECKS)
def test_a_known_value_that_takes_long(name):
    assert np.abs(mechanics.errors(name)).max() < mechanics.SLOW_CHECKS[name][1]


@pytest.mark.long
def test_slow_motion_takes_few_steps():
    assert mechanics.two_drops({"flow": {}}, 0.75)[1] < 1000


@pytest.mark.long
def test_a_lone_drop_is_followed_until_it_rests_where_the_grid_is_symmetric_about_it():
    start = "0.02 + " + mechanics.step("12 - hypot(x - 24.2, y - 23.9)")
    with mechanics.simulation({"flow": {}}, (48, 48), start, 0.75) as run:
        state = run.advance_to(1e6)
        drop = np.array(state.local_field()) - state.local_field()[0, 0]
        assert state.step < 15000 and np.abs(state.quantity("ux")).max() < 1e-8
    centre = [drop.sum(axis) @ np.arange(64) / drop.sum() for axis in (1, 0)]
    assert centre == pytest.approx([32.5, 31.5], abs=1e-3)


@pytest.mark.long
def test_the_pressure_in_a_drop_is_laplaces():
    with mechanics.simulation({"flow": {}}, (48, 48), "0.02 + " + mechanics.step("12 - hypot(x - 24, y - 24)")) as run:
        state = run.advance_to(2000)
        field, pressure = np.array(state.local_field()), np.array(state.quantity("pressure"))
    radius = np.sqrt(np.mean((field - field[0, 0]) / (field[48, 48] - field[0, 0])) * 48**2 / np.pi)
    assert pressure[48, 48] - pressure[0, 0] == pytest.approx(mechanics.TENSION / radius, rel=0.01)


@pytest.mark.long
def test_a_precipitate_whose_energy_is_a_fitted_polynomial_comes_to_rest():
    """Its force has lost three digits to cancelling terms."""
    with hc.Simulation(hc.read_case(mechanics.EXAMPLES / "pfhub-4a.toml", {"grid.shape": [160, 160]})) as run:
        assert run.step(2500).time > 1e5 and run.warnings == []
