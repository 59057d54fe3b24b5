"""KILL at random moments. The runs spend most of their time writing, so most kills land inside a write."""

import random
import time
from pathlib import Path

import pytest
from helpers import (
    EVERYTHING,
    PROGRAM,
    assert_same_run,
    case_file,
    coarsen,
    contents,
    kill,
    on_ranks,
    record,
    small,
    started,
    wait_until,
)

import hpc_coarsen as hc

OUTPUT = {
    "series": {"every": 0.05, "steps": 1},
    "structure": {"steps": 3},
    "fields": {"steps": 4},
    "checkpoint": {"steps": 5},
    "picture": False,
}


def newest_checkpoint(directory):
    return max((int(path.stem[5:]) for path in Path(directory).glob("checkpoints/step-*.h5")), default=-1)


def jobs(directory):
    return record(directory)["jobs"] if Path(directory, "run.json").exists() else 0


def soak(kills, rank_counts, seed, **tables):
    """Returns how many kills left a half-written file."""
    chance, inside_writes = random.Random(seed), 0
    case = case_file(small((48, 40), output=OUTPUT, stop__steps=10**5, **tables))
    for _ in range(kills):
        saved, before = newest_checkpoint("killed"), jobs("killed")
        with started(on_ranks(chance.choice(rank_counts), *PROGRAM, case, "-o", "killed")) as process:
            wait_until(lambda: jobs("killed") > before or process.poll() is not None)  # noqa: B023
            if chance.random() < 0.7:  # the others fall in the start and the rewinding
                wait_until(lambda: newest_checkpoint("killed") > saved)  # noqa: B023
            time.sleep(chance.uniform(0, 0.15))
            assert process.poll() is None, process.stderr.read()
            kill(process)
        inside_writes += any(Path("killed").glob("**/.*.partial"))
        assert newest_checkpoint("killed") >= saved
        assert max(contents("killed").get("series step", [-1])) >= newest_checkpoint("killed")
    wait_until(lambda: hc.open_run("killed").status == "killed")

    end = f"stop.steps={newest_checkpoint('killed') + 30}"
    coarsen("resume", "killed", "--set", end, ranks=rank_counts[0])
    coarsen(case, "-o", "whole", "--set", end, ranks=rank_counts[0], timeout=900)
    assert_same_run("whole", "killed", 1e-9 if len(rank_counts) > 1 else 0)
    assert not list(Path("killed").glob("**/.*.partial*"))
    return inside_writes


@pytest.mark.parametrize("rank_counts", [(2,), (1, 2, 3)])
def test_a_few_kills(rank_counts):
    soak(4, rank_counts, seed=1)


def test_kills_with_walls_several_fields_and_a_source():
    soak(3, (2,), seed=3, **EVERYTHING)


def test_kills_with_noise_and_a_mobility_that_varies():
    soak(2, (2,), seed=4, model={"temperature": 0.02, "mobility": "1 + phi^2"})


@pytest.mark.slow
def test_a_hundred_kills():
    inside_writes = soak(100, (2, 1, 3, 4), seed=2)
    print(f"{inside_writes} of 100 kills fell inside a write; the run took {record('whole')['steps']} steps")
    assert inside_writes >= 25


def test_an_ensemble_across_a_kill():
    case = case_file(small(output=OUTPUT, stop__steps=30, ensemble__members=4))
    hc.run(hc.read_case(case), "whole")
    with started(on_ranks(2, *PROGRAM, case, "-o", "killed")):
        wait_until(lambda: newest_checkpoint("killed/members/001") >= 5, interval=0.001)
    assert record("killed")["status"] == "running"
    coarsen("resume", "killed", ranks=3)
    for part in ("", *(f"members/{i:03d}" for i in range(4))):
        assert_same_run(Path("whole", part), Path("killed", part), 1e-10)
