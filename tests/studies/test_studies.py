import re
from pathlib import Path

import pytest
from helpers import case_file, coarsen, record, small

import hpc_coarsen as hc
from hpc_coarsen.analysis.fits import Estimate
from hpc_coarsen.studies.claims import Claim
from hpc_coarsen.studies.paper_allen_cahn import step_worth


@pytest.mark.parametrize(
    ("value", "error", "verdict"),
    [(0.55, 0.02, "agrees"), (0.9, 0.05, "differs"), (0.5, 0.3, "undecided"), (0.7, 0.05, "undecided")],
)
def test_verdicts(value, error, verdict):
    assert Claim("", 0.5, Estimate(value, error), 0.1).verdict == verdict


def test_the_quick_paper_study_measures_the_exact_infinite_step_and_resumes():
    first = coarsen("study", "paper", "--quick", "-o", "paper", ranks=2, timeout=900).stdout
    assert step_worth(hc.open_run("paper/discs/0.0-30")) == pytest.approx(1 / 2.4, rel=0.005)
    assert step_worth(hc.open_run("paper/discs/-7.0-30")) == pytest.approx(1 / 5.2, rel=0.005)
    assert len(list(Path("paper/figures").iterdir())) == Path("paper/study.html").read_text().count("<img") == 9
    assert "nan" not in first
    assert coarsen("study", "paper", "--quick", "-o", "paper").stdout == first
    assert record("paper/structure-euler")["jobs"] == 1


def test_the_accuracy_study_recommends_a_setting_that_meets_the_target():
    case = case_file(small((24, 24), scheme={"name": "eyre", "A": 0.04}, stop__time=60))
    text = coarsen("study", "accuracy", case, "--quick", "--target", "0.005", "-o", "study", ranks=2).stdout
    tolerance = float(re.search(r"Your step misses the target. The cheapest .* bdf2 \(tolerance = (.*)\)", text)[1])
    ours, converged = (hc.run(small((24, 24), scheme__tolerance=t, stop__time=60), str(t)) for t in (tolerance, 1e-5))
    assert float(abs(ours.series.energy / converged.series.energy - 1).max()) < 0.005 * 2**0.5
