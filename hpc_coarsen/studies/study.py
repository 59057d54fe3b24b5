"""What studies share: runs under one directory, which use every rank and resume like any other."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.backends.choice import choose_backend
from hpc_coarsen.case.file import override
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import CoarsenError, Spoilt, counted
from hpc_coarsen.planning.defaults import complete
from hpc_coarsen.planning.limits import ranks_per_member
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.ranks.collective import agree, on_root, ranks_on_node
from hpc_coarsen.runner.job import Options
from hpc_coarsen.runner.launch import launch
from hpc_coarsen.runner.progress import Console
from hpc_coarsen.runner.signals import Watch
from hpc_coarsen.start.sources import Starts

SILENT = {"structure": False, "fields": False, "picture": False}


class Interrupted(Exception):
    """A run of the study stopped early. It is raised on every rank."""


class Task(NamedTuple):
    """A run that a study needs."""

    case: Case
    start: Starts | None = None


@dataclass
class Study:
    """A study's directory and ranks. With `quick` it is a small trial."""

    directory: Path
    comm: MPI.Intracomm
    watch: Watch
    quick: bool
    backend: str | None = None  # its name

    @property
    def console(self) -> Console:
        """The console, which prints on rank 0."""
        return Console(self.comm.rank == 0)

    def ensemble(self, name: str, case: Case, members: int) -> list[RunReader]:
        """Run an ensemble on all the ranks, and return its members."""
        self.console.say(f"{name}: {members} members")
        self.stop_if(self._launch(name, Task(override(case, {"ensemble.members": members})), self.comm))
        return RunReader(self.directory / name).members

    def each(self, title: str, tasks: Mapping[str, Task], may_blow_up: bool = False) -> dict[str, RunReader]:
        """Make independent runs of about one size, side by side on groups of ranks."""
        names = list(tasks)
        self.console.say(f"{title}: {counted(len(names), 'run')}")
        reason = None
        failure = None
        with self.groups(tasks[names[0]].case, names) as (comm, own):
            for name in own:
                try:
                    if reason := self._launch(f"{title}/{name}", tasks[name], comm):
                        break
                except CoarsenError as error:
                    if not (may_blow_up and isinstance(error, Spoilt)):
                        failure = type(error)(f"{title}/{name}: {error}")
                        break
        with agree(self.comm):
            if failure is not None:
                raise failure
        self.stop_if(reason)
        return {name: RunReader(self.directory / title / name) for name in names}

    @contextmanager
    def groups(self, case: Case, names: list[str]) -> Iterator[tuple[MPI.Intracomm, list[str]]]:
        """This rank's group, and its share of some runs of the size of `case`. An ensemble shares out its own ranks."""
        comm = self.comm
        size = self.comm.size
        if case.ensemble.members == 1:
            neighbours = comm.allreduce(ranks_on_node(comm), MPI.MAX)
            backend = on_root(comm, lambda: choose_backend(self.backend))

            def ranks_per_run() -> int:
                whole, equation = complete(case)  # a box that is given by its size has no shape until then
                program = program_of(whole, equation)
                return ranks_per_member(whole, program, backend, len(names), comm.size, neighbours, None)

            size = on_root(comm, ranks_per_run)
        elif comm.size >= len(names) * case.ensemble.members:
            size = comm.size // len(names)
        group = comm.rank // size
        groups = comm.size // size
        group_comm = comm.Split(group, comm.rank)
        assert isinstance(group_comm, MPI.Intracomm)
        yield group_comm, names[group::groups] if group < groups else []
        group_comm.Free()

    def stop_if(self, reason: str | None) -> None:
        """Raise `Interrupted` on every rank if any has a reason to stop. Collective."""
        if reasons := [why for why in self.comm.allgather(reason) if why]:
            raise Interrupted(reasons[0])

    def seeds(
        self,
        title: str,
        cases: list[Case],
        changes: dict[str, Any],
        starts: list[Any] | None = None,
        *,
        may_blow_up: bool,
    ) -> list[RunReader]:
        """Run each of some cases with the same changes, and if `starts` are given, each from its own."""
        tasks = {str(i): Task(override(case, changes), starts and starts[i]) for i, case in enumerate(cases)}
        return list(self.each(title, tasks, may_blow_up).values())

    def conclude(self, title: str, fill: Callable[[Page], None]) -> None:
        """Have `fill` make the study's page on rank 0, and save and print it."""

        def write() -> None:
            page = Page(self.directory / "study.html", title)
            fill(page)
            page.save()
            self.console.say(f"\nThis is also in {page.path}, with figures.\n\n{page.text()}")

        on_root(self.comm, write)

    def _launch(self, name: str, task: Task, comm: MPI.Intracomm) -> str | None:
        console = Console(False, quiet=True, warns=False)  # a study means its unstable settings
        options = Options(start=task.start, backend=self.backend, begun=self.watch.elapsed())
        record = launch(task.case, self.directory / name, comm, self.watch, console, options)
        return None if record["status"] == "finished" else record["reason"]
