import math

import numpy as np
import pytest
from helpers import small
from scipy.special import j0, jn_zeros

import hpc_coarsen as hc
from hpc_coarsen.measure.structure import bessel_j0


def factor_of(case, start=None):
    with hc.Simulation(case, start=start) as simulation:
        return simulation.state.structure_factor(), simulation.state.local_field()


@pytest.mark.parametrize("shape", [(32, 32), (17, 20), (20, 17), (9, 10, 11), (8, 8, 8), (9, 1), (5, 2), (4, 1, 2)])
def test_sum_rule(shape):
    model = {"wells": [0.3, 0.7], "height": 5, "kappa": 2}
    factor, phi = factor_of(small(shape, model=model, grid__spacing=[0.7, 1.1, 0.9][: len(shape)], initial__mean=0.4))
    assert factor.modes.sum() == phi.size - 1
    assert factor.modes @ factor.S / math.prod(factor.lengths) == pytest.approx(phi.var(), rel=1e-12)


def test_a_wave_peaks_at_its_wavenumber_along_either_axis():
    k = 2 * np.pi * 4 / 50
    along_x, along_y = (
        factor_of(small((64, 64), grid__spacing=50 / 64, initial__expression=f"cos(2 * pi * 4 * {axis} / 50)"))[0]
        for axis in "xy"
    )
    assert np.abs(along_x.k - k).argmin() == along_x.S.argmax()
    assert along_x.k[along_x.S.argmax()] == pytest.approx(k, rel=0.025)
    assert pytest.approx(along_x.S, abs=1e-12) == along_y.S
    assert along_x.moment_length() == pytest.approx(12.5, rel=0.025)
    assert along_x.zero_length() * along_x.k[along_x.S.argmax()] == pytest.approx(jn_zeros(0, 1)[0], rel=1e-6)


def test_the_first_zero_in_three_dimensions():
    factor, _ = factor_of(small((32, 32, 32)), lambda x, y, z: np.cos(np.pi * z / 2))
    assert factor.zero_length() * factor.k[factor.S.argmax()] == pytest.approx(np.pi, rel=1e-6)


def test_white_noise_is_flat_on_an_oblong_grid():
    factor, _ = factor_of(small((64, 96)))
    deviations = (factor.S / (0.01 / 3) - 1) * np.sqrt(factor.modes / 2)
    assert np.abs(deviations).max() < 4 and 0.7 < deviations.std() < 1.3


def test_a_uniform_field_has_no_lengths():
    factor, _ = factor_of(small(initial__amplitude=0))
    assert factor.moment_length() == factor.zero_length() == 0


def test_the_bessel_function_is_scipys():
    x = np.concatenate([np.linspace(-60, 60, 5001), np.geomspace(1, 1e5, 1000)])
    assert bessel_j0(x) == pytest.approx(j0(x), abs=1e-12)
