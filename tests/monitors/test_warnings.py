"""A run says when its grid or its step decides its result, and says nothing otherwise."""

import json
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, case_file, coarsen, record, small

import hpc_coarsen as hc

ALLEN_CAHN = {"name": "allen-cahn"}
RAMP = {"energy": "phi^4/4 - min(t,1)*phi^2/2"}
TWO_WELLS = {"energy": "(a^2-1)^2/4 + (b^2-1)^2/4", "fields": {"a": {}, "b": {}}}


def warnings_of(case, time):
    with hc.Simulation(case) as simulation:
        simulation.advance_to(time)
        return simulation.warnings


def headlines(case, time):
    return [each.partition(":")[0] for each in warnings_of(case, time)]


@pytest.mark.parametrize(
    ("changes", "coarse", "fields"),
    [
        ({"model": RAMP}, 2, ["phi"]),
        ({"model": TWO_WELLS}, 3, ["a", "b"]),
        ({"model": TWO_WELLS, "scheme": {"name": "eyre", "dt": 0.01}}, [1, 2], ["a", "b"]),
        ({"model": {**RAMP, "temperature": 1e-3}, "stop.time": 300}, 2, ["phi"]),
    ],
)
def test_a_coarse_grid_is_found_from_the_field(changes, coarse, fields):
    assert headlines(small((48, 48), **changes, grid__refine=False), 300) == []
    found = headlines(small((48, 48), **changes, grid__spacing=coarse, grid__refine=False), 300)
    assert sorted(found) == [f"the grid does not resolve {name}" for name in fields]


def test_the_slope_at_a_wetted_wall_is_no_fault_of_the_grid():
    film = hc.read_case(
        ROOT / "examples/film.toml", {"grid.shape": [32, 128], "stop.time": 1.2, "output.picture": False}
    )
    assert hc.run(film, "run").info["warnings"] == []


def test_a_grid_known_to_be_coarse_gets_one_warning(capsys):
    run = hc.run(small(grid__spacing=2, grid__refine=False, stop__time=300), "run")
    assert len(run.info["warnings"]) == 1 == capsys.readouterr().err.count("warning:")


@pytest.mark.parametrize(
    ("changes", "good", "bad"),
    [
        ({"scheme.name": "eyre"}, 0.004, 5),
        ({"scheme.name": "bdf2"}, 0.1, 10),
        ({"model.temperature": 0.01}, 0.2, 5),
        ({"model": {**ALLEN_CAHN, "source": "0.1*cos(10*t)"}, "scheme.name": "euler"}, 0.002, 0.08),
    ],
)
def test_a_fixed_step_that_is_too_large(changes, good, bad):
    assert headlines(small((48, 48), **changes, scheme__dt=good), 60) == []
    assert headlines(small((48, 48), **changes, scheme__dt=bad), 100 * bad) == ["the step is too large"]


@pytest.mark.parametrize(
    "logarithms",
    [
        "where(phi > 1e-15, phi*log(phi), 0) + where(1 - phi > 1e-15, (1 - phi)*log(1 - phi), 0)",
        "where(phi <= 0, 0, phi*log(phi)) + where(phi >= 1, 0, (1 - phi)*log(1 - phi))",
        "where(0 < phi < 1, phi*log(phi) + (1 - phi)*log(1 - phi), 0)",
    ],
)
def test_a_guard_does_not_let_a_field_out_of_a_logarithms_range(logarithms):
    def start(expression):
        model = {"energy": f"{logarithms} + 3*phi*(1 - phi)"}
        return hc.Simulation(small([64], model=model, initial={"expression": expression}, grid__spacing=0.4))

    with pytest.raises(hc.InputError, match="it needs 0 < phi < 1"):
        start("x < 12")
    with start("0.5 + 0.45*cos(2*pi*x/Lx)") as simulation:
        state = simulation.advance_to(1000)
        assert (state.minimum, state.maximum) == pytest.approx((0.0707, 0.9293), abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("members", [1, 2])
def test_a_warning_is_given_once_and_is_kept_everywhere(members):
    grid = {"shape": [48, 48], "spacing": 2, "refine": False}
    case = case_file(small(grid=grid, model=RAMP, stop__time=300, ensemble__members=members))
    words = "the grid does not resolve phi"
    assert coarsen(case, "-o", "run", ranks=2).stderr.count(words) == 1
    assert words not in coarsen("resume", "run", "--set", "stop.time=600").stderr
    assert [words in each for each in record("run")["warnings"]] == [True]
    assert coarsen("status", "run").stdout.count(words) == 1 == coarsen("report", "run").stdout.count(words)
    assert words in Path("run/report.html").read_text()
    assert sum(words in each for each in json.loads(Path("run/report.json").read_text())["warnings"]) == 1


@pytest.mark.parametrize("members", [1, 2])
def test_every_warning_is_in_the_record_and_stays_there(members, capsys):
    hc.run(small((16, 16), stop__steps=1), "first", quiet=True)
    start = {"file": "first", "resample": True, "amplitude": 0.01}
    case = small(
        initial=start, model={"energy": "phi^4", "parameters": {"spare": 1}}, stop__steps=2, ensemble__members=members
    )
    hc.run(case, "run", quiet=True)
    shutil.rmtree("run/members/001/checkpoints" if members > 1 else "run/checkpoints")
    kept = hc.resume("run", {"stop.steps": 3}, quiet=True).info["warnings"]
    printed = {line.removeprefix("warning: ") for line in capsys.readouterr().err.splitlines()}
    assert printed == set(kept) and len(kept) == 3
    assert all(any(words in each for each in kept) for words in ("spare is not used", "stretched", "begins again"))
