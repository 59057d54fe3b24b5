"""What a report or a comparison says and shows must apply to the run in hand."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import case_file, coarsen, small

import hpc_coarsen as hc
from hpc_coarsen.analysis.figures import plots
from hpc_coarsen.analysis.figures.canvas import panels, png
from hpc_coarsen.analysis.pages.comparison_page import write_comparison


@pytest.mark.long
def test_a_domain_that_has_vanished_is_not_counted():
    model = {"name": "allen-cahn", "energy": "a^2*(1-a)^2 + b^2*(1-b)^2 + 3*a^2*b^2", "fields": {"a": {}, "b": {}}}
    disc = "(1 + tanh((6 - hypot(x - 16, y - 16))/sqrt(2)))/2"
    initial = {"a": {"expression": disc}, "b": {"expression": f"1 - {disc}"}}
    run = hc.run(small(model=model, initial=initial, stop__time=60, output__domains={"every": 2}), "run")
    counts, volumes = run.reader.domains["count"], run.reader.domains["interface"]
    assert counts[0] == 1 and not counts[run.reader.domains["time"] >= 30].any() and (np.diff(volumes) <= 0).all()


@pytest.mark.long
def test_a_diblock_is_said_to_have_stopped_coarsening():
    run = hc.run(small((64, 64), model={"linear": "0.05/k2"}, stop__time=1500), "run")
    assert "has stopped coarsening" in run.no_fit_reason


def test_a_crystal_has_a_length():
    case = small(
        (64, 64),
        model={"name": "phase-field-crystal", "r": -0.25},
        initial__mean=-0.25,
        grid__spacing=0.7854,
        stop__time=600,
    )
    run = hc.run(case, "run")
    assert run.reader.lengths["length"][-1] == pytest.approx(np.pi, rel=0.07) and "has stopped" in run.no_fit_reason


def test_compare_advises_tau_only_where_there_is_one():
    for name, model in (("ramp", {"energy": "phi^4/4 - min(t,1)*phi^2/2"}), ("plain", {})):
        for tolerance in (1e-2, 1e-3):
            hc.run(
                small(model=model, scheme__tolerance=tolerance, stop__time=20, output__fields={"at": []}),
                f"{name}{tolerance}",
            )
        assert ("tau" in write_comparison(Path(f"{name}0.01"), Path(f"{name}0.001"))) == (name == "plain")


@pytest.mark.long
def test_the_accuracy_study_speaks_of_a_only_where_it_is_given():
    case = case_file(small((128, 128), stop__time=1e5))
    printed = coarsen("study", "accuracy", case, "--quick", "--target", "0.05", "-o", "study", timeout=600).stdout
    assert "smaller box ends before" in printed and "fixed A" not in printed


@pytest.mark.filterwarnings("error::UserWarning")
def test_many_runs_get_a_colour_bar_and_no_legend():
    hc.run(small(stop__time=20), "one")
    runs = [hc.open_run(shutil.copytree("one", f"sweep/model.mobility={value}")).reader for value in range(1, 61)]
    figure, (axes,) = panels(1, size=(3.9, 3.3))
    assert plots.energy(axes, runs) and png(figure) and axes.get_legend() is None
    (bar,) = figure.axes[1:]
    assert bar.get_ylabel() == "model.mobility" and bar.get_yticklabels()[-1].get_text() == "60"
    assert len({line.get_color() for line in axes.lines}) == 60


@pytest.mark.filterwarnings("error::UserWarning")
def test_compare_of_twelve_fields_is_drawn_without_complaint():
    names = [f"eta{i}" for i in range(12)]
    model = {"name": "allen-cahn", "energy": " + ".join(f"({name}^2 - 1)^2" for name in names)}
    for tolerance in (1e-2, 1e-3):
        hc.run(
            small(
                (8, 8),
                model={**model, "fields": {name: {} for name in names}},
                scheme__tolerance=tolerance,
                stop__time=2,
            ),
            f"{tolerance}",
        )
    assert "field of eta11" in write_comparison(Path("0.01"), Path("0.001"))
