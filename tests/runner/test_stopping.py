"""Orderly stops and failures, on real ranks."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest
from helpers import (
    PROGRAM,
    assert_same_run,
    case_file,
    coarsen,
    contents,
    execute,
    on_ranks,
    ranks_of,
    record,
    small,
    started,
    the_message,
    wait_until,
)  # fmt: skip

import hpc_coarsen as hc

ENDLESS = small(scheme__dt=0.01, stop__steps=10**9)


def endless_run(ranks=2):
    return started(on_ranks(ranks, *PROGRAM, case_file(ENDLESS), "-o", "run"))


def is_under_way():
    return len(contents("run").get("series step", ())) > 2


def assert_stopped(process, reason):
    out, err = process.communicate(timeout=60)
    assert process.returncode == 75, out + err
    assert reason in record("run")["reason"] and reason in coarsen("status", "run").stdout
    assert Path(f"run/checkpoints/step-{record('run')['steps']:012d}.h5").exists()


@pytest.mark.parametrize(("number", "rank"), [(signal.SIGUSR1, 0), (signal.SIGTERM, 1), (signal.SIGINT, 1)])
def test_a_signal_to_one_rank(number, rank):
    with endless_run() as process:
        wait_until(is_under_way)
        os.kill(ranks_of(process)[rank], number)
        assert_stopped(process, number.name)


def test_a_slow_rank_and_a_signal_to_the_launcher():
    with endless_run() as process:
        wait_until(is_under_way)
        slow = ranks_of(process)[1]
        os.kill(slow, signal.SIGSTOP)
        process.send_signal(signal.SIGUSR1)
        time.sleep(1)
        os.kill(slow, signal.SIGCONT)
        assert_stopped(process, "SIGUSR1")


@pytest.mark.long
def test_a_second_job_is_kept_out_and_a_stop_file_ends_the_first():
    with endless_run(1) as process:
        wait_until(is_under_way)
        assert hc.open_run("run").status == "running"
        assert "another job is writing" in the_message(coarsen("resume", "run", status=2))
        Path("run/STOP").touch()
        assert_stopped(process, "STOP exists")
    assert "remove it to go on" in the_message(coarsen("resume", "run", status=2))


def test_the_end_of_a_slurm_job(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(time.time() + 3))
    assert hc.run(ENDLESS, "run").info["reason"] == "the SLURM job is about to end"


@pytest.mark.long
def test_a_chain_of_wall_times_equals_an_unbroken_run():
    case = case_file(small(stop__time=0.001))
    coarsen(case, "-o", "whole", ranks=2)
    for _ in range(2):
        coarsen(case, "-o", "parts", "--set", "stop.wall_time=0.001", ranks=2, status=75)
    coarsen(case, "-o", "parts", ranks=2)
    assert record("parts")["jobs"] == 3
    assert_same_run("whole", "parts")


SABOTAGE = """
import sys
from mpi4py import MPI
from hpc_coarsen.cli import main
from hpc_coarsen.stepping.stepper import Stepper

advance = Stepper.advance
def failing(self, observer=None):
    if self.steps == 25 and MPI.COMM_WORLD.rank in {ranks}:
        raise ZeroDivisionError("sabotage")
    advance(self, observer)
Stepper.advance = failing
sys.exit(main())
"""


@pytest.mark.long
@pytest.mark.parametrize("failing", [[2], [0, 1, 2]])
def test_an_exception_ends_every_rank_with_one_message(failing):
    case = case_file(small(stop__steps=40, output__checkpoint={"steps": 10}))
    result = execute(
        on_ranks(3, sys.executable, "-c", SABOTAGE.format(ranks=failing), case, "-o", "run"), 1, timeout=90
    )
    assert f"rank {failing[0]} failed" in the_message(result) and "sabotage" in result.stderr
    assert record("run")["status"] == "failed"
    assert "continuing from step 20" in coarsen("resume", "run").stdout


def test_a_failing_measurement_does_not_hang_a_script():
    script = """
import hpc_coarsen as hc
from mpi4py import MPI
fails = hc.Measurement("m", lambda state: 1 / (1 - MPI.COMM_WORLD.rank))
hc.run(hc.Case(grid={"shape": [16, 16]}), "run", measurements=[fails])
"""
    assert "ZeroDivisionError" in execute(on_ranks(2, sys.executable, "-c", script), 1, timeout=90).stderr


def test_a_blow_up_names_its_step_and_cause():
    case = case_file(small(scheme={"name": "euler", "dt": 0.03}))
    message = the_message(coarsen(case, "-o", "run", ranks=2, status=1))
    assert "blew up at step 1" in message and "below 0.00466" in message
    assert record("run")["status"] == "failed"
