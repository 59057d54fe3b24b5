"""A run says when its grid, its step or rounding decides its result, and says nothing otherwise."""

import json
import re
from pathlib import Path

import pytest
from helpers import FLORY_HUGGINS, KINKS, case_file, coarsen, record, small

import hpc_coarsen as hc

ALLEN_CAHN = {"name": "allen-cahn"}
RAMP = {"energy": "phi^4/4 - min(t,1)*phi^2/2"}
TWO_WELLS = {"energy": "(a^2-1)^2/4 + (b^2-1)^2/4", "fields": {"a": {}, "b": {}}}
SEED = {"initial": {"expression": "exp(-x^2/8)"}, "grid.spacing": 0.5, "grid.boundary": "no-flux"}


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
    assert headlines(small((48, 48), **changes), 300) == []
    found = headlines(small((48, 48), **changes, grid__spacing=coarse), 300)
    assert sorted(found) == [f"the grid does not resolve {name}" for name in fields]


def test_a_grid_known_to_be_coarse_gets_one_warning(capsys):
    run = hc.run(small(grid__spacing=2, stop__time=300), "run")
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


def test_rounding_that_grows_ahead_of_a_front():
    (warning,) = warnings_of(small([400], model=ALLEN_CAHN, **SEED), 60)
    place, time = map(float, re.search(r"amplified in phi: near x = (\S+) .* about t = (\S+) ", warning).groups())
    assert place > 60 and 25 < time < 38
    assert headlines(small([100], model=ALLEN_CAHN, **SEED), 60) == []  # the front gets everywhere first


def test_fishers_equation_does_not_blame_the_model():
    case = small([400], model={**ALLEN_CAHN, "energy": "0", "source": "phi*(1 - phi)"}, **SEED, stop__time=60)
    with pytest.raises(hc.RunError, match="Rounding errors had been growing"):
        hc.run(case, "run")
    assert "being amplified" in record("run")["warnings"][0]


def test_a_field_that_decays_into_its_rounding_and_should_grow_back():
    model = {**ALLEN_CAHN, "energy": "(phi - 1)^4/4 - (-0.5 + 0.002*t)*(phi - 1)^2/2"}
    case = small([8], model=model, initial={"expression": "1.1"})
    assert headlines(case, 250) == [] and headlines(case, 600) == ["rounding errors are being amplified in phi"]


@pytest.mark.long
def test_motion_that_rounding_hides():
    start = {"expression": KINKS.replace("19", "17").replace("29", "31")}
    case = small([96], model=ALLEN_CAHN, initial=start, grid__spacing=0.5)
    with hc.Simulation(case) as simulation:
        width = (simulation.advance_to(7e6).local_field() + 1).sum() / 4
        assert width == pytest.approx(12.3, abs=0.1) and simulation.warnings == []
    (warning,) = warnings_of(
        small([96], model=ALLEN_CAHN, initial=start, grid={"shape": [96], "spacing": 0.5, "precision": "single"}), 7e6
    )
    assert "frozen phi" in warning and "double precision" in warning


@pytest.mark.long
def test_a_collapsed_step_names_the_field_and_the_place():
    model = {"energy": FLORY_HUGGINS, "parameters": {"chi": 2.5}, "mobility": "phi*(1 - phi)"}
    model["source"] = "0.5*exp(-(x - 20)^2)"
    run = hc.run(small([64], model=model, initial={"expression": "0.5"}, grid__spacing=0.5, stop__steps=8000), "run")
    (warning,) = [each for each in run.info["warnings"] if each.startswith("the step has collapsed")]
    assert float(re.search(r"phi is at its bound 1 near x = (\S+),", warning)[1]) == pytest.approx(20, abs=2)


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
def test_a_logarithm_that_is_continued_by_something_too_weak_gets_a_warning():
    energy = "where(phi > 1e-3, phi*log(phi), phi^2/100) + (1 - phi)^2"
    case = small([64], model={"energy": energy}, initial={"expression": "0.9*(x < 16) - 0.4"}, stop__steps=200)
    assert any(each.startswith("phi has left the range 0 < phi") for each in hc.run(case, "run").info["warnings"])


@pytest.mark.long
@pytest.mark.parametrize("members", [1, 2])
def test_a_warning_is_given_once_and_is_kept_everywhere(members):
    case = case_file(small((48, 48), model=RAMP, grid__spacing=2, stop__time=300, ensemble__members=members))
    words = "the grid does not resolve phi"
    assert coarsen(case, "-o", "run", ranks=2).stderr.count(words) == 1
    assert words not in coarsen("resume", "run", "--set", "stop.time=600").stderr
    assert [words in each for each in record("run")["warnings"]] == [True]
    assert coarsen("status", "run").stdout.count(words) == 1 == coarsen("report", "run").stdout.count(words)
    assert words in Path("run/report.html").read_text()
    assert sum(words in each for each in json.loads(Path("run/report.json").read_text())["warnings"]) == 1
