import math
import signal
from pathlib import Path

import numpy as np
import pytest
import reference
import xarray
from helpers import assert_same_run, contents, small
from hypothesis import given
from hypothesis import strategies as st

import hpc_coarsen as hc
from hpc_coarsen.case.tables.output_table import Schedule
from hpc_coarsen.outputs.schedule import next_mark

BUSY = {"series": {"every": 0.25, "steps": 7}, "structure": {"every": 1}, "fields": {"every": 2}, "picture": False}
SCHEMES = [{}, {"dt": 0.07}, {"A": 0.01}, {"name": "eyre"}, {"name": "euler"}]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_output_never_changes_the_trajectory(scheme):
    run = hc.run(small(scheme=scheme, output=BUSY, output__checkpoint={"steps": 50}, stop__time=5), "run")
    with hc.Simulation(run.case) as plain:
        assert np.array_equal(plain.advance_to(5).local_field(), run.field())


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("key", "half", "whole"), [("steps", 14, 28), ("time", 2, 4)])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_an_extended_run_has_the_bits_of_an_unbroken_one(scheme, key, half, whole, precision):
    output = BUSY if key == "time" else {**BUSY, "structure": {"steps": 2}, "fields": {"steps": 14}}
    hc.run(small(scheme=scheme, grid__precision=precision, output=output, stop={key: whole}), "whole")
    hc.run(small(scheme=scheme, grid__precision=precision, output=output, stop={key: half}), "parts")
    hc.resume("parts", {f"stop.{key}": whole})
    assert_same_run("whole", "parts")


def test_an_extension_serves_what_is_left_of_the_last_step():
    case = small(scheme={"name": "eyre", "dt": 10}, output__series={"every": 1}, stop__time=12)
    hc.run(case, "run")
    assert hc.resume("run", {"stop.time": 15}).series.time.values.tolist() == list(range(16))
    with pytest.raises(hc.InputError, match=r"stop.time = 3 is behind the run, which has reached 15"):
        hc.resume("run", {"stop.time": 3})
    assert hc.open_run("run").status == "finished"


def test_records_fall_on_their_marks_and_describe_their_snapshots():
    output = {"series": {"every": 0.1}, "structure": {"per_decade": 2}, "fields": {"at": [0.3, 7]}, "picture": False}
    run = hc.run(small(scheme={"dt": 0.03}, output=output, stop__time=10.05), "run")
    assert run.series.time.values.tolist() == [i / 10 for i in range(101)] + [10.05]
    assert run.structure.time.values == pytest.approx([0, 1, 10**0.5, 10, 10.05])
    assert run.snapshots == [0, 0.3, 7, 10.05]
    for index, time in enumerate(run.snapshots):
        energy = reference.energy(run.field(index).values, reference.laplacian_symbol((32, 32)))
        assert float(run.series.energy.sel(time=time)) == pytest.approx(energy, rel=1e-13)
    assert (run.info["steps"], run.info["status"]) == (335, "finished")


def test_a_step_costs_two_transforms():
    off = dict.fromkeys(("series", "structure", "fields", "picture"), False)
    counts = [hc.run(small(output=off, stop__steps=n), str(n)).info["transforms"] for n in (10, 30)]
    assert counts[1] - counts[0] == 40
    assert not contents("10")


def test_an_infinite_step_runs_on_the_analytic_clock():
    run = hc.run(small((64, 64), model__name="allen-cahn", scheme__name="eyre", stop__tau=20), "run")
    series = run.series
    assert run.clock == "tau" and math.isinf(series.time[-1])
    assert series.tau.values[-2:] == pytest.approx([10**1.3, 20], rel=1e-14)
    assert (0.105 / series.energy**2).values == pytest.approx(series.tau.values, rel=1e-9)


def test_the_first_goal_met_ends_the_run():
    run = hc.run(small(stop={"energy": 0.2, "time": 1000, "tau": 1e4}), "run")
    assert (run.info["reason"], run.info["energy"]) == ("stop.energy was reached", pytest.approx(0.2, rel=1e-10))


@pytest.mark.parametrize("expression", ["sign(8 - abs(x - 16))", "0.5"])
def test_a_field_that_comes_to_rest_ends_an_analytic_run(expression):
    run = hc.run(small(model__name="allen-cahn", scheme__name="eyre", initial__expression=expression), "run")
    assert ("stopped falling" in run.info["reason"]) == (expression != "0.5")
    assert not any(np.isnan(values).any() for values in contents("run").values())


def test_a_schedule_that_turns_out_absurd_is_stopped():
    output = {"clock": "tau", "fields": {"every": 1e-9}}
    with pytest.raises(hc.RunError, match="limit of 100,000 records"):
        hc.run(small(output=output, stop__time=5), "run")


@given(st.floats(1e-6, 1e6), st.integers(1, 50), st.floats(0, 1e7))
def test_marks_lie_ahead_on_their_lattices(every, per_decade, after):
    linear = next_mark(Schedule(every=every), after)
    assert after < linear <= (after + every) * (1 + 1e-11)
    logarithmic = next_mark(Schedule(per_decade=per_decade, start=1), after)
    assert after < logarithmic <= max(1, after * 10 ** (1 / per_decade) * (1 + 1e-11))
    assert per_decade * math.log10(logarithmic) == pytest.approx(round(per_decade * math.log10(logarithmic)), abs=1e-9)


def test_own_measurements_resume_and_signal_handlers_are_put_back():
    def moments(state):
        return {"square": state.average(np.square), "positive": state.average(lambda phi: phi > 0)}

    def handler(number, frame):
        pass

    before, on_interrupt = signal.signal(signal.SIGUSR1, handler), signal.getsignal(signal.SIGINT)
    mine = [hc.Measurement("moments", moments, every=1)]
    hc.run(small(stop__time=2), "run", measurements=mine)
    run = hc.resume("run", {"stop.time": 4}, measurements=mine)
    assert signal.signal(signal.SIGUSR1, before) is handler
    assert signal.getsignal(signal.SIGINT) is on_interrupt
    table = run.measurement("moments")
    assert table.time.values.tolist() == [0, 1, 2, 3, 4]
    assert float(table.square[-1]) == pytest.approx(float((run.field() ** 2).mean()), rel=1e-13)


def test_the_written_case_repeats_the_run():
    hc.run(small(model={"wells": [0, 1]}, scheme__name="eyre", stop__steps=20), "first")
    hc.run(hc.read_case("first/case.toml"), "second")
    assert_same_run("first", "second")
    assert Path("first/case.toml").read_text() == Path("second/case.toml").read_text()


def test_an_old_state_cannot_be_mistaken_for_the_new():
    with hc.Simulation(small()) as simulation:
        old = simulation.step()
        simulation.step()
        with pytest.raises(RuntimeError, match="has moved on"):
            old.local_field()


@pytest.mark.parametrize(
    ("output", "name"),
    [("domains", "domains.h5"), ("autocorrelation", "autocorrelation.csv"), ("frames", "frames/frame-000000.h5")],
)
def test_a_file_of_the_user_with_the_name_of_an_optional_output_is_left_alone(output, name):
    hc.run(small(stop__time=1), "run")
    path = Path("run", name)
    path.parent.mkdir(exist_ok=True)
    path.write_text("mine")
    hc.resume("run", {"stop.time": 2})
    with pytest.raises(hc.InputError, match="would overwrite it"):
        hc.resume("run", {"stop.time": 4, f"output.{output}": {"waiting": [3]} if output[0] == "a" else {}})
    assert path.read_text() == "mine"


def test_optional_outputs_do_not_move_the_run():
    optional = {"domains": {"every": 0.3}, "frames": {"every": 0.4}, "autocorrelation": {"waiting": [0.55]}}
    plain, measured = (hc.run(small(output=keys, stop__time=5), name) for name, keys in (("a", {}), ("b", optional)))
    assert np.array_equal(plain.field(), measured.field())


def test_only_the_runs_own_waiting_times_hold_its_clock():
    for name, output in (("plain", {}), ("ageing", {"autocorrelation": {"waiting": [0.5]}})):
        hc.run(small(output=output, stop__time=1), name)
    Path("plain/waiting").mkdir()
    assert hc.resume("plain", {"stop.time": 2, "output.clock": "tau"}).status == "finished"
    with pytest.raises(hc.InputError, match="has waiting times by its clock"):
        hc.resume("ageing", {"stop.time": 2, "output.clock": "tau"})


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_line_that_is_longer_than_a_block_has_its_snapshots(precision):
    case = small(
        (70001,), grid__precision=precision, grid__refine=False, initial__expression="sin(x/9)/2", stop__steps=2
    )
    first = hc.run(case, "run", quiet=True).field(0)  # which verifies the checksum
    assert first.values == pytest.approx(np.sin(first.x.values / 9) / 2, abs=1e-5)


def test_a_snapshot_can_be_saved_as_netcdf_3():
    field = hc.run(small(stop__steps=2), "run", quiet=True).field()
    field.to_netcdf("field.nc", engine="scipy")
    assert xarray.load_dataarray("field.nc", engine="scipy").equals(field)


def test_tracks_begin_anew_when_a_resume_turns_to_the_other_phase():
    start = {"expression": "tanh((6 - hypot(x - 16, y - 16))/sqrt(2))"}
    hc.run(small(initial=start, output__domains={"every": 1, "track": True}, stop__time=2), "run", quiet=True)
    run = hc.resume("run", {"stop.time": 4, "output.domains.below": True}, quiet=True)
    assert run.events.kind.values.tolist() == ["birth", "birth"] and run.domains.ids_used[-1] == 2
    assert not run.info["warnings"]
