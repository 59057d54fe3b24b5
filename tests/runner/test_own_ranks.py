"""`ranks`, with which a notebook's run starts MPI ranks of its own."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from helpers import ENVIRONMENT, assert_same_run, record, small, wait_until

import hpc_coarsen as hc

ENDLESS = """
import hpc_coarsen as hc

case = hc.Case(grid={"shape": [32, 32]}, scheme={"dt": 0.001}, stop={"time": 1e5})
print(hc.run(case, "run", ranks=2).status)
"""


@pytest.fixture(autouse=True)
def _may_start_ranks(monkeypatch):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)


@pytest.mark.long
def test_a_run_on_its_own_ranks_takes_a_notebooks_functions_and_gives_the_same_result(capsys):
    wavenumber = np.pi / 8

    def start(x, y):
        return 0.3 * np.sin(wavenumber * x) * np.cos(2 * wavenumber * y) + 0.1 * np.cos(wavenumber * x / 2)

    def run(directory, **options):
        measurements = [hc.Measurement("square", lambda state: state.average(lambda phi: phi**2), every=1)]
        hc.run(small(**{"stop.time": 3}), directory, start=start, measurements=measurements, **options)
        return hc.resume(directory, {"stop.time": 5}, measurements=measurements, **options)

    ours = run("ours", ranks=2)
    printed = capsys.readouterr().out
    assert "starting on 2 ranks" in printed and "continuing from step" in printed and ours.status == "finished"
    run("alone", quiet=True)
    assert_same_run("ours", "alone", 1e-10)


@pytest.mark.long
def test_errors_come_back_as_they_are_raised_on_one_rank():
    with pytest.raises(hc.InputError, match="the starting field is nan"):
        hc.run(small(), "bad", start=lambda x, y: np.nan * x * y, ranks=2)
    failing = hc.Measurement("failing", lambda state: 1 / 0, steps=1)
    with pytest.raises(hc.RunError, match="ZeroDivisionError"):
        hc.run(small(), "failing", measurements=[failing], ranks=2)


@pytest.mark.parametrize("ranks", [0, -1, 2.5, "2"])
def test_a_count_that_is_no_count_is_refused(ranks):
    with pytest.raises(hc.InputError, match="ranks should be a whole number"):
        hc.run(small(), "run", ranks=ranks)


def test_what_cannot_be_sent_or_started_is_refused(monkeypatch):
    lock = threading.Lock()
    with pytest.raises(hc.InputError, match="must be picklable"):
        hc.run(small(), "run", start=lambda x, y: x * lock.locked(), ranks=2)
    monkeypatch.setenv("MPIEXEC", "no-such-launcher")
    with pytest.raises(hc.InputError, match="no-such-launcher is not on the PATH"):
        hc.run(small(), "run", ranks=2)
    monkeypatch.setenv("MPIEXEC", "false")
    with pytest.raises(hc.RunError, match="ended with the status 1"):
        hc.run(small(), "run", ranks=2)
    assert not Path("run").exists()


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_stop_button_and_a_dead_kernel_both_leave_a_checkpoint(number):
    """A notebook signals its kernel's whole group of processes."""
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as kernel:
        try:
            next(line for line in kernel.stdout if "steps/s" in line)
        finally:
            os.killpg(kernel.pid, number)
        rest = kernel.stdout.read()
    wait_until(lambda: record("run")["status"] != "running")
    assert record("run")["status"] == "stopped"
    assert rest.endswith("stopped\n") == (number == signal.SIGINT)
