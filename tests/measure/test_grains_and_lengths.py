"""What counts as a grain, and the length of dilute droplets."""

import numpy as np
import pytest
from helpers import GRAINS, assert_same_run, case_file, coarsen, small

import hpc_coarsen as hc

BLOCKS = np.add.outer(np.arange(32) // 16, 2 * (np.arange(32) // 16))


def grains_of(start, energy=GRAINS["model"]["energy"], **domains):
    model = {**GRAINS["model"], "energy": energy, "fields": {"eta": {"count": 2}}}
    case = small(model=model, stop__steps=0, output__domains={"field": "eta", **domains})
    run = hc.run(case, "run", start={"eta1": start[0], "eta2": start[1]}, quiet=True, overwrite=True)
    return run.domain_list(), run.domains.isel(time=0)


def test_each_sign_is_a_grain_if_the_energy_is_even():
    start = [1.0 * (BLOCKS == 0) - (BLOCKS == 1), 1.0 * (BLOCKS == 2) - (BLOCKS == 3)]
    grains, record = grains_of(start)
    assert grains.volume.values.tolist() == [256] * 4 and grains.sides.values.tolist() == [2] * 4
    assert sorted(zip(grains.member.values, grains.negative.values, strict=True)) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert record.interface == pytest.approx(128, rel=0.05)
    grains, _ = grains_of(start, "sum(eta^2*(1 - eta)^2) + eta1^2*eta2^2")
    assert grains.volume.values.tolist() == [256] * 2 and not grains.negative.any()


def test_the_melt_around_nuclei_is_no_grain():
    squares = np.add.outer((np.arange(32) - 16) ** 2, (np.arange(32) - 16) ** 2)
    nucleus = [np.exp(-squares / 36), 0.0 * squares]
    grains, record = grains_of(nucleus)
    assert (grains.volume.values.tolist(), grains.sides.values.tolist()) == ([69], [0])
    assert record.interface.item() == pytest.approx(grains_of(nucleus, field="eta1", threshold=0.5)[1].interface.item())
    disc = 1.0 * (squares < 20)
    assert grains_of([np.roll(disc, 8, 0), np.roll(disc, -8, 0)])[0].volume.values.tolist() == [disc.sum()] * 2


@pytest.mark.parametrize("supersaturation", [0, 0.03, 0.1])
@pytest.mark.parametrize("model", [{}, {"energy": "phi^4/4 - phi^2/2 + phi/3"}])
def test_the_length_of_a_lone_drop_is_the_volume_over_its_rim(model, supersaturation):
    start = {"expression": f"tanh((8 - hypot(x - 48, y - 48))/sqrt(2)) + {supersaturation}"}
    with hc.Simulation(small((96, 96), model=model, initial=start)) as simulation:
        state = simulation.advance_to(10)
        area = 96**2 * state.average(lambda phi: np.clip(phi - supersaturation + 0.5, 0, 1))
        assert state.length == pytest.approx(96**2 / (2 * np.sqrt(np.pi * area)), rel=0.02)


@pytest.mark.long
def test_the_length_of_ripening_drops_does_not_drift_and_tau_keeps_its_definition():
    output = {"series": {"every": 500}, "domains": {"every": 500, "threshold": 0.025}, "picture": False}
    case = small(
        (256, 256), initial={"droplets": {"count": 12, "radius": 8}, "mean": -0.9}, stop__time=2000, output=output
    )
    run = hc.run(case, "run", quiet=True)
    assert run.series.length.values == pytest.approx(256**2 / run.domains.interface.values, rel=0.02)
    assert run.series.tau.values == pytest.approx(run.case.model.B / run.series.energy.values**3)


@pytest.mark.long
def test_signed_grains_in_a_melt_are_the_same_on_ranks():
    output = {"domains": {"field": "eta", "at": [4, 8], "track": True}, "picture": False}
    case = small((48, 40), model=GRAINS["model"], initial={"amplitude": 0.1}, stop__time=12, output=output)
    coarsen(case_file(case), "-o", "ranks", ranks=3)
    run = hc.run(case, "run")
    assert set(run.domain_list().negative.values) == {0, 1} and run.domain_list(1).volume.sum() < 48 * 40
    assert_same_run("run", "ranks", 1e-9)
