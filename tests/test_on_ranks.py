import sys

import pytest
from helpers import ROOT, assert_same_run, case_file, coarsen, execute, on_ranks, record, small


def pytest_on(ranks, *arguments, status=0):
    command = [sys.executable, "-m", "pytest", "--with-mpi", "-x", "-q", "-p", "no:cacheprovider", *arguments]
    return execute(on_ranks(ranks, *command), status=status, timeout=900)


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_the_mpi_tests_pass(ranks):
    assert pytest_on(ranks, ROOT / "tests/ranks").stdout.count(" passed") == ranks


def test_an_mpi_test_that_cannot_run_fails(tmp_path):
    (tmp_path / "conftest.py").write_text((ROOT / "tests/conftest.py").read_text())
    (tmp_path / "test_big.py").write_text("import pytest\n@pytest.mark.mpi(min_size=9)\ndef test_big(): pass\n")
    assert "skipped: " in pytest_on(1, tmp_path, status=1).stdout


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "options"), [((512, 512), []), ((32, 32, 32), ["--process-grid", "8x8"])])
def test_64_ranks_give_the_result_of_one(shape, options):
    case = case_file(small(shape, stop__time=20))
    coarsen(case, "-o", "one")
    coarsen(case, "-o", "many", *options, ranks=64, timeout=1500)
    assert record("many")["process_grid"] == ([8, 8] if options else [64])
    assert_same_run("one", "many", 1e-10)
