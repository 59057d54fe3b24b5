import os

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cuda-emulator", help="the back end that tests/cuda tries")


@pytest.fixture
def device(request):
    return request.config.getoption("--device")


def pytest_ignore_collect(collection_path, config):
    """tests/ranks runs under mpirun, from test_on_ranks.py."""
    return True if collection_path.name == "ranks" and not config.getoption("--with-mpi") else None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """pytest-mpi skips what it can't run. Here a test that can't run has failed."""
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
