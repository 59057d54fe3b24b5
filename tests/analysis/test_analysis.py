"""The analysis, on inputs whose answers are known."""

import math
from pathlib import Path

import numpy as np
import pytest
import reference
from helpers import small
from scipy.special import j1

import hpc_coarsen as hc
from hpc_coarsen.analysis import quantities
from hpc_coarsen.analysis.figures.plots import ohta_jasnow_kawasaki
from hpc_coarsen.analysis.fits.comparison import compare, interpolate
from hpc_coarsen.analysis.fits.growth import calibrate_b, growth_law
from hpc_coarsen.analysis.fits.statistics import jackknife, local_exponent, power_law
from hpc_coarsen.analysis.pages.comparison_page import write_comparison
from hpc_coarsen.analysis.pages.report import write_report
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.storage.formats.rows import format_row

TENSION = 2 * math.sqrt(2) / 3


def test_power_laws():
    x = np.geomspace(1, 1e4, 81)
    assert power_law(x, 3 * x**0.4) == pytest.approx((0.4, 0), abs=1e-12)
    assert local_exponent(x, 3 * x**0.4) == pytest.approx(0.4)
    bent = power_law(x, 2 + x ** (1 / 3))
    assert bent.error > 0.02 and bent.value < 1 / 3


def test_the_jackknife_of_a_mean_is_the_standard_error():
    samples = np.random.default_rng(0).normal(size=(20, 1))
    assert jackknife(np.sum, samples) == pytest.approx((samples.mean(), samples.std(ddof=1) / math.sqrt(20)))


def forge_series(directory, energy):
    rows = [
        {"step": 1 + i, "time": t, "energy": energy(t), "length": TENSION / energy(t)}
        for i, t in enumerate(np.geomspace(1, 1e9, 181))
    ]
    Path(directory, "series.csv").write_text(",".join(rows[0]) + "\n" + "".join(map(format_row, rows)))


def test_a_synthetic_growth_law_is_recovered_where_the_box_is_not_felt():
    hc.run(small((500, 500), stop__steps=0), "run")
    forge_series("run", lambda time: max((0.3 / time) ** (1 / 3), TENSION / 250))
    run = hc.open_run("run").reader
    assert growth_law(run).exponent.value == pytest.approx(1 / 3)
    assert calibrate_b(run).value == pytest.approx(0.3)


def test_members_that_agree_do_not_hide_a_drift():
    for member in hc.run(small((500, 500), stop__steps=0, ensemble__members=3), "run").members:
        forge_series(member.path, lambda time: 1 / (10 + time ** (1 / 3)))
    run = hc.open_run("run").reader
    assert growth_law(run).exponent.error > 0.01 and calibrate_b(run).error > 0.02


def test_interpolation_is_exact_in_logarithms_and_never_extrapolates():
    x = np.array([0, 1, 10, 100.0])
    values = interpolate(x, np.array([7, 0, 1, 2.0]), np.array([0, 0.5, 10**1.5, 200]))
    assert values == pytest.approx([7, np.nan, 1.5, np.nan], nan_ok=True)


def test_a_disc_has_the_structure_of_a_disc():
    case = small((256, 256), initial__expression="tanh((12 - hypot(x - 128, y - 128)) / sqrt(2))", stop__steps=0)
    run = hc.run(case, "run")
    k, measured = run.structure.k.values, run.structure.S.values[0]
    width = np.pi * k / np.sqrt(2)
    expected = (4 * np.pi * 12 * j1(12 * k) / k * width / np.sinh(width)) ** 2 / 256**2
    assert measured[:8] == pytest.approx(expected[:8], rel=0.05)
    assert float(run.series.length[0]) == pytest.approx(256**2 / (2 * np.pi * 12), rel=0.01)
    assert quantities.shell_power(run.field().values, Grid((256, 256), (1, 1)))[1] == pytest.approx(measured)

    x, g, h = quantities.scaling_functions(run)
    tail = (k > 0.2) & (k < 2)
    assert np.mean((g * x**3 * (np.sinh(width) / width) ** 2)[tail]) == pytest.approx(8, rel=0.05)  # Porod
    y, scaled = quantities.scaled_structure(run)
    assert (y * TENSION, scaled / TENSION**2, h) == (pytest.approx(x), pytest.approx(g), pytest.approx(x**2 * g))


def test_stripes_have_their_lengths():
    run = hc.run(
        small((200, 200), initial__expression="tanh(asin(sin(pi * x / 20)) * 20 / pi / sqrt(2))", stop__steps=0), "run"
    )
    assert float(run.structure.length_energy[0]) == pytest.approx(20, rel=1e-3)
    assert float(run.structure.k[run.structure.S[0].argmax("k")]) == pytest.approx(np.pi / 20, rel=0.03)


@pytest.mark.parametrize(("dimension", "slope"), [(2, 4 / np.pi), (3, 1)])
def test_ohta_jasnow_kawasaki_has_the_slope_of_sharp_walls(dimension, slope):
    assert (1 - ohta_jasnow_kawasaki(np.array(1e-4), dimension)) / 1e-4 == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("conserved", [True, False])
def test_the_effective_step_is_what_a_step_does(conserved):
    k = 2 * np.pi / 16
    case = small(model__name="cahn-hilliard" if conserved else "allen-cahn", scheme={"name": "eyre", "dt": 7, "a2": -2})
    with hc.Simulation(case, start=lambda x, y: 1e-7 * np.cos(k * x)) as simulation:
        change = simulation.step().maximum / 1e-7 - 1
    rate = (k**2 if conserved else 1) * (1 - k**2)
    assert change / rate == pytest.approx(float(quantities.effective_step(k, 7, 3, -2, conserved)))


def test_field_errors_and_the_time_derivative_correlation_of_a_growing_wave():
    k, rate = np.pi / 4, (np.pi / 4) ** 2 * (1 - (np.pi / 4) ** 2)
    case = small(initial__expression="1e-6 * cos(pi * x / 4)", stop__time=0.01)
    run = hc.run(case, "run")
    shell = np.abs(run.structure.k.values - k).argmin()
    power = float(run.structure.S[0, shell])
    assert quantities.time_derivative_correlation(run)[1][shell] == pytest.approx(rate**2 * power, rel=0.01)
    assert quantities.field_error(run, 1, run, 0)[1][shell] == pytest.approx(0.01 * rate * math.sqrt(power), rel=0.01)


def test_the_analytic_step_of_a_shrinking_disc():
    """E ∝ R, so τ = B/E² rises by a known amount as R² falls."""
    initial = {"expression": "tanh((40 - hypot(x - 64, y - 64)) / sqrt(2))"}
    keys = {"model__name": "allen-cahn", "scheme__name": "eyre", "output__series": {"steps": 1}}
    tau, step = quantities.analytic_step(hc.run(small((128, 128), initial=initial, stop__steps=60, **keys), "run"))
    squared_radius = 0.105 / tau * (128**2 / (2 * np.pi * TENSION)) ** 2
    worth = step / tau * squared_radius / 2
    assert worth[20:].mean() == pytest.approx(quantities.exact_infinite_step(), rel=0.01)


def test_compare_finds_a_known_error():
    """Twice the mobility is the same run at twice the pace."""
    output = {"fields": {"per_decade": 2}, "clock": "tau", "picture": False}
    slow = hc.run(small(model__name="allen-cahn", output=output, stop__tau=20), "slow")
    hc.run(small(model={"name": "allen-cahn", "mobility": 2, "B": 0.21}, output=output, stop__tau=20), "fast")
    curves = compare(hc.open_run("fast").reader, slow.reader).curves
    assert curves["time at equal energy"][1] == pytest.approx(-0.5, abs=1e-6)
    assert np.abs(curves["field at equal energy"][1]).max() < 1e-8
    assert np.abs(curves["scaled structure at equal energy"][1]).max() < 1e-8
    assert curves["energy at equal time"][1][-1] < -0.1
    assert "time at equal energy" in write_comparison(Path("fast"), Path("slow"))
    assert Path("fast/figures/comparison.png").exists()


def test_compare_at_equal_time_is_the_plain_difference():
    runs = [hc.run(small(scheme__dt=dt, stop__time=30), str(dt)) for dt in (0.5, 0.05)]
    curves = compare(*(run.reader for run in runs)).curves
    fields = [run.field().values for run in runs]
    energies = [reference.energy(field, reference.laplacian_symbol((32, 32))) for field in fields]
    assert curves["field at equal time"][1][-1] == pytest.approx(np.sqrt(np.mean((fields[0] - fields[1]) ** 2)))
    assert curves["energy at equal time"][1][-1] == pytest.approx(energies[0] / energies[1] - 1)
    with pytest.raises(hc.InputError, match="not runs of the same model"):
        compare(runs[0].reader, hc.run(small(model__name="allen-cahn", stop__steps=1), "other").reader)


@pytest.mark.long
def test_a_report_overlays_any_runs_and_keeps_names_as_text():
    hostile = "<b>$a_{$ & co"
    cases = {
        hostile: small(grid__spacing=2, grid__refine=False, stop__time=1000),
        "cube": small((12, 12, 12), stop__steps=0),
        "ensemble": small(model__name="allen-cahn", scheme__name="eyre", ensemble__members=2),
        "crystal": small(model__name="phase-field-crystal", stop__time=50),
        "silent": small(output=dict.fromkeys(("series", "structure", "fields", "picture"), False), stop__steps=1),
    }
    for name, case in cases.items():
        hc.run(case, name)
    for name in list(cases)[1:]:
        assert "</html>" in write_report([Path(name)]).read_text()
    page = write_report([Path(name) for name in cases]).read_text()
    assert "<b>" not in page and "&lt;b&gt;$a_{$ &amp; co" in page
    assert "under-resolved" in page and "feels the box" in page
    assert (
        page.count('src="')
        == page.count('src="data:image/png')
        == len(list(Path(hostile, "figures").glob("*.png")))
        == 11
    )


def test_a_report_does_not_replace_a_users_page():
    hc.run(small(stop__steps=1), "run")
    Path("run/report.html").write_text("mine")
    with pytest.raises(hc.InputError, match="would be overwritten"):
        write_report([Path("run")])
    assert Path("run/report.html").read_text() == "mine"


def test_fields_are_labelled_and_can_be_read_in_part():
    run = hc.run(small((8, 6, 4), grid__spacing=0.5, stop__steps=1), "run")
    whole, part = run.field(), run.field(stride=2, z=3)
    assert whole.dims == ("x", "y", "z") and part.x.values.tolist() == [0, 1, 2, 3]
    assert np.array_equal(part, whole[::2, ::2, 3])
