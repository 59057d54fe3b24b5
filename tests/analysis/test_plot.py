"""The `plot` command, and the report of runs with many fields, quantities and tracks."""

import re
from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import GRAINS, small
from PIL import Image

import hpc_coarsen as hc
from hpc_coarsen.analysis.figures import chosen
from hpc_coarsen.analysis.pages.movie import write_movie
from hpc_coarsen.analysis.pages.report import write_report
from hpc_coarsen.analysis.wording import with_unit
from hpc_coarsen.cli import main

ALSO = {"every": 10, "also": ["potential"]}
OUTPUT = {
    "quantities": {"potential": "mu(phi)"},
    **dict.fromkeys(("fields", "frames", "profiles"), ALSO),
    "spectrum": {"every": 10},
    "domains": {"every": 5, "track": True},
    "units": {"length": "µm", "time": "$<s>"},
    "picture": False,
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    case = small((40, 32), output=OUTPUT, initial__mean=-0.2, stop__time=40, ensemble__members=2)
    return hc.run(case, tmp_path_factory.mktemp("plot") / "run")


@pytest.fixture
def plot(run, monkeypatch):
    """It runs the command, and returns the axes that were drawn."""
    figures, rendered = [], chosen.rendered
    monkeypatch.setattr(chosen, "rendered", lambda figure, *rest: figures.append(figure) or rendered(figure, *rest))

    def draw(options):
        assert main(["plot", str(run.path), "-o", "a.png", *options.split()]) == 0
        return figures[-1].axes[0]

    return draw


def test_an_ensemble_has_the_means_of_the_new_outputs(run):
    for table, name in (
        ("series", "potential"),
        ("profiles", "potential"),
        ("spectrum", "S_xy"),
        ("domains", "events"),
    ):
        a, b = (getattr(member, table)[name].values for member in run.members)
        assert getattr(run, table)[name].values == pytest.approx((a + b) / 2)
        assert getattr(run, table)[f"{name}_error"].values == pytest.approx(np.abs(a - b) / 2)


def test_columns_are_drawn_as_asked(run, plot):
    axes = plot("--y energy --xscale log --yrange 0.1 0.3 --size 4x3 --dpi 50")
    assert axes.lines[0].get_xydata() == pytest.approx(np.column_stack([run.series.time, run.series.energy])[1:])
    assert (axes.get_xscale(), axes.get_ylim(), Image.open("a.png").size) == ("log", (0.1, 0.3), (200, 150))
    assert axes.get_xlabel() == r"t  [\$<s>]"
    assert plot("--y potential --x length").lines[0].get_xdata() == pytest.approx(run.series.length)
    assert plot("--y count").lines[0].get_ydata() == pytest.approx(run.domains["count"])
    axes = plot("--y potential --x y --at 11 30")
    assert [each.get_ydata() for each in axes.lines] == pytest.approx(run.profiles.potential.sel(time=[10, 30]).values)
    assert axes.get_xlabel() == "y  [µm]"


def test_a_snapshot_is_drawn_as_asked(run, plot):
    (image,) = plot("--field potential --snapshot 2 --range -1e-1 0.2 --colormap gray").images
    assert np.array_equal(image.get_array().T, run.members[0].field(2, name="potential"))
    assert (image.get_clim(), image.get_cmap().name) == ((-0.1, 0.2), "gray")


@pytest.mark.parametrize("kind", ["pdf", "svg", "png"])
def test_it_replaces_its_own_file_and_no_other(run, kind):
    command = ["plot", str(run.path), "--y", "S", "--size", "10x5cm", "-o", f"a.{kind}"]
    assert main(command) == main(command) == 0
    if kind == "svg":
        assert float(ElementTree.parse("a.svg").getroot().get("width")[:-2]) == pytest.approx(72 * 10 / 2.54)
    assert Path(f"a.{kind}").read_bytes()[:5] == {"pdf": b"%PDF-", "svg": b"<?xml", "png": b"\x89PNG\r"}[kind]
    Path(f"a.{kind}").write_text("mine")
    assert main(command) == 2 and Path(f"a.{kind}").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "say what to draw.*potential.* in series"),
        ("--y enrgy", "no column called 'enrgy'.*energy"),
        ("--y energy --x k", "no table with energy against k"),
        ("--y energy --at 3", "--at picks"),
        ("--y energy --field phi", "--field is for a snapshot"),
        ("--y mean --yscale log", "no finite values of mean"),
        ("--y energy --xrange 0 5 --xscale log", "must be positive"),
        ("--y energy --xrange 5 1", "lower end"),
        ("--y energy --size 3", "--size"),
        ("--y energy --size 60x60 --dpi 2000", "pixels"),
        ("--y energy -o a.jpg", "ends in .pdf"),
        ("--y energy -o missing/a.pdf", "no folder"),
        (r"--y energy --title $\nosuch$", "can't draw"),
        ("--field psi", "no field called 'psi'"),
        ("--snapshot 9", "has 5 snapshots"),
        ("--snapshot 0 --z 1", "2D"),
        ("--field phi --colormap grean", "no colormap"),
    ],
)
def test_what_cannot_be_drawn_is_refused(run, options, message, capsys):
    assert main(["plot", str(run.path), "-o", "a.png", *options.split()]) == 2
    assert re.search(message, capsys.readouterr().err) and not list(Path().iterdir())


def captions(run):
    page = write_report([run.path]).read_text()
    return {name: unescape(text) for name, text in re.findall(r'alt="(.*?)".*?<figcaption>(.*?)<', page, re.DOTALL)}


@pytest.mark.long
def test_the_report_has_the_new_outputs_and_every_caption_names_its_field(run):
    found = captions(run)
    assert {"quantities", "profile-phi", "profile-potential", "spectrum-phi", "tracks", "field-0-potential"} < set(
        found
    )
    assert all("φ" in text or "potential" in text for text in found.values())
    assert write_movie(run.path, show="potential")[0].startswith("5 frames")


@pytest.mark.long
@pytest.mark.parametrize(
    "shape", [(48, 48), *(pytest.param(each, marks=pytest.mark.slow) for each in ((96,), (16,) * 3))]
)
def test_many_fields_take_few_figures(shape):
    output = {"domains": {"every": 1, "field": "eta", "track": True}, "profiles": {}, "fields": {"every": 2}}
    found = captions(hc.run(small(shape, **GRAINS, model__fields__eta__count=14, output=output, stop__time=8), "run"))
    assert {"field-0", "grain-size", "structures", "profiles"} < set(found) and len(found) <= 20
    assert all("eta" in text for text in found.values())


@pytest.mark.long
def test_a_growing_crystal_gets_no_exponent():
    """Its length from S(k) grows, but nothing coarsens."""
    model = {"name": "allen-cahn", "energy": "(phi^2 - 1)^2/4 + 0.3*(phi^3/3 - phi)*(1 + t/1e6)"}
    start = {"expression": "tanh(6 - hypot(x - 192, y - 192))"}
    run = hc.run(small((384, 384), model=model, initial=start, stop__time=200, output__structure={"every": 5}), "run")
    assert run.exponent is None and run.no_fit_reason.startswith("nothing coarsens")


def test_a_profile_that_a_resume_added_is_drawn_from_its_own_records(monkeypatch):
    figures, rendered = [], chosen.rendered
    monkeypatch.setattr(chosen, "rendered", lambda figure, *rest: figures.append(figure) or rendered(figure, *rest))
    hc.run(small((8, 6), output__profiles={"every": 1}, stop__time=4), "run", quiet=True)
    changes = {"stop.time": 6, "output.quantities": {"b": "phi^2"}, "output.profiles.also": ["b"]}
    run = hc.resume("run", changes, quiet=True)
    assert main(["plot", "run", "-o", "a.png", "--y", "profiles.b"]) == 0
    drawn = [line.get_ydata() for line in figures[-1].axes[0].lines]
    assert drawn == pytest.approx(run.profiles.b.sel(time=[5, 6]).values)


@pytest.mark.parametrize(("energy", "shown"), [("J", "J/m²"), ("J/m", "J/m/m²"), ("J/m³", "J/m³"), ("J/m^3", "J/m^3")])
def test_the_unit_of_an_energy_density_is_not_divided_again(energy, shown):
    run = hc.run(small((8, 6), output__units={"length": "m", "energy": energy}, stop__steps=0), "run", quiet=True)
    assert with_unit("E", "energy", [run.reader]) == f"E  [{shown}]"


def test_a_damaged_table_spoils_only_its_own_plots():
    hc.run(small(stop__time=2, output__domains={"every": 1}), "run")
    Path("run/domains.h5").write_bytes(Path("run/domains.h5").read_bytes()[:300])
    assert main(["plot", "run", "--y", "energy"]) == 0 == main(["plot", "run", "--y", "S"])
    assert main(["plot", "run", "--y", "count"]) == 2
