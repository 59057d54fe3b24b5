import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, execute, on_ranks

import hpc_coarsen as hc
from benchmarks import pfhub
from benchmarks.small_examples import EXAMPLES, smaller
from hpc_coarsen.analysis.fits import tracks
from hpc_coarsen.analysis.pages.movie import write_movie

DRIVEN = ("moving-front", "reacting", "nucleation", "dendrite", "active-model-b-plus", "battery", "pfhub-7a")
DRIVEN += ("rayleigh-taylor", "sheared-quench", "heat-treatment", "particle")
TIMES = {"iron-chromium": 1e5, "nucleation": 10, "droplets-3d": 1000, "pfhub-7a": 2}
TIMES |= dict.fromkeys(("superalloy", "rafting-tension", "rafting-compression"), 14400)


@pytest.mark.long
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_runs_on_a_smaller_box(path):
    run = hc.run(hc.read_case(path, {**smaller(path), "stop.time": TIMES.get(path.stem, 100)}), "run")
    assert run.info["warnings"] == []
    assert run.status == "finished" and Path("run/summary.png").exists()
    assert write_movie(run.path)[1] == [] and Path("run/movie.mp4").stat().st_size > 2000
    changes = sorted(grid["time"] for each in run.members or [run] for grid in each.info["grids"][1:])
    grid_of_record = np.searchsorted(changes, run.series.time)
    allowed = np.where(np.diff(grid_of_record), 1e-4, 1e-12)  # each grid has its own error in the energy
    assert path.stem in DRIVEN or (np.diff(run.series.energy) <= allowed).all()
    highest = run.series[run.reader.column_name("maximum")]
    if path.stem.startswith("pfhub-2"):  # so small a part of its start is smoothed out
        assert run.series.energy[-1] < 0.9 * run.series.energy[0]
    elif path.stem == "pfhub-7a":  # its interface only waves about
        assert run.series["mean"].values == pytest.approx(0.5, abs=1e-4)
    elif path.stem == "ripening":  # it starts as droplets of radius 8, whose insides Gibbs and Thomson's shift raises
        assert float(highest[-1]) == pytest.approx(1 + 0.47 / 8, abs=0.01)
    else:
        assert highest[-1] > highest[0]


def example(name, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    assert len((ROOT / f"examples/{name}.toml").read_text().splitlines()) < 25
    return hc.run(hc.read_case(ROOT / f"examples/{name}.toml", {**changes, "output.picture": False}), name)


@pytest.mark.long
def test_grains_grow_by_von_neumann_and_mullins_law():
    """Boundaries of a finite width add about 1.5/R to the law's slope. By Euler's formula, the mean n is 6."""
    run = example(
        "grain-growth", grid__shape=[192, 192], initial__grains=200, model__fields__eta__count=20, stop__time=300
    )
    rates = tracks.area_rates_by_sides(run.reader)
    slope, at_six = np.polyfit(np.array(list(rates)) - 6, [each.value for each in rates.values()], 1)
    assert {4, 5, 6, 7, 8} <= set(rates) and 1 < slope / (np.pi / 3) < 1.2 and abs(at_six) < 0.15
    assert run.domain_list().sides.mean().item() == pytest.approx(6, abs=0.1)
    area = 192**2 / run.domains["count"].sel(time=slice(60, None))
    assert area.values == pytest.approx(np.polyval(np.polyfit(area.time, area, 1), area.time.values), rel=0.06)
    assert area[-1] > 1.8 * area[0]


@pytest.mark.long
def test_droplets_ripen_by_lifshitz_and_slyozovs_law():
    """Neighbours make it faster than the dilute limit, where K = 2σM/Δφ²."""
    rates = tracks.late_rates(
        example("ripening", grid__shape=[96] * 3, initial__droplets__count=25, stop__time=800).reader
    )
    assert np.corrcoef(rates.radius / rates.critical_radius, rates.radius**2 * rates.radius_rate)[0, 1] > 0.9
    assert 1 < tracks.ripening_constant(rates) / (2 * np.sqrt(8 / 9) / 4) < 2


def test_a_film_has_layers_whose_period_is_at_first_that_of_the_fastest_wave():
    profile = example("film", grid__shape=[64, 64], stop__time=40).profiles.phi.isel(time=-1)
    zeros = profile.y.values[np.flatnonzero(np.diff(np.sign(profile.values)))]
    assert profile[0] > 1 and zeros[4] - zeros[0] == pytest.approx(2 * 2 * np.pi * np.sqrt(2), rel=0.15)


@pytest.mark.long
def test_five_molecules_gather_into_two_kinds_of_condensate():
    fields = example("condensate", grid__shape=[96, 96], stop__time=300).field()
    first, second = fields["c1"] + fields["c2"] + fields["c3"], fields["c4"] + fields["c5"]
    kinds = [(first > 0.75) & (second < 0.1), (second > 0.75) & (first < 0.1), first + second < 0.25]
    assert all(each.mean() > 0.03 for each in kinds)


@pytest.mark.long
def test_pfhub_1a_has_the_published_energies():
    """The upload of MEUMAPPS to PFHub."""
    execute(on_ranks(2, sys.executable, ROOT / "examples/pfhub_1a.py", 1000), timeout=600)
    assert Path("free_energy_1a.csv").read_text().startswith("time,free_energy\n")
    energies = dict(np.loadtxt("free_energy_1a.csv", delimiter=",", skiprows=1))
    assert [energies[t] for t in (100, 200, 500, 1000)] == pytest.approx([136.52, 118.15, 98.61, 85.31], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_no_example_warns(path):
    assert hc.run(hc.read_case(path, {"ensemble.members": 1, "output.picture": False}), "run").info["warnings"] == []


@pytest.mark.long
@pytest.mark.parametrize("end", [10, pytest.param(1000, marks=pytest.mark.slow)])
def test_pfhub_2a_has_the_energies_of_an_independent_solver_and_then_the_published_ones(end):
    """That solver is spectral too, on the same grid, with BDF2 at dt = 0.004. At t = 10 the uploads are 3.5% higher."""
    curve = pfhub.solve("2a", "run", **{"stop.time": end})[1]
    assert curve.sel(time=[1, 10]).values == pytest.approx([3494.7, 1996.8], rel=0.002)
    if end == 1000:
        assert np.abs(pfhub.outside_the_span("2a", curve)[2:]).max() < 0.03


@pytest.mark.parametrize(("name", "allowance"), [("1b", 0.02), pytest.param("2b", 0.03, marks=pytest.mark.slow)])
def test_pfhub_is_near_the_published_energies(name, allowance):
    assert np.abs(pfhub.outside_the_span(name, pfhub.solve(name, "run")[1])).max() < allowance


def test_pfhub_8a_has_the_converged_solid_fraction():
    fraction = pfhub.solve("8a", "run")[1].sel(time=[0, 40, 80, 100]).values
    assert fraction == pytest.approx([0.008528, 0.009073, 0.011799, 0.015373], rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("page", ["python.md", "models.md", "errors.md", "measurements.md"])
def test_the_python_in_the_docs_runs_on_ranks(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert blocks
    os.symlink(ROOT / "examples", "examples")  # noqa: PTH211
    execute(on_ranks(2, sys.executable, "-m", "mpi4py", "-c", "\n".join(blocks)))
