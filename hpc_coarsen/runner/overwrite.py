"""Deleting a run, so that another can take its directory. Files that the run did not write stay."""

from __future__ import annotations

from contextlib import closing, suppress
from pathlib import Path

from mpi4py import MPI

from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.runner.ensemble import group_size
from hpc_coarsen.runner.job import Job
from hpc_coarsen.simulation.solver import Solver
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.formats.case_data import is_case_data
from hpc_coarsen.storage.formats.viewers import is_our_vtkhdf
from hpc_coarsen.version import __version__


def discard_run(job: Job) -> None:
    """Delete any run in a job's directory, once the problem that is to replace it is known to start. Collective."""
    directory = job.directory
    comm = job.comm
    case = job.case
    if on_root(comm, directory.find_record) is None:
        return
    files = {Path(start.file): "the start" for start in case.starts().values() if start.file is not None}
    files |= {table.path: f"the data of {name}" for name, table in case.data_tables().items()}
    for file, what in files.items():
        if file == directory.path.resolve() or file in on_root(comm, lambda: _all_files(directory)):
            raise InputError(f"overwriting {directory.path} would delete {what}, {file}; choose another directory")
    _try_start(job)
    on_root(comm, lambda: _delete(directory))


def _try_start(job: Job) -> None:
    """Load the start on as many ranks as the run, or each of its members, will have."""
    size = job.comm.size
    if job.case.ensemble.members > 1:
        size = group_size(job, job.case.ensemble.members)
    group = job.comm.Split(int(job.comm.rank >= size), job.comm.rank)
    assert isinstance(group, MPI.Intracomm)
    try:
        with agree(job.comm):  # the group agrees on its own failures first
            if job.comm.rank < size:
                with closing(Solver(job.problem, group, job.options.process_grid, job.backend)) as solver:
                    solver.begin()
    finally:
        group.Free()


def _delete(directory: RunDirectory) -> None:
    """run.json stays, as it marks the directory as a run's. It is emptied first, in case of a kill."""
    with directory.claimed():
        files = _all_files(directory)
        directory.write_record({"status": "failed", "reason": "it was overwritten", "begun_by": __version__})
        for file in files:
            file.unlink(missing_ok=True)
        folders = {folder for file in files for folder in file.parents if directory.path.resolve() in folder.parents}
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):  # a user's own file is in it
                folder.rmdir()


def _all_files(run: RunDirectory) -> list[Path]:
    """Every file that a run and its members have written, but for its own record and lock."""
    files = [run.case, run.series, run.structure, run.xdmf, run.picture, *run.snapshots().values()]
    files += [*run.checkpoints.glob("step-*.h5"), *run.checkpoints.glob("step-*.damaged")]
    files += filter(is_our_vtkhdf, [run.vtkhdf, run.export])
    files += filter(is_case_data, [run.case_data])
    files += filter(_is_measurement, run.measurements.glob("*.csv"))
    optional = {
        "domains": [run.domains, *run.saved_labels().values()],
        "autocorrelation": [run.autocorrelation, *run.waiting.glob("state-*.h5")],
        "frames": list(run.saved_frames().values()),
        "profiles": [run.profiles],
        "spectrum": [run.spectrum],
    }
    record = run.find_record() or {}
    files += [file for name in record.get("optional_outputs", ()) for file in optional[name]]
    for member in map(run.member, range(record.get("members", 0))):
        files += [*_all_files(member), member.record, member.lock_file]
    return [file.parent.resolve() / file.name for file in files]


def _is_measurement(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline().startswith(b"step,time,")
