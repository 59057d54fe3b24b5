import re
from pathlib import Path

import pytest
from helpers import case_file, coarsen, record, small
from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.analysis.fits.statistics import Estimate
from hpc_coarsen.case.file import override
from hpc_coarsen.runner.signals import Watch
from hpc_coarsen.studies import accuracy
from hpc_coarsen.studies.claims import Claim
from hpc_coarsen.studies.paper_allen_cahn import step_worth
from hpc_coarsen.studies.study import Study


@pytest.mark.parametrize(
    ("value", "error", "verdict"),
    [(0.55, 0.02, "agrees"), (0.9, 0.05, "differs"), (0.5, 0.3, "undecided"), (0.7, 0.05, "undecided")],
)
def test_verdicts(value, error, verdict):
    assert Claim("", 0.5, Estimate(value, error), 0.1).verdict == verdict


@pytest.mark.long
def test_the_quick_paper_study_measures_the_exact_infinite_step_and_resumes():
    first = coarsen("study", "paper", "--quick", "-o", "paper", ranks=2, timeout=900).stdout
    assert step_worth(hc.open_run("paper/discs/0.0-30").reader) == pytest.approx(1 / 2.4, rel=0.005)
    assert step_worth(hc.open_run("paper/discs/-7.0-30").reader) == pytest.approx(1 / 5.2, rel=0.005)
    assert len(list(Path("paper/figures").glob("*.png"))) == Path("paper/study.html").read_text().count("<img") == 9
    assert "nan" not in first
    assert coarsen("study", "paper", "--quick", "-o", "paper").stdout == first
    assert record("paper/structure-euler")["jobs"] == 1


@pytest.mark.long
def test_the_accuracy_study_recommends_a_setting_that_meets_the_target():
    case = case_file(small((24, 24), scheme={"name": "eyre", "A": 0.04}, stop__time=60))
    text = coarsen("study", "accuracy", case, "--quick", "--target", "0.005", "-o", "study", ranks=2).stdout
    tolerance = float(re.search(r"Your step misses the target. The cheapest .* bdf2 \(tolerance = (.*)\)", text)[1])
    ours, converged = (hc.run(small((24, 24), scheme__tolerance=t, stop__time=60), str(t)) for t in (tolerance, 1e-5))
    assert float(abs(ours.series.energy / converged.series.energy - 1).max()) < 0.005 * 2**0.5


@pytest.mark.long
def test_the_accuracy_study_tightens_until_slow_motion_meets_the_target():
    drops = "tanh((6.1 - hypot(x - 12, y - 12)) / sqrt(2)) + tanh((5.9 - hypot(x - 36, y - 12)) / sqrt(2)) + 1.08"
    case = case_file(small((48, 24), initial__expression=drops, grid__refine=False, stop__time=1000))
    text = coarsen("study", "accuracy", case, "--target", "0.0002", "-o", "study").stdout
    assert "That reference has converged" in text
    setting = re.search(r"## What to do next\n\nRun the case with --set '(.*)'", text)[1]
    coarsen(case, "-o", "advised", "--set", setting)
    advised, converged = hc.open_run("advised"), hc.run(hc.read_case(case, {"scheme.dt": 0.05}), "converged")
    assert advised.case.scheme.tolerance < 1e-4
    change = (converged.field() - converged.field(0)).std()
    assert float((advised.field() - converged.field()).std() / change) < 0.0002 * 1.5


def test_a_reference_that_has_not_converged_is_not_trusted(monkeypatch, capsys):
    monkeypatch.setattr(accuracy, "TOLERANCES", accuracy.TOLERANCES[:6])
    accuracy.run(Study(Path("study"), MPI.COMM_SELF, Watch(), quick=True), small((12, 12), stop__time=5), 1e-9)
    text = capsys.readouterr().out
    assert "has not converged" in text and "not to be trusted" in text.partition("What to do next")[2]


@pytest.mark.long
@pytest.mark.parametrize(("dt", "verdict"), [(0.02, "meets the target"), (1.0, "misses the target")])
def test_with_noise_the_accuracy_study_compares_statistics(dt, verdict, capsys):
    """The mean decays, and a long step gets its rate wrong."""
    model = {"name": "allen-cahn", "energy": "phi^2/2", "temperature": 0.1}
    case = small((96, 96), model=model, initial__expression="3", scheme__dt=dt, stop__time=2)
    accuracy.run(Study(Path("study"), MPI.COMM_SELF, Watch(), quick=True), case, 0.1)
    text = capsys.readouterr().out
    assert f"Your step {verdict}" in text and "no spacing is converged" in text


@pytest.mark.long
def test_the_accuracy_study_shows_a_degenerate_mobility_sticking_to_the_grid(capsys):
    start = "tanh((y - 12 - 0.5*cos(pi*x/32)) / sqrt(2))"
    case = small((24, 18), model__mobility="(1 - phi^2)^2", initial__expression=start, stop__time=5000)
    case = override(case, {"grid.boundary": "no-flux", "grid.spacing": 4 / 3, "grid.refine": False})
    accuracy.run(Study(Path("study"), MPI.COMM_SELF, Watch(), quick=True), case, 0.02)
    assert "Your grid misses the target" in capsys.readouterr().out


@pytest.mark.long
def test_the_accuracy_study_takes_an_equation_with_derivatives():
    energy = "(phi^2 - 1)^2/4 + (1 + 0.05*cos(4*atan2(dy(phi), dx(phi))))^2 * dot(grad(phi), grad(phi))/2"
    model = {"energy": energy, "flux": {"x_low": "-mu(phi)/10"}}
    case = small((24, 24), model=model, grid__boundary="no-flux", grid__spacing=0.7, grid__dealias=True, stop__time=30)
    text = coarsen("study", "accuracy", case_file(case), "--quick", "-o", "study").stdout
    assert "That reference has converged" in text
