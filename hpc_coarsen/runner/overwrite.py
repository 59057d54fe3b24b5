"""Deleting a run, so that another can take its directory. Files that the run did not write stay."""

from __future__ import annotations

from contextlib import closing, suppress
from pathlib import Path

from mpi4py import MPI

from hpc_coarsen.errors import InputError
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.simulation.problem import Problem
from hpc_coarsen.simulation.solver import Solver
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.formats.viewers import is_our_vtkhdf
from hpc_coarsen.version import __version__


def discard_run(
    directory: RunDirectory, problem: Problem, comm: MPI.Intracomm, process_grid: tuple[int, ...] | None
) -> None:
    """Delete any run in a directory, once the problem that is to replace it is known to start. Collective."""
    if on_root(comm, directory.find_record) is None:
        return
    for file in (Path(start.file) for start in problem.case.starts().values() if start.file is not None):
        if file == directory.path.resolve() or file in on_root(comm, lambda: _all_files(directory)):
            raise InputError(f"overwriting {directory.path} would delete the start, {file}; choose another directory")
        if not on_root(comm, file.exists):
            raise InputError(f"initial.file: can't read {file}: No such file or directory")
    if problem.case.ensemble.members == 1 or comm.size == 1:  # otherwise the ranks are yet to be shared out
        with closing(Solver(problem, comm, process_grid)) as solver:
            solver.begin()
    on_root(comm, lambda: _delete(directory))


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
