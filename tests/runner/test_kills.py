"""KILL at random moments. The runs spend most of their time writing, so most kills land inside a write."""

import random
import time
from pathlib import Path

import pytest
from helpers import (
    CUBIC,
    DERIVATIVES,
    EVERYTHING,
    FLORY_HUGGINS,
    FLUID,
    GRAINS,
    NOISY,
    OUTPUT,
    PROGRAM,
    SOLID,
    assert_same_run,
    case_file,
    coarsen,
    contents,
    kill,
    newest_checkpoint,
    on_ranks,
    record,
    small,
    started,
    wait_until,
)

import hpc_coarsen as hc

MEASURED = {
    "output.quantities": {"place": "x*y"},
    "output.domains": {"steps": 2, "track": True},
    "output.frames": {"steps": 3, "also": ["place"]},
    "output.profiles": {"steps": 2, "also": ["place"]},
    "output.spectrum": {"steps": 3},
    "output.fields.also": ["place"],
    "output.autocorrelation": {"waiting": [0, 0.01, 0.1, 0.3, 1, 3, 10], "steps": 2},
}


def jobs(directory):
    return record(directory)["jobs"] if Path(directory, "run.json").exists() else 0


def soak(kills, rank_counts, seed, shape=(48, 40), **tables):
    """Returns how many kills left a half-written file. With several rank counts, half the jobs use messages."""
    chance, inside_writes = random.Random(seed), 0
    case = case_file(small(shape, output=OUTPUT, stop__steps=10**5, **tables))
    for _ in range(kills):
        saved, before = newest_checkpoint("killed"), jobs("killed")
        command = on_ranks(chance.choice(rank_counts), *PROGRAM, case, "-o", "killed")
        with started(command, HPC_COARSEN_SHARED_MEMORY=chance.choice("10"[: len(rank_counts)])) as process:
            wait_until(lambda: jobs("killed") > before or process.poll() is not None)  # noqa: B023
            if chance.random() < 0.7:  # the others fall in the start and the rewinding
                wait_until(lambda: newest_checkpoint("killed") > saved)  # noqa: B023
            time.sleep(chance.uniform(0, 0.15))
            assert process.poll() is None, process.stderr.read()
            kill(process)
        inside_writes += any(Path("killed").glob("**/.*.partial"))
        assert newest_checkpoint("killed") >= saved
        assert max(contents("killed").get("series step", ()), default=-1) >= newest_checkpoint("killed")
    wait_until(lambda: hc.open_run("killed").status == "killed")

    end = f"stop.steps={newest_checkpoint('killed') + 30}"
    coarsen("resume", "killed", "--set", end, ranks=rank_counts[0])
    coarsen(case, "-o", "whole", "--set", end, ranks=rank_counts[0], timeout=900)
    assert_same_run("whole", "killed", 1e-9 if len(rank_counts) > 1 else 0)
    assert not list(Path("killed").glob("**/.*.partial*"))
    return inside_writes


@pytest.mark.long
@pytest.mark.parametrize("rank_counts", [(2,), (1, 2, 3)])
def test_a_few_kills(rank_counts):
    soak(4, rank_counts, seed=1)


@pytest.mark.slow
def test_kills_with_walls_several_fields_and_a_source():
    soak(3, (2,), seed=3, **EVERYTHING)


@pytest.mark.long
@pytest.mark.parametrize("tables", [FLUID, SOLID], ids=["flow", "strain"])
def test_kills_with_an_iterated_solve(tables):
    soak(2, (2,), seed=8, **tables)


@pytest.mark.long
def test_kills_with_every_optional_output():
    soak(4, (2,), seed=5, **MEASURED | {"output.quantities": {"place": "x*mu(phi)"}})


@pytest.mark.long
def test_kills_lose_no_identity_of_a_grain():
    soak(4, (2, 1, 3), seed=7, **GRAINS, output__domains={"steps": 2, "field": "eta", "track": True})


@pytest.mark.long
def test_kills_with_noise_and_a_mobility_that_varies():
    soak(2, (2,), seed=4, **NOISY)


KINDS = {
    "cahn-hilliard": MEASURED,
    "allen-cahn": {"model": {"name": "allen-cahn"}, "scheme": {"name": "eyre", "dt": 0.05}},
    "crystal": {"model": {"name": "phase-field-crystal", "r": -0.25}, "initial.mean": -0.25, "grid.spacing": 0.7854},
    "logarithms": {"model": {"energy": FLORY_HUGGINS, "parameters": {"chi": 2.5}}, "initial.mean": 0.4},
    "two fields": {**EVERYTHING, **MEASURED},
    "mobility": {"model": {"mobility": "1 + phi^2"}, "grid.boundary": "no-flux"},
    "noise": {"model": {"temperature": 0.02}},
    "noise and mobility": NOISY,
    "3D": {"shape": (12, 14, 16), "model": {"contact_angle": 60}, "grid.boundary": ["periodic", "no-flux", "no-flux"]},
}
SOAKS = {name: (tables, ((2, 1, 3, 4), (2,))[place % 2]) for place, (name, tables) in enumerate(KINDS.items())}
SOAKS |= {"1D": ({"shape": (128,)}, (1,)), "single precision": ({"grid.precision": "single"}, (2,))}
SOAKS |= {
    f"{name} on {ranks}": (tables, ranks)
    for name, tables in {"derivatives": DERIVATIVES, "flow": FLUID, "strain": SOLID}.items()
    for ranks in ((2,), (2, 1, 3))
}
SOAKS |= {
    "flow with noise": ({**FLUID, "model.temperature": 0.001}, (2,)),
    "Stokes flow in 3D": ({"shape": (12, 14, 16), "model.flow": {}, "grid.spacing": 0.75}, (2,)),
    "equal moduli": ({"model.elasticity": {**CUBIC, "misfit": "0.01*(3*phi - phi^3)"}}, (2,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOAKS)
def test_a_thousand_kills_in_twenty_runs(name):
    tables, rank_counts = SOAKS[name]
    inside_writes = soak(50, rank_counts, seed=name, **tables)
    print(f"{inside_writes} of 50 kills fell inside a write; the run took {record('whole')['steps']} steps")
    assert inside_writes >= 8  # 13 to 18 do on average, depending on the disk


@pytest.mark.long
def test_an_ensemble_across_a_kill():
    case = case_file(small(output=OUTPUT, stop__steps=30, ensemble__members=4, **MEASURED))
    hc.run(hc.read_case(case), "whole")
    with started(on_ranks(2, *PROGRAM, case, "-o", "killed")):
        wait_until(lambda: newest_checkpoint("killed/members/001") >= 5, interval=0.001)
    assert record("killed")["status"] == "running"
    coarsen("resume", "killed", ranks=3)
    for part in ("", *(f"members/{i:03d}" for i in range(4))):
        assert_same_run(Path("whole", part), Path("killed", part), 1e-10)
