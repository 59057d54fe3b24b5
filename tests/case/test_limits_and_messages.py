"""Input at and past the limits, and spellings that people bring from elsewhere."""

import math

import numpy as np
import pytest
from helpers import small, solved

import hpc_coarsen as hc
from hpc_coarsen.planning import limits
from hpc_coarsen.planning.defaults import complete


def start(expression, **changes):
    return solved(small([16], initial={"expression": expression}, **changes), 0)[0]


def test_equality_holds_to_rounding():
    assert start("x == 0.3", grid__spacing=0.1) == pytest.approx(1.0 * (np.arange(16) == 3), abs=1e-12)
    assert start("x != 0") == pytest.approx(1.0 * (np.arange(16) != 0), abs=1e-12)


def test_erf_in_a_start_and_in_an_energy():
    assert start("erf(x - 8)", grid__refine=False) == pytest.approx([math.erf(x - 8) for x in range(16)], abs=1e-12)
    model = {"name": "allen-cahn", "energy": "phi*erf(phi) + exp(-phi^2)/sqrt(pi) - phi/2"}
    assert math.erf(solved(small([8], model=model), 50)[0][0]) == pytest.approx(0.5, abs=1e-6)


def test_names_that_differ_by_their_capitals():
    assert start("h/H", model__parameters={"h": 1, "H": np.float32(4)}) == pytest.approx(0.25)
    with pytest.raises(hc.InputError, match="may mean ab or AB"):
        start("Ab", model__parameters={"ab": 1, "AB": 2})
    model = {"energy": "c^2 + C^2", "fields": {"c": {}, "C": {}}, "parameters": {"spare": np.arange(2)}}
    run = hc.run(small([8], model=model, initial={"c": {"mean": 1}, "C": {"mean": 2}}, stop__steps=2), "run")
    assert (run.series.mean_c[-1], run.series.mean_C[-1]) == pytest.approx((1, 2))
    assert hc.resume("run", {"stop.steps": 3}).info["steps"] == 3


def test_a_chain_of_a_thousand_parameters():
    chain = {"p0": 0.0, **{f"p{i}": f"p{i - 1} + 0.001" for i in range(1, 1001)}}
    assert start("p1000", model__parameters=chain) == pytest.approx(1)
    with pytest.raises(hc.InputError, match="the limit is 200"):
        start("p1000", model__parameters={**chain, "p0": "x"})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"linear": "k"}, r"sqrt\(k2\)"),
        ({"elasticity": {"C11": 2, "C13": 1}}, "cubic or isotropic"),
        ({"energy": "+".join(f"sin({i}*phi)" for i in range(1, 1001))}, "the limit is"),
    ],
)
def test_advice_that_keeps_the_physics(model, message):
    with pytest.raises(hc.InputError, match=message):
        complete(small(model=model))


def test_a_derivative_that_multiplies_out_and_droplets_that_jam_are_refused():
    with pytest.raises(hc.InputError, match="the limit is 10,000 operations"):
        complete(small(initial={"expression": "dx(" * 9 + "tanh(sin(x*y))" + ")" * 9}))
    with pytest.raises(hc.InputError, match="would fill 67%"):
        hc.Simulation(small(grid__spacing=82, initial={"droplets": {"count": 30_000, "radius": 4}, "width": 3}))


def test_a_model_may_take_powers_from_an_array_of_int32():
    powers = np.array([3, 4], np.int32)
    model = hc.Model(
        mobility=lambda k2: 1.0,
        linear=lambda k2: k2,
        potential=lambda phi: np.power(phi, powers[int(phi * phi < 99)]) / 4 - phi * phi / 2,
        force=lambda phi: np.power(phi, powers[int(phi * phi > 99)]) - phi,
    )
    assert solved(small([8], initial={"expression": "0.5"}), 20, model=model)[0] == pytest.approx(1)


def test_the_memory_check_counts_python_itself(monkeypatch):
    monkeypatch.setattr(limits, "node_memory", lambda: 50 * 2**20)
    with pytest.raises(hc.InputError, match="for Python itself"):
        hc.Simulation(small())


def test_a_slice_of_snapshots():
    run = hc.run(small((8, 6), stop__time=2), "run")
    fields = run.field(slice(None))
    assert fields.dims == ("time", "x", "y") and fields.time.values.tolist() == [0, 1, 2]
    assert np.array_equal(run.field(slice(1, None), stride=2)[-1], run.field(stride=2))
