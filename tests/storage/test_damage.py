"""Damaged checkpoints, full disks and directories that can't be written."""

import os
import random
import shutil
import sys
from pathlib import Path

import h5py
import pytest
from helpers import (
    PROGRAM,
    assert_same_run,
    case_file,
    coarsen,
    contents,
    execute,
    on_ranks,
    record,
    small,
    the_message,
)

import hpc_coarsen as hc
from hpc_coarsen.case.file import override

OUTPUT = {"checkpoint": {"steps": 10}, "series": {"steps": 1}, "structure": {"steps": 5}, "fields": {"steps": 5}}
CASE = small((12, 10), output={**OUTPUT, "picture": False}, stop__steps=30)
NEWEST = Path("run/checkpoints/step-000000000030.h5")


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 0x10
    path.write_bytes(content)


@pytest.fixture
def two_runs():
    hc.run(CASE, "whole", quiet=True)
    hc.resume("whole", {"stop.steps": 40}, quiet=True)
    hc.run(CASE, "run", quiet=True)


@pytest.mark.parametrize("damage", [lambda: os.truncate(NEWEST, 3000), lambda: flip(NEWEST, -3)])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(two_runs, damage):
    damage()
    result = coarsen("resume", "run", "--set", "stop.steps=40", ranks=2)
    assert result.stderr.count("warning") == 1 and "continuing from step-000000000020.h5" in result.stderr
    assert_same_run("whole", "run", 1e-12)


@pytest.mark.long
def test_no_flipped_byte_changes_the_result(two_runs):
    shutil.copytree("run", "pristine")
    for place in random.Random(0).sample(range(NEWEST.stat().st_size), 25):
        shutil.rmtree("run")
        shutil.copytree("pristine", "run")
        flip(NEWEST, place)
        hc.resume("run", {"stop.steps": 40}, quiet=True)
        assert_same_run("whole", "run")


def test_with_no_good_checkpoint_nothing_is_touched(two_runs):
    for path in NEWEST.parent.iterdir():
        flip(path, -1)
    before = {path: path.read_bytes() for path in Path("run").glob("**/*.*")}
    with pytest.raises(hc.InputError, match="no checkpoint can be read"):
        hc.resume("run", {"stop.steps": 40})
    assert before == {path: path.read_bytes() for path in Path("run").glob("**/*.*")}


def test_a_newer_format_is_refused_by_name(two_runs):
    with h5py.File(NEWEST, "r+") as file:
        file.attrs["format_version"] = 7
    with pytest.raises(hc.InputError, match=r"step-000000000030\.h5 has checkpoint format 7"):
        hc.resume("run", {"stop.steps": 40})


def test_an_edited_case_is_not_continued(two_runs):
    Path("run/case.toml").write_text(Path("run/case.toml").read_text().replace("kappa = 1.0", "kappa = 2.0"))
    with pytest.raises(hc.InputError, match=r"model\.kappa is 1\.0 there and 2\.0 here"):
        hc.resume("run", {"stop.steps": 40})


@pytest.mark.long
def test_a_full_disk():
    """A real one: a small file system, mounted in a namespace of the test's own."""
    case = case_file(small((64, 64), output={**OUTPUT, "picture": False}, stop__steps=200))
    Path("disk").mkdir()
    script = 'mount -t tmpfs -o size=700k tmpfs disk || exit 99; "$@"; status=$?; cp -r disk/run run; exit $status'
    namespace = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
    command = [*namespace, "sh", "-c", script, "sh", *on_ranks(2, *PROGRAM, case, "-o", "disk/run")]
    assert "No space left on device: disk/run/" in the_message(execute(command, status=1, timeout=90))
    assert contents("run") and not list(Path("run").glob("**/.*.partial*"))
    assert "continuing from step" in coarsen("resume", "run", ranks=2).stdout
    coarsen(case, "-o", "whole", ranks=2)
    assert_same_run("whole", "run")


def test_a_write_that_fails_on_one_rank():
    case = override(CASE, {"grid.shape": [64, 40]})  # a rank with less than a page may have nothing to write
    hc.run(case, "run")
    hc.run(override(case, {"stop.steps": 40}), "whole")
    script = """
import resource, sys
from mpi4py import MPI
from hpc_coarsen.cli import main
if MPI.COMM_WORLD.rank == 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
sys.exit(main())
"""
    result = execute(
        on_ranks(2, sys.executable, "-c", script, "resume", "run", "--set", "stop.steps=40"), 1, timeout=90
    )
    assert the_message(result).endswith(": run/fields/field-000007.h5")
    assert record("run")["status"] == "failed"
    hc.resume("run")
    assert_same_run("whole", "run", 1e-12)


@pytest.mark.parametrize("exists", [False, True])
def test_a_directory_that_cannot_be_written(exists):
    Path("place").mkdir()
    if exists:
        hc.run(CASE, "place/run")
    locked = Path("place/run" if exists else "place")
    locked.chmod(0o555)
    as_user = ["setpriv", "--bounding-set", "-dac_override"] if os.geteuid() == 0 else []
    result = execute([*as_user, *on_ranks(2, *PROGRAM, case_file(CASE), "-o", "place/run")], status=2)
    locked.chmod(0o755)
    assert the_message(result) == "error: can't write to place/run: Permission denied"


def test_an_error_that_outlives_the_interpreter_does_not_crash_it():
    Path("cut.h5").write_bytes(b"not HDF5" * 500)
    script = """
import ctypes, pathlib
from mpi4py import MPI
from hpc_coarsen.storage.files.hdf5 import read_hdf5
from hpc_coarsen.storage.formats.array_tables import read_datasets
for read in (lambda path: read_hdf5(path).__enter__(), read_datasets):
    try:
        read(pathlib.Path("cut.h5"))
    except OSError as error:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(error))
        print("refused")
"""
    assert execute([sys.executable, "-c", script]).stdout.count("refused") == 2


@pytest.mark.parametrize("output", ["structure", "domains"])
def test_a_damaged_table_is_named_and_the_run_goes_on_without_it(output):
    hc.run(small(output__domains={}, stop__time=1), "run")
    path = Path(f"run/{output}.h5")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(hc.RunError, match=f"the file of {output} in run is damaged"):
        hc.resume("run", {"stop.time": 2})
    path.unlink()
    assert hc.resume("run", {"stop.time": 2}).status == "finished"


def lose_every_checkpoint():
    shutil.rmtree("run/checkpoints")


def lose_the_last_checkpoint():
    NEWEST.unlink()


@pytest.mark.parametrize("lose", [lose_every_checkpoint, lose_the_last_checkpoint])
@pytest.mark.parametrize("key", ["stop.steps", "stop.time", "output.fields"])
def test_a_resume_that_would_delete_records_for_good_is_refused(two_runs, lose, key):
    lose()
    value = {"stop.steps": 25, "stop.time": 0.99 * record("run")["time"], "output.fields": False}[key]
    before = {path: path.read_bytes() for path in Path("run").glob("**/*.*")}
    with pytest.raises(hc.InputError, match="would delete records"):
        hc.resume("run", {key: value}, quiet=True)
    assert before == {path: path.read_bytes() for path in Path("run").glob("**/*.*")}
    hc.resume("run", {"stop.steps": 40}, quiet=True)
    assert_same_run("whole", "run")


def test_a_run_does_not_begin_again_without_an_output_that_it_once_had(two_runs):
    hc.resume("run", {"stop.steps": 35, "output.fields": False}, quiet=True)
    lose_every_checkpoint()
    with pytest.raises(hc.InputError, match=r"an earlier resume changed \[output\]"):
        hc.resume("run", {"stop.steps": 40}, quiet=True)
    assert len(list(Path("run/fields").iterdir())) == 7
