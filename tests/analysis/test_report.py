"""Results that can go in a paper."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import coarsen, small
from matplotlib.backends.backend_agg import FigureCanvasAgg

import hpc_coarsen as hc
from hpc_coarsen.analysis.figures import canvas as figures
from hpc_coarsen.analysis.figures.summary import draw_summary
from hpc_coarsen.analysis.pages.report import write_report
from hpc_coarsen.analysis.wording import typeset


@pytest.fixture(scope="module")
def ensemble(tmp_path_factory):
    case = small((128, 128), model__wells=[0, 2], scheme__tolerance=3e-3, stop__time=2e4, ensemble__members=3)
    return hc.run(case, tmp_path_factory.mktemp("report") / "run")


@pytest.mark.long
def test_the_exponent_is_printed_stored_and_offered(ensemble):
    printed = coarsen("report", ensemble.path).stdout
    stored = json.loads((ensemble.path / "report.json").read_text())
    assert (stored["exponent"], stored["exponent_error"]) == (ensemble.exponent, ensemble.exponent_error)
    assert tuple(stored["fit_range"]) == ensemble.fit_range and ensemble.no_fit_reason is None
    part = ensemble.series.sel(time=slice(*ensemble.fit_range))
    assert ensemble.exponent == pytest.approx(np.polyfit(np.log(part.time), np.log(part.length), 1)[0])
    assert float(re.search(r"growth exponent (\S+) ±", printed)[1]) == pytest.approx(ensemble.exponent, abs=0.005)
    page = re.sub(r"<img.*?>|<pre>.*?</pre>", "", (ensemble.path / "report.html").read_text(), flags=re.DOTALL)
    assert "2 × 10⁴" in page and "e+0" not in page


@pytest.mark.long
def test_every_figure_comes_as_pdf_with_its_data(ensemble):
    for _ in range(2):  # it knows its own files again
        write_report([ensemble.path])
    folder = ensemble.path / "figures"
    for picture in folder.glob("*.png"):
        assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        assert picture.with_suffix(".csv").exists() or picture.with_suffix(".npz").exists()
    energy, series = pd.read_csv(folder / "energy.csv"), ensemble.series.isel(time=slice(1, None))
    assert energy.y.values == pytest.approx(series.energy.values, rel=1e-12)
    assert (energy.high - energy.y).values == pytest.approx(series.energy_error.values, abs=1e-15)
    exponent = pd.read_csv(folder / "exponent.csv")
    assert (exponent.high > exponent.low).all()
    assert np.array_equal(np.load(folder / "field-0.npz")["values_2"], ensemble.members[0].field())


@pytest.mark.long
def test_no_labels_overlap_and_colours_fit_the_field(ensemble, monkeypatch):
    drawn, label = [], figures._label_plainly
    monkeypatch.setattr(figures, "_label_plainly", lambda axis: (drawn.append(axis.figure), label(axis)))
    grid = {"shape": [48, 48], "spacing": 1e-9}
    model = {"wells": [0.2, 0.8], "height": 1e9, "kappa": 4e-10, "mobility": 1e-33}
    si = hc.run(small(grid=grid, model=model, initial={"mean": 0.4, "amplitude": 0.01}, stop__time=2e7), "si")
    for run in (ensemble, si):
        write_report([run.path])
        draw_summary(run.path)
    for figure in set(drawn):
        FigureCanvasAgg(figure).draw()
        texts = []
        for axes in figure.axes:
            texts += [axes.title, *axes.texts, *(axes.get_legend().get_texts() if axes.get_legend() else ())]
            for axis in (axes.xaxis, axes.yaxis):
                ticks = [label for tick in axis._update_ticks() for label in (tick.label1, tick.label2)]
                texts += [axis.label, axis.offsetText, *ticks]
            for image in axes.images:
                assert image.get_clim() == (image.get_array().min(), image.get_array().max())
        texts = [text for text in texts if text.get_visible() and text.get_text()]
        assert not any(re.search(r"\de[-+−]?\d", text.get_text()) for text in texts)
        for one, other in itertools.combinations(texts, 2):
            assert not one.get_window_extent().overlaps(other.get_window_extent()), (one, other)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"model__name": "swift-hohenberg", "output__structure": False}, "no tension"),
        ({"output__series": False}, "output.series is off"),
        ({"model__name": "allen-cahn", "scheme__name": "eyre"}, "dt = inf"),
        ({"grid__shape": [32, 32]}, "the box (32) is too small"),
        ({}, "the run is too short"),
        ({"initial__expression": "tanh((9 - hypot(x - 32, y - 32)) / sqrt(2))"}, "too few walls"),
        ({"initial__expression": "tanh(asin(sin(pi * x / 16)) * 16 / pi / sqrt(2))"}, "the start is too coarse"),
    ],
)
def test_no_fit_has_its_real_reason(keys, reason):
    run = hc.run(small((96, 96), stop__steps=2, **keys), "run")
    assert (run.exponent, run.exponent_error, run.fit_range) == (None, None, None) and reason in run.no_fit_reason


def test_a_fit_begins_when_the_start_is_forgotten():
    """Discs of radius 6 give L = 18.6, which is in the range for a fit at once."""
    initial = {"droplets": {"count": 94, "radius": 6, "spread": 0.25}}
    run = hc.run(
        small((256, 256), model__name="allen-cahn", initial=initial, output__series={"every": 0.5}, stop__time=17),
        "run",
    )
    first, lengths = run.series.length[0].item(), run.series.length.sel(time=list(run.fit_range)).values
    assert 10 < first < lengths[0] / 1.5 < 1.1 * first and lengths[1] < 256 / 5
    short = hc.run(
        small((256, 256), model__name="allen-cahn", initial=initial, output__series={"every": 3}, stop__time=17),
        "short",
    )
    assert short.no_fit_reason.startswith("only")


def test_numbers_are_typeset_and_names_are_left_alone():
    assert typeset("t = 2e+04, 1e-05 and 1.5e+10 in runs/2e+04") == "t = 2 × 10⁴, 10⁻⁵ and 1.5 × 10¹⁰ in runs/2e+04"
