import numpy as np
import pandas as pd
import pytest
from helpers import small

import hpc_coarsen as hc
from hpc_coarsen.analysis.fits.droplets import lifshitz_slyozov_wagner, sizes_at
from hpc_coarsen.analysis.pages.report import report_on


def test_the_lsw_distribution_has_its_published_moments():
    u = np.linspace(0, 2, 20001)
    moments = [np.trapezoid(u**power * lifshitz_slyozov_wagner(u), u) for power in range(4)]
    assert moments == pytest.approx([1, 1, 1 + 0.215**2, 1.1296], abs=3e-4)


@pytest.mark.long
def test_the_report_shows_the_balls_that_are_there():
    radii, centres = np.array([5.3, 6.2, 7.4, 8.1]), [(0, 0, 0), (24, 24, 0), (0, 24, 24), (24, 0, 24)]

    def balls(*position):
        distances = (
            np.sqrt(sum(((x - a + 24.37) % 48 - 24) ** 2 for x, a in zip(position, c, strict=True))) for c in centres
        )
        return np.tanh(np.max([r - d for r, d in zip(radii, distances, strict=True)], axis=0) / np.sqrt(2))

    run = hc.run(small((48,) * 3, output__domains={"every": 0.01}, stop__time=0.02), "run", start=balls)
    assert np.sort(sizes_at(run.reader, 0.02).scaled) == pytest.approx(radii / radii.mean(), rel=0.015)
    assert not any("warning: the domains" in line for line in report_on([run.path])[1])
    assert pd.read_csv("run/figures/domain-count.csv").y.tolist() == [4, 4]
    area = 4 * np.pi * (radii**2).sum()
    assert pd.read_csv("run/figures/genus.csv").y.values == pytest.approx(-4 * 48**6 / area**3, rel=0.05)
    curves = dict(list(pd.read_csv("run/figures/droplet-sizes.csv").groupby("curve")))
    histogram = curves["t = 0.02, 4 droplets"]
    assert "Lifshitz-Slyozov-Wagner" in curves and histogram.y.sum() * np.diff(histogram.x)[0] == pytest.approx(1)


@pytest.mark.long
def test_an_ensemble_pools_its_droplets_and_a_matrix_is_pointed_out():
    keys = {"initial__mean": 0.4, "output__domains": {"at": [100]}, "stop__time": 100}
    run = hc.run(small((64, 64), **keys), "matrix")
    assert any("output.domains.below = true" in line for line in report_on([run.path])[1])
    run = hc.run(small((64, 64), **keys, output__domains__below=True, ensemble__members=3), "droplets")
    counts = [member.domains["count"].values[-1] for member in run.members]
    assert min(counts) > 5 and len(sizes_at(run.reader, 100).scaled) == sum(counts)
    assert run.domains["count"].values[-1] == pytest.approx(np.mean(counts))
