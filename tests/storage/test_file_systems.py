"""What shared file systems, and other users of a file, do to a run."""

import ctypes
import errno
import fcntl
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import pytest
from helpers import assert_same_run, case_file, coarsen, record, small

import hpc_coarsen as hc
from hpc_coarsen.analysis.pages.report import write_report
from hpc_coarsen.runner import ensemble
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files import lock, pages

CASE = small(stop__time=2)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_files_that_this_process_has_open_still_work(mode):
    hc.run(small(stop__time=10), "whole")
    hc.run(small(stop__time=1), "run")
    held = [h5py.File(path, mode) for path in Path("run").glob("**/*.h5")]
    hc.Simulation(small(initial__file=max(Path("run/checkpoints").iterdir()))).close()
    hc.Simulation(small(initial__file="run/fields/field-000000.h5")).close()
    assert hc.resume("run", {"stop.time": 10}).field(0).shape == (32, 32)
    write_report([Path("run")])
    for file in held:
        file.close()
    assert not list(Path("run").glob("**/*.damaged"))
    assert_same_run("whole", "run")


def test_a_checkpoint_that_the_system_cannot_open_is_not_called_damaged(monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.ESTALE, "unable to open file")

    hc.run(CASE, "run")
    with monkeypatch.context() as patch, pytest.raises(hc.RunError, match="Stale file handle"):
        patch.setattr(h5py, "File", refuse)
        hc.resume("run", {"stop.time": 3})
    assert not list(Path("run").glob("**/*.damaged"))


@pytest.mark.long
def test_a_damaged_snapshot_is_found_out(capfd):
    coarsen(case_file(CASE), "-o", "run", ranks=3)
    path = Path("run/fields/field-000002.h5")
    hc.Simulation(small(initial__file=path)).close()
    assert hc.open_run("run").field().shape == (32, 32) and not capfd.readouterr().err
    content = bytearray(path.read_bytes())
    content[-5000] ^= 1
    path.write_bytes(content)
    with pytest.raises(hc.InputError, match="fails its checksum"):
        hc.open_run("run").field()
    assert "fails its checksum" in write_report([Path("run")]).read_text()
    hc.Simulation(small(initial__file=path, stop__despite=["start"])).close()
    assert "fails its checksum" in capfd.readouterr().err


def test_a_colon_in_the_path_under_romio():
    hc.run(CASE, "plain")
    coarsen(case_file(CASE), "-o", "T10:32", ranks=2, OMPI_MCA_io="romio321")
    assert_same_run("plain", "T10:32", 1e-11)


def test_where_space_cannot_be_reserved_nothing_is_written_in_its_place(monkeypatch):
    class Library:
        def fallocate64(self, *arguments):
            ctypes.set_errno(errno.EOPNOTSUPP)
            return -1

    hc.run(CASE, "usual")
    monkeypatch.setattr(pages, "ctypes", type("", (), {**vars(ctypes), "CDLL": lambda *a, **k: Library()}))
    monkeypatch.delattr(os, "posix_fallocate")
    with Path("empty").open("wb") as file:
        assert not pages.reserve(file.fileno(), 0, 10_000) and file.seek(0, os.SEEK_END) == 0
    hc.run(CASE, "run")
    assert_same_run("usual", "run")


@pytest.fixture
def flock_fails(monkeypatch):
    for name, seconds in {"SILENCE": 1.0, "HEARTBEAT": 0.2, "GRACE": 0.1}.items():
        monkeypatch.setattr(lock, f"{name}_SECONDS", seconds)

    def fail_with(number):
        def flock(*arguments):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(fcntl, "flock", flock)

    return fail_with


def test_the_flock_of_a_dead_node_gives_way_to_the_heartbeat(flock_fails):
    hc.run(CASE, "run")
    path = Path("run/.hpc_coarsen.lock")
    path.write_text("dead-node 12 7")
    os.utime(path, (0, 0))
    flock_fails(errno.EAGAIN)
    assert not lock.is_held(path)
    assert [hc.resume("run", {"stop.time": end}).info["time"] for end in (3, 4)] == [3, 4]
    held = lock.Lock(path)
    with pytest.raises(hc.InputError, match="another job is writing"):
        lock.Lock(path)
    held.release()


@pytest.mark.parametrize("claim", ["", "dead-node 12 7"])
@pytest.mark.parametrize("delay", [0, 0.005, 0.3])
def test_of_two_jobs_with_no_flock_one_wins(flock_fails, claim, delay):
    flock_fails(errno.ENOLCK)
    Path("lock").write_text(claim)
    together = threading.Barrier(2)

    def job(wait):
        together.wait()
        time.sleep(wait)
        try:
            return lock.Lock(Path("lock"))
        except hc.InputError:
            return None

    with ThreadPoolExecutor(2) as pool:
        (winner,) = filter(None, list(pool.map(job, (0, delay))))
    winner.confirm()
    winner.release()


def test_a_job_that_was_taken_for_dead_stops_writing(flock_fails):
    def usurp(state):
        if state.step == 3:
            with Path("run/.hpc_coarsen.lock").open("r+") as file:
                file.write("other-node 12 0".ljust(120))
            time.sleep(0.5)
        return 0

    with pytest.raises(hc.RunError, match="another job took over"):
        hc.run(CASE, "run", measurements=[hc.Measurement("m", usurp, steps=1)])
    assert Path("run/.hpc_coarsen.lock").read_text().startswith("other-node")
    assert hc.open_run("run").measurement("m").step.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("stale_reads", [3, 10**6])
def test_a_stale_record_of_a_member_does_not_end_an_ensemble(stale_reads, monkeypatch):
    find, left = RunDirectory.find_record, iter(range(stale_reads))

    def find_stale(self):
        record = find(self)
        is_stale = record and self.path.name == "001" and next(left, None) is not None
        return {**record, "status": "running"} if is_stale else record

    monkeypatch.setattr(RunDirectory, "find_record", find_stale)
    monkeypatch.setattr(ensemble, "STALE_SECONDS", 1.0)
    run = hc.run(small((8, 8), stop__steps=2, ensemble__members=2), "run")
    assert (run.status, run.info["finished_members"]) == ("finished", 2)


def test_on_an_smb_share_only_the_holder_reads_the_lock(monkeypatch):
    held = lock.Lock(Path("lock"))
    read = os.pread

    def denied(*arguments):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "read_bytes", denied)
    monkeypatch.setattr(os, "pread", lambda one, *rest: (read if one == held._descriptor else denied)(one, *rest))
    monkeypatch.setattr(lock, "GRACE_SECONDS", 0)
    with pytest.raises(hc.InputError, match="another job is writing"):
        lock.Lock(Path("lock"))
    held.release()
    monkeypatch.setattr(os, "pread", read)
    lock.Lock(Path("lock")).release()
    assert Path("lock").stat().st_size == 0


def test_a_kill_before_the_case_was_written_gets_advice_that_works():
    case = small(stop__steps=3)
    hc.run(case, "whole")
    Path("run").mkdir()
    Path("run/run.json").write_text(json.dumps({**record("whole"), "status": "running", "steps": 0}))
    assert "repeat the command that began the run" in coarsen("status", "run").stdout
    with pytest.raises(hc.InputError, match="repeat the command that began the run"):
        hc.resume("run")
    hc.run(case, "run")
    assert_same_run("run", "whole")
