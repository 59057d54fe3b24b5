"""No key of [initial] is ignored in silence."""

from pathlib import Path

import numpy as np
import pytest
import reference
from helpers import small

import hpc_coarsen as hc

WAVE = 0.3 + 0.1 * np.cos(2 * np.pi * np.arange(8) / 8)[:, None] * np.ones(6)


def first_field(**initial):
    with hc.Simulation(small((8, 6), initial=initial, model__wells=[0, 1])) as simulation:
        return simulation.state.local_field()


@pytest.fixture(params=["expression", "array", "checkpoint"])
def source(request):
    if request.param == "expression":
        return {"expression": "0.3 + 0.1 * cos(2 * pi * x / 8)"}
    np.save("wave.npy", WAVE)
    hc.run(small((8, 6), stop__steps=0), "run", start=WAVE)
    return {"file": "wave.npy" if request.param == "array" else str(max(Path("run/checkpoints").iterdir()))}


def test_noise_is_added_and_a_mean_is_met(source):
    noise = reference.noise((8, 6), 3, 0.05)
    assert first_field(**source) == pytest.approx(WAVE, abs=1e-15)
    assert first_field(**source, amplitude=0.05, seed=3) == pytest.approx(WAVE + noise, abs=1e-15)
    assert first_field(**source, mean=0.5) == pytest.approx(WAVE + 0.2, abs=1e-15)


def test_members_add_their_own_noise_to_one_start():
    initial = {"expression": "0.3 + 0.1 * cos(2 * pi * x / 8)", "amplitude": 0.05}
    run = hc.run(small((8, 6), initial=initial, stop__steps=0, ensemble__members=2), "run")
    for seed, member in enumerate(run.members):
        assert member.field(0).values == pytest.approx(WAVE + reference.noise((8, 6), seed, 0.05), abs=1e-15)


def test_an_override_keeps_what_is_added_and_replaces_what_is_an_alternative():
    Path("both.toml").write_text('[initial]\nexpression = "x"\namplitude = 0.05')
    assert hc.read_case("both.toml", {"initial.seed": 2}).initial.expression == "x"
    assert hc.read_case("both.toml", {"initial.file": "a"}).initial.given() == {"amplitude": 0.05, "file": "a"}
    Path("noise.toml").write_text("[initial]\namplitude = 0.05")
    assert hc.read_case("noise.toml", {"initial.expression": "x"}).initial.given() == {"expression": "x"}


@pytest.mark.parametrize(
    ("initial", "options", "message"),
    [
        ({"expression": "0", "seed": 3}, {}, "initial.seed is not used"),
        ({"mean": 0.2}, {"start": WAVE}, "initial.mean: not used"),
    ],
)
def test_a_key_with_no_effect_gets_a_warning(initial, options, message, capsys):
    hc.run(small((8, 6), initial=initial, stop__steps=0), "run", **options)
    assert message in capsys.readouterr().err


def test_a_dataset_with_nothing_to_choose_is_refused():
    np.save("wave.npy", WAVE)
    with pytest.raises(hc.InputError, match="holds one array"):
        first_field(file="wave.npy", dataset="phi")
    with pytest.raises(hc.InputError, match="there is no file"):
        first_field(dataset="phi")


def test_a_field_may_have_the_name_of_a_key():
    model = {"energy": "(black^2 - 1)^2 + tile^2", "fields": {"black": {}, "tile": {}}}
    hc.run(small(model=model, initial={"black": {"mean": 0.25}}, stop__steps=1), "run")
    assert hc.open_run("run").series.mean_black.values == pytest.approx(0.25)
