import sys
from pathlib import Path

import pytest
from helpers import ROOT, coarsen, execute, the_message

import hpc_coarsen as hc
from hpc_coarsen.cli.example import text_of


def test_every_example_is_listed_and_a_wrong_name_gets_a_hint():
    listed = {line.split()[0] for line in coarsen("example").stdout.splitlines() if line.startswith("  ")}
    files = [path for folder in ("examples", "jobs") for path in (ROOT / folder).glob("*.*")]
    assert listed == {path.name.removesuffix(".toml") for path in files if path.suffix != ".csv"}
    assert "did you mean ageing?" in the_message(coarsen("example", "aging", status=2))


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.stem)
def test_a_printed_case_is_the_same_case_anywhere(path):
    Path("case.toml").write_text(text_of(path.stem))
    assert path.read_text().startswith("# ") and hc.read_case("case.toml") == hc.read_case(path)


def test_a_printed_job_script_uses_this_python():
    Path("job").write_text(text_of("sweep.sbatch"))
    assert execute(["bash", "job", "c", "d", "k", "v"], COARSEN_LAUNCH="echo").stdout.startswith(f"{sys.executable} -m")
