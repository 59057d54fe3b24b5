import math

import numpy as np
import pytest
import reference
from helpers import small

import hpc_coarsen as hc


@pytest.mark.parametrize("model", ["cahn-hilliard", "allen-cahn"])
@pytest.mark.parametrize(("a1", "a2"), [(3, 0), (2.3, 0.4), (4, -7)])
@pytest.mark.parametrize("dt", [1e-3, 1e-1, 10, 1e3, 1e6, math.inf])
def test_eyre_never_gains_energy_or_mass(model, a1, a2, dt):
    case = small(model__name=model, initial__mean=0.2, scheme={"name": "eyre", "a1": a1, "a2": a2, "dt": dt})
    with hc.Simulation(case) as simulation:
        energies = [simulation.step().energy for _ in range(150)]
        mean = simulation.state.local_field().mean()
    assert np.diff(energies).max() <= 1e-15
    assert (mean == pytest.approx(0.2, abs=1e-15)) == (model == "cahn-hilliard")


@pytest.mark.parametrize("scheme", [{}, {"dt": 0.5}, {"A": 0.02}, {"name": "eyre"}, {"name": "euler", "dt": 0.04}])
def test_the_half_spectrum_stays_hermitian(scheme):
    with hc.Simulation(small(scheme=scheme, grid__laplacian="isotropic")) as simulation:
        state = simulation.advance_to(1000)
        phi, factor = state.local_field(), state.structure_factor()
        assert state.energy == pytest.approx(
            reference.energy(phi, reference.laplacian_symbol(phi.shape, 1, "isotropic"))
        )
        assert factor.modes @ factor.S / phi.size == pytest.approx(phi.var(), rel=1e-12)


@pytest.mark.long
def test_the_mean_does_not_drift_in_single_precision():
    with hc.Simulation(small((8, 8), initial__mean=0.3, grid__precision="single", scheme__dt=0.1)) as simulation:
        state = simulation.step(100_000)
        assert state.mean == float(np.float32(0.3))
        assert state.local_field().mean(dtype=float) == pytest.approx(0.3, abs=2e-7)


@pytest.mark.parametrize("initial", [{"mean": 10}, {"amplitude": 3}])
@pytest.mark.parametrize("scheme", [{"name": "eyre", "dt": 1000}, {"dt": 1000}])
def test_a_wild_start_with_a_large_step_is_right_or_says_why_not(initial, scheme):
    try:
        run = hc.run(small(initial=initial, scheme=scheme, stop__steps=3000), "run", quiet=True)
    except hc.RunError as error:
        assert "blew up at step" in str(error) and "beyond the wells" in str(error)
        run = hc.open_run("run")
        assert run.status == "failed" and list(run.path.glob("checkpoints/*.h5"))
    else:
        stripe = 2 * (2 * np.sqrt(2) / 3) / 32
        assert run.info["energy"] == pytest.approx(99**2 / 4 if "mean" in initial else stripe, rel=0.3)
    assert np.isfinite(run.series.energy).all()
