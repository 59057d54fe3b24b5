"""Swift-Hohenberg and the phase-field crystal."""

import math

import numpy as np
import pytest
from helpers import small

import hpc_coarsen as hc

MODELS = ["swift-hohenberg", "phase-field-crystal"]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("shape", [(32, 4), (32, 3, 4)])
@pytest.mark.parametrize("k", [0.75, 1.0, 1.25])
def test_linear_growth_rate(name, shape, k):
    conserved = name == "phase-field-crystal"
    mean = 0.2 * conserved
    rate = -2 * (k**2 if conserved else 1) * (-0.25 + (1 - k**2) ** 2 + 3 * mean**2)
    case = small(shape, model={"name": name, "mobility": 2}, grid__spacing=np.pi / 4, scheme__tolerance=1e-5)
    with hc.Simulation(case, start=lambda x, *_: mean + 1e-7 * np.cos(k * x)) as simulation:
        assert math.log((simulation.advance_to(1).maximum - mean) / 1e-7) == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("scheme", [{}, {"name": "eyre", "dt": 100}])
def test_one_mode_amplitude_of_stripes(name, scheme):
    case = small((32, 4), model={"name": name, "r": -0.03}, grid__spacing=np.pi / 4, scheme=scheme)
    with hc.Simulation(case, start=lambda x, y: 0.01 * np.cos(x)) as simulation:
        state = simulation.advance_to(5000)
        assert state.maximum == pytest.approx(2 * math.sqrt(0.03 / 3), rel=1e-3)
        assert state.energy == pytest.approx(-(0.03**2) / 6, rel=1e-3)


def test_one_mode_amplitude_of_the_hexagonal_crystal():
    """Elder and Grant, Phys. Rev. E 70, 051605: A = (4/5) (mean + √(−15 r − 36 mean²) / 3), for a positive mean."""
    r, mean, q = -0.03, 0.09, math.sqrt(3) / 2
    amplitude = 0.8 * (mean + math.sqrt(-15 * r - 36 * mean**2) / 3)

    def crystal(x, y):
        return mean + 0.1 * (np.cos(q * x) * np.cos(y / 2) - np.cos(y) / 2)

    spacing = [2 * np.pi / q / 16, 4 * np.pi / 32]
    case = small((16, 32), model={"name": "phase-field-crystal", "r": r}, grid__spacing=spacing)
    with hc.Simulation(case, start=crystal) as simulation:
        variance = simulation.advance_to(5000).local_field().var()
    assert math.sqrt(variance * 8 / 3) == pytest.approx(amplitude, rel=0.01)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("shape", [(32, 32), (12, 12, 12)])
@pytest.mark.parametrize("r", [-0.1, -2.0])
@pytest.mark.parametrize("scheme", [{}, *({"name": "eyre", "dt": dt} for dt in (0.1, 10, 1e6))])
def test_energy_falls_and_the_crystal_keeps_its_mass(name, shape, r, scheme):
    case = small(shape, model={"name": name, "r": r}, grid__spacing=0.8, initial__mean=-0.2, scheme=scheme)
    with hc.Simulation(case) as simulation:
        energies = [simulation.state.energy, *(simulation.step().energy for _ in range(200))]
        mean = simulation.state.local_field().mean()
    assert np.diff(energies).max() <= 1e-14
    assert (mean == pytest.approx(-0.2, abs=1e-14)) == (name == "phase-field-crystal")


def test_what_has_no_meaning_is_left_out():
    run = hc.run(small(model__name="swift-hohenberg", stop__time=2), "run", quiet=True)
    assert not {"tau", "length", "length_energy", "length_zero"} & {*run.series, *run.structure, *run.info}
    with pytest.raises(hc.InputError, match="needs an analytic time"):
        hc.Simulation(small(model__name="swift-hohenberg", stop__tau=5))
