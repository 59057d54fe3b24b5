"""Ensembles: each member is an ordinary run, on a group of ranks."""

from __future__ import annotations

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from hpc_coarsen.case.file import override, read_case
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import CoarsenError, Spoilt, counted
from hpc_coarsen.models.stiffness.scales import derive
from hpc_coarsen.outputs.registry import write_means
from hpc_coarsen.planning.cautions import headline
from hpc_coarsen.planning.initial_estimates import expected_stiffness
from hpc_coarsen.planning.limits import ranks_per_member
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.ranks.collective import agree, on_root, ranks_on_node
from hpc_coarsen.runner.job import Job
from hpc_coarsen.runner.single import TIMINGS, run_single
from hpc_coarsen.storage.formats.snapshots import SnapshotLog

STALE_SECONDS = 20.0


def member_case(case: Case, index: int) -> Case:
    """The case of one member: a single run, whose seeds are those of the ensemble plus its index."""
    return override(case.with_seeds_moved(index), {"ensemble.members": 1, "output.picture": False})


def group_size(job: Job, members: int) -> int:
    """How many of a job's ranks each of so many members gets. Collective."""
    comm = job.comm
    neighbours = comm.allreduce(ranks_on_node(comm), MPI.MAX)
    program = program_of(job.case, job.equation)
    requested = job.options.process_grid
    return on_root(
        comm, lambda: ranks_per_member(job.case, program, job.backend, members, comm.size, neighbours, requested)
    )


def run_ensemble(job: Job) -> dict[str, Any]:
    """Run or continue each member as far as this job can, write their means, and return the ensemble's record."""
    comm = job.comm
    directory = job.directory
    members = job.case.ensemble.members
    with job.claim() as (record, stored):
        if job.is_done(record, stored):
            for index in range(comm.rank, members, comm.size):
                with suppress(OSError):
                    SnapshotLog(directory.member(index), job.case).refresh()
            comm.Barrier()
            return record
        pending = on_root(comm, lambda: _pending(job))
        has_begun = on_root(comm, lambda: any(directory.member(index).case.exists() for index in range(members)))
        job = replace(job, problem=job.problem._replace(is_stored=has_begun))  # or no member has yet tried the start
        size = group_size(job, len(pending))
        groups = max(1, min(comm.size // size, len(pending)))

        estimate = expected_stiffness(job.case, job.equation)
        facts: dict[str, Any] = {"members": members, **job.lasting_facts(record, estimate)}
        cautions = facts.pop("warnings")
        job.announce(derive(job.equation, estimate))
        earlier = job.write_record("running", "", **facts, **on_root(comm, lambda: _totals(job, cautions)))
        job.write_case()
        on_root(comm, lambda: directory.halt_file.unlink(missing_ok=True))
        job.console.say(
            f"{len(pending)} of {members} members to run, {groups} at a time on {counted(size, 'rank')} each, "
            f"in {directory.path}"
        )

        group = comm.rank // size
        group_comm = comm.Split(group, comm.rank)
        assert isinstance(group_comm, MPI.Intracomm)
        console = replace(job.console, is_root=group_comm.rank == 0)
        reason = ""
        failure = None
        spoilt: dict[int, str] = {}
        try:
            if group < groups:
                reason = _run_members(replace(job, comm=group_comm, console=console), pending[group::groups], spoilt)
        except CoarsenError as error:
            failure = error
        finally:
            group_comm.Free()
        _wait_for_the_others(job, halt=bool(reason or failure))
        all_ran = not comm.allreduce(bool(reason or failure), MPI.LOR)
        spoilt = dict(sorted(pair for each in comm.allgather(spoilt) for pair in each.items()))
        if all_ran and (stale := on_root(comm, lambda: _wait_for_files(job, spoilt))):
            job.warn(f"the files of member {stale[0]} are not up to date on this node, so the means may lack it")
        on_root(
            comm, lambda: write_means(directory, members, job.case.output.clock or "time", facts["optional_outputs"])
        )
        with agree(comm):
            if failure is not None:
                raise failure

        # A group that was halted knows less than the one that halted it.
        reasons = [why for why in comm.allgather(reason or job.interrupts.own_reason()) if why]
        totals = on_root(comm, lambda: _totals(job, cautions))
        for warning in totals["warnings"]:
            if headline(warning) not in map(headline, earlier["warnings"]):
                job.console.warn(warning)
        if all_ran and spoilt:
            first = min(spoilt)
            message = f"{len(spoilt)} of {members} members failed; member {first}: {spoilt[first]}"
            job.write_record("failed", message, **facts, **totals)
            raise Spoilt(message)
        if all_ran:
            totals.update(finished_members=members, progress=1.0)
        if totals["finished_members"] == members:
            return job.write_record("finished", "every member finished", **facts, **totals)
        return job.write_record("stopped", min(reasons, key=lambda why: "another" in why), **facts, **totals)


def _member_job(job: Job, index: int) -> Job:
    return replace(
        job,
        problem=job.problem._replace(case=member_case(job.case, index)),
        directory=job.directory.member(index),
        console=replace(job.console, quiet=True, warns=False),  # the ensemble gives each warning once
        warnings=[],
        options=replace(job.options, resuming=True, begun=job.interrupts.watch.elapsed()),
    )


def _is_done(job: Job, index: int) -> bool:
    member = _member_job(job, index)
    record = member.directory.find_record() or {}
    return record.get("status") == "finished" and member.is_done(record, read_case(member.directory.case))


def _pending(job: Job) -> list[int]:
    """The members that have not finished. Those that failed come last, so that they can't use up job after job."""

    def has_failed(index: int) -> bool:
        return (job.directory.member(index).find_record() or {}).get("status") == "failed"

    return sorted((index for index in range(job.case.ensemble.members) if not _is_done(job, index)), key=has_failed)


def _run_members(job: Job, indices: list[int], spoilt: dict[int, str]) -> str:
    """Run one group's members in turn, and say why if it had to stop. One whose result is wrong is added to `spoilt`,
    with the cause, and does not hold up the others.
    """
    for index in indices:
        try:
            record = run_single(_member_job(job, index))
        except Spoilt as error:
            spoilt[index] = str(error)
            job.console.say(f"member {index} failed: {error}")
            continue
        except CoarsenError as error:
            raise type(error)(f"member {index}: {error}") from error
        if record["status"] != "finished":
            return record["reason"]
        job.console.say(f"member {index} finished after {record['steps']} steps, with E = {record['energy']:.6g}")
    return ""


def _wait_for_the_others(job: Job, halt: bool) -> None:
    """Groups share no collective, so a stop travels by a file. A rank with nothing left to do still passes one on."""
    barrier = job.comm.Ibarrier()
    told = False
    while not barrier.Test():
        if not told and (halt or job.interrupts.watch.received):
            told = True
            with suppress(OSError):
                job.directory.halt_file.touch()
        time.sleep(0.002)
    job.comm.Barrier()  # after which nobody makes the file
    on_root(job.comm, lambda: job.directory.halt_file.unlink(missing_ok=True))


def _wait_for_files(job: Job, spoilt: Collection[int]) -> list[int]:
    """Wait until this node sees that the members have finished, and return those of which it still does not.

    NFS may go on showing a node what another has replaced. Listing a directory makes it look again.
    """
    stale = [index for index in range(job.case.ensemble.members) if index not in spoilt]
    deadline = time.monotonic() + STALE_SECONDS
    while (stale := [index for index in stale if not _is_done(job, index)]) and time.monotonic() < deadline:
        time.sleep(0.2)
        for path in (job.directory.members, *(job.directory.member(index).path for index in stale)):
            with suppress(OSError):
                list(path.iterdir())
    return stale


def _totals(job: Job, cautions: list[str]) -> dict[str, Any]:
    """The ensemble's progress, counts and timings. Of the warnings with one headline, it has the first member's."""
    members = job.case.ensemble.members
    records = [record for index in range(members) if (record := job.directory.member(index).find_record())]
    warnings: dict[str, str] = {}
    for warning in [*cautions, *(each for record in records for each in record.get("warnings", ()))]:
        warnings.setdefault(headline(warning), warning)
    return {
        "warnings": list(warnings.values()),
        "finished_members": sum(_is_done(job, index) for index in range(members)),
        "progress": sum(record["progress"] for record in records) / members,
        **{key: sum(record[key] for record in records) for key in ("steps", "rejected_steps", "transforms")},
        "timings": {key: round(sum(record["timings"][key] for record in records), 4) for key in TIMINGS},
    }
