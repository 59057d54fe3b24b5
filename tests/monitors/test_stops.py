"""A run whose result is wrong stops, with its cause. One that is right does not."""

import re

import numpy as np
import pytest
from helpers import (
    FLORY_HUGGINS,
    KINKS,
    ROOT,
    assert_same_run,
    case_file,
    coarsen,
    newest_checkpoint,
    record,
    small,
    solved,
    the_message,
)

import hpc_coarsen as hc
from hpc_coarsen.case.file import override
from hpc_coarsen.planning import limits

ALLEN_CAHN = {"name": "allen-cahn"}
SEED = {"initial": {"expression": "exp(-x^2/8)"}, "grid.spacing": 0.5, "grid.boundary": "no-flux"}
FRONT = small([400], model=ALLEN_CAHN, **SEED, stop__time=60)
SLOW_KINKS = small(
    [96], model=ALLEN_CAHN, initial={"expression": KINKS.replace("19", "17").replace("29", "31")}, grid__spacing=0.5
)
SINGLE = {"grid.precision": "single"}


def stop_of(case, time):
    """The message with which a simulation stops before a time."""
    with hc.Simulation(case) as simulation, pytest.raises(hc.RunError) as caught:
        simulation.advance_to(time)
    return str(caught.value)


def quiet_field(case, time):
    """The field of a simulation that neither stops nor warns."""
    with hc.Simulation(case) as simulation:
        field = simulation.advance_to(time).local_field()
        assert simulation.warnings == []
        return field


def test_rounding_ahead_of_a_front_stops_a_run_with_a_checkpoint_from_before_the_damage():
    message = the_message(coarsen(case_file(FRONT), "-o", "run", status=1))
    place, time = map(float, re.search(r"amplified in phi: near x = (\S+) .* about t = (\S+) ", message).groups())
    assert place > 60 and 25 < time < 38 and 'stop.despite = ["rounding"]' in message
    stopped = record("run")
    assert (stopped["status"], stopped["reason"]) == ("failed", message.removeprefix("error: "))
    assert newest_checkpoint("run") == stopped["steps"]
    with hc.Simulation(override(FRONT, {"initial": {"file": "run"}})) as simulation:
        assert np.abs(simulation.state.local_field()[250:]).max() < 0.02  # where the true field is 0

    with pytest.raises(hc.RunError, match="being amplified"):
        hc.resume("run")
    assert record("run")["steps"] == stopped["steps"]
    resumed = hc.resume("run", {"stop.despite": ["rounding"]})
    unbroken = hc.run(override(FRONT, {"stop.despite": "rounding"}), "unbroken")
    assert resumed.status == "finished" and resumed.info["warnings"] == unbroken.info["warnings"] != []
    assert_same_run("run", "unbroken")


@pytest.mark.parametrize("start", ["exp(-(x - Lx/2)^2/8)", "abs(x - Lx/2) < 3"])
@pytest.mark.parametrize("spacing", [0.75, 1])
def test_the_ripple_of_a_coarse_grid_does_not_hide_growing_errors(start, spacing):
    case = small([600], model=ALLEN_CAHN, initial={"expression": start}, grid__spacing=spacing)
    assert "rounding errors are being amplified" in stop_of(case, 45)


@pytest.mark.long
@pytest.mark.parametrize("start", [{}, {"mean": 0.3, "amplitude": 1e-3}])
def test_a_quench_that_a_strain_slows_is_not_stopped(start):
    """The linearisation sees only the chemical part, and so expects growth that is far too fast."""
    changes = {"grid.shape": [64, 64], **{f"initial.{key}": value for key, value in start.items()}}
    assert np.isfinite(quiet_field(hc.read_case(ROOT / "examples/rafting-tension.toml", changes), 3000)).all()


def test_a_front_that_gets_everywhere_first_is_not_stopped():
    assert quiet_field(override(FRONT, {"grid.shape": [100]}), 60) == pytest.approx(1)


@pytest.mark.parametrize(("side", "radius", "repulsion"), [(64, 6, 50), (96, 8, 10)])
def test_a_field_that_dies_out_is_not_taken_for_growing_errors(side, radius, repulsion):
    """The only grain of a shrinks away, and a = 0 is stable everywhere. The slab of b stays."""
    model = {
        "energy": f"(a*(1 - a))^2 + (b*(1 - b))^2 + {repulsion}*a^2*b^2",
        "fields": {"a": {"conserved": False}, "b": {"conserved": False}},
    }
    initial = {
        "a": {"expression": f"(1 + tanh({radius} - sqrt((x - 16)^2 + (y - 16)^2)))/2"},
        "b": {"expression": f"(1 + tanh(6 - abs(x - {0.75 * side})))/2"},
    }
    with hc.Simulation(hc.Case(model=model, grid={"shape": [side, side], "refine": False}, initial=initial)) as run:
        assert np.abs(run.advance_to(200).local_field("a")).max() < 1e-12


def test_a_stopped_simulation_can_be_read_and_goes_on_only_from_a_new_field():
    with hc.Simulation(FRONT) as simulation:
        for _ in range(2):
            with pytest.raises(hc.RunError, match="being amplified"):
                simulation.advance_to(60)
        assert 25 < simulation.state.time < 38
        simulation.set_field(lambda x: 1 + 0 * x)
        assert simulation.advance_to(60).mean == pytest.approx(1)


def test_another_check_is_not_waived_and_an_unknown_one_is_refused():
    assert '["range","rounding"]' in stop_of(override(FRONT, {"stop.despite": ["range"]}), 60)
    with pytest.raises(hc.InputError, match="did you mean rounding"):
        small(stop__despite=["roundoff"])


def test_fishers_equation_does_not_blame_the_model():
    case = override(FRONT, {"model.energy": "0", "model.source": "phi*(1 - phi)"})
    assert "rounding errors are being amplified" in stop_of(case, 60)
    assert "Rounding errors had been growing" in stop_of(override(case, {"stop.despite": ["rounding"]}), 60)


@pytest.mark.long
def test_an_unstable_patch_in_a_large_box_is_found():
    start = {"expression": "(1 + tanh(hypot(x - 200, y - 300) - 45))/2"}
    message = stop_of(small((512, 512), model=ALLEN_CAHN, initial=start, **SINGLE), 45)
    x, y = map(float, re.search(r"near x = (\S+), y = (\S+) ", message).groups())
    assert np.hypot(x - 200, y - 300) < 25


def test_a_field_that_has_decayed_into_its_rounding_is_stopped_only_when_it_should_be_back():
    """Its distance from 1 is 0.1 exp(t²/1000 − t/2), which passes 0.001 at t = 490."""
    model = {**ALLEN_CAHN, "energy": "(phi - 1)^4/4 - (-0.5 + 0.002*t)*(phi - 1)^2/2"}
    case = small([8], model=model, initial={"expression": "1.1"})
    assert quiet_field(case, 430) == pytest.approx(1)
    assert 430 < float(re.search(r"about t = (\S+) ", stop_of(case, 600))[1]) < 505


def test_evenly_spaced_layers_are_not_left_to_coarsen_by_rounding():
    case = small([60], initial={"expression": "0.5*cos(2*pi*3*x/Lx + 1)"}, grid__spacing=0.45, scheme__dt=0.1)
    with hc.Simulation(case) as simulation:
        with pytest.raises(hc.RunError, match="its start repeats along x"):
            simulation.advance_to(1e5)
        field = simulation.state.local_field()
    assert 1e-4 < np.abs(field - np.roll(field, 20)).max() < 0.06
    assert np.ptp(solved(override(case, {"initial.amplitude": 1e-6}), 1000)[0]) > 1.9


@pytest.mark.long
def test_a_slow_front_that_single_precision_freezes():
    assert (quiet_field(SLOW_KINKS, 7e6) + 1).sum() / 4 == pytest.approx(12.3, abs=0.1)
    with pytest.raises(hc.RunError, match=r"has frozen phi.*Use double precision"):
        hc.run(override(SLOW_KINKS, {**SINGLE, "stop.time": 7e6}), "run")
    assert newest_checkpoint("run") == record("run")["steps"]
    kept = solved(override(SLOW_KINKS, {"initial": {"file": "run"}}), 0)[0]
    assert kept == pytest.approx(quiet_field(SLOW_KINKS, record("run")["time"]), abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "time"),
    [
        ({"initial.expression": "tanh((x - 24)/sqrt(2))", "grid.boundary": "no-flux"}, 1e9),
        ({"initial.expression": "sign(x - 24)", "grid.boundary": "no-flux", "model.name": "cahn-hilliard"}, 1e9),
        ({"initial.expression": "tanh((8 - hypot(x - 16, y - 16))/sqrt(2))", "model": {}, "grid.shape": [64, 64]}, 1e7),
        ({"initial": {}}, 1e-4),
    ],
)
def test_rest_in_single_precision_is_not_taken_for_frozen_motion(changes, time):
    case = override(SLOW_KINKS, changes)
    assert quiet_field(override(case, SINGLE), time) == pytest.approx(solved(case, time)[0], abs=0.02)


@pytest.mark.long
def test_the_last_of_an_approach_to_rest_is_not_taken_for_lasting_motion():
    """Single precision comes to rest 0.001 short of the true place, from which double would still move."""
    case = small((16, 16), grid__refine=False)
    assert quiet_field(override(case, SINGLE), 1e7) == pytest.approx(solved(case, 1e7)[0], abs=0.005)


@pytest.mark.long
def test_without_the_memory_for_a_trial_a_doubt_is_only_a_warning(monkeypatch):
    with hc.Simulation(override(SLOW_KINKS, {**SINGLE, "grid.refine": False})) as simulation:
        monkeypatch.setattr(limits, "node_memory", lambda: limits.INTERPRETER_BYTES)
        simulation.advance_to(7e6)
        assert ["may have frozen" in each for each in simulation.warnings] == [True]


@pytest.mark.long
def test_a_collapsed_step_names_the_field_and_the_place():
    model = {"energy": FLORY_HUGGINS, "parameters": {"chi": 2.5}, "mobility": "phi*(1 - phi)"}
    model["source"] = "0.5*exp(-(x - 20)^2)"
    with pytest.raises(hc.RunError, match="the step has collapsed") as caught:
        hc.run(small([64], model=model, initial={"expression": "0.5"}, grid__spacing=0.5, stop__steps=8000), "run")
    place = re.search(r"phi is at its bound 1 near x = (\S+),", str(caught.value))[1]
    assert float(place) == pytest.approx(20, abs=2) and newest_checkpoint("run") == record("run")["steps"]


def test_a_field_out_of_its_range_leaves_no_checkpoint_of_the_damage():
    energy = "where(phi > 1e-3, phi*log(phi), phi^2/100) + (1 - phi)^2"
    case = small([64], model={"energy": energy}, initial={"expression": "0.9*(x < 16) - 0.4"}, stop__steps=200)
    with pytest.raises(hc.RunError, match="phi has left the range 0 < phi"):
        hc.run(case, "run")
    assert newest_checkpoint("run") == 0
    assert hc.run(override(case, {"stop.despite": ["range"]}), "run").status == "finished"


def test_growth_stops_a_run_only_if_it_is_of_the_shortest_waves():
    model = {**ALLEN_CAHN, "energy": "0", "kappa": 0, "mobility": 0}
    case = small([32], model={**model, "source": "phi + lap(phi)"}, initial={"expression": "sin(2*pi*x/Lx) + 1"})
    assert quiet_field(case, 20).mean() == pytest.approx(np.exp(20), rel=0.05)
    rough = override(case, {"model.source": "phi", "initial": {"amplitude": 0.1}})
    assert quiet_field(rough, 10) == pytest.approx(quiet_field(rough, 0) * np.exp(10), rel=0.02)
    turning = override(case, {"model.source": "(1 - t)*lap(phi)", "initial.amplitude": 0.001})
    assert "phi grows without bound" in stop_of(turning, 3.5)


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.long)])
def test_one_members_stop_does_not_end_the_others(ranks):
    """The mobility turns negative at t = 1 in those members whose first point starts above 0."""
    fields = {"phi": {}, "mark": {"mobility": 0, "kappa": 0}}
    fields["phi"]["mobility"] = "1 - t*(mean(mark*(x < 0.5)) > 0)"
    model = {"energy": "phi^2/2", "fields": fields}
    case = small([8], model=model, stop__time=3, ensemble__members=5)
    message = the_message(coarsen(case_file(case), "-o", "run", ranks=ranks, status=1))
    members = hc.open_run("run").members
    expected = ["failed" if each.field(0, name="mark")[0] > 0 else "finished" for each in members]
    assert [each.status for each in members] == expected and "finished" in expected[expected.index("failed") :]
    assert f"{expected.count('failed')} of 5 members failed" in message and record("run")["status"] == "failed"
    assert hc.open_run("run").series.members[-1] == expected.count("finished")


@pytest.mark.long
def test_one_values_stop_does_not_end_a_sweep():
    result = coarsen("sweep", case_file(FRONT), "grid.spacing", "0.5", "0.1", "-o", "runs", status=1)
    assert "1 of 2 runs failed" in the_message(result)
    assert [record(f"runs/grid.spacing={each}")["status"] for each in (0.5, 0.1)] == ["failed", "finished"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({**SINGLE, "grid.shape": [96, 6]}, "rounding has frozen phi"),
        (
            {"model": {}, "initial.expression": "cos(6*pi*y/Ly + 1)/2", "grid.shape": [6, 45], "scheme.dt": 0.5},
            "its start repeats along y",
        ),
    ],
)
def test_all_ranks_stop_together_with_one_message(changes, words):
    case = case_file(override(SLOW_KINKS, {**changes, "stop.time": 7e6 if "frozen" in words else 5000}))
    assert words in the_message(coarsen(case, "-o", "run", ranks=3, status=1))
    assert newest_checkpoint("run") == record("run")["steps"]
