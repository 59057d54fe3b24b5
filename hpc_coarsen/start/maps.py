"""The maps of a case: reading them, and giving them to a back end on any grid. Everything here is collective."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Source
from hpc_coarsen.case.tables.data_tables import MapSample, MapTable
from hpc_coarsen.case.tables.initial_table import FILE_KEYS
from hpc_coarsen.case.tables.schema import DOMAIN_KEY, Case, key_of_data
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.grid.fetching import fetch
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import within
from hpc_coarsen.models.domain import arrays
from hpc_coarsen.program.graph import MAP, GridValues
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.ranks.process_grid import candidates, choose_process_grid, times
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.start.refit import Part, bounded, resampled
from hpc_coarsen.start.stored import Wanted

SAMPLED = 2**16  # points of a map that every rank has, for estimates


class Maps:
    """A case's maps on its own grid, spread over the ranks. They are read from a run's `copy`, once it has one.
    With `only`, all but the map of that name are left out.
    """

    def __init__(self, case: Case, copy: Path | None = None, only: str | None = None) -> None:
        self.copy = copy
        self.warnings: list[str] = []
        self._tables = {
            name: each
            for name, each in case.data_tables().items()
            if isinstance(each, MapTable) and only in (None, name)
        }
        self._grid = case.grid.build()
        self._doubts = Doubts(self.warnings.append, "start" in (case.stop.despite or ()))
        self._held: dict[tuple[int, int], dict[str, Part]] = {}  # by the size of the communicator, and the rank in it

    def parts(self, comm: MPI.Intracomm) -> dict[str, Part]:
        """This rank's part of each map."""
        if self._tables and (comm.size, comm.rank) not in self._held:
            self._held = {(comm.size, comm.rank): self._read(comm)}
        return self._held.get((comm.size, comm.rank), {})

    def samples(self, comm: MPI.Intracomm) -> dict[str, MapSample]:
        """What every rank is to know of each map."""
        shape = self._grid.shape
        most = round(SAMPLED ** (1 / len(shape)))
        indices = [np.linspace(0, n, min(n, most), endpoint=False).astype(int) for n in shape]
        found = {}
        for name, part in self.parts(comm).items():
            low = comm.allreduce(float(part.values.min(initial=math.inf)), MPI.MIN)
            high = comm.allreduce(float(part.values.max(initial=-math.inf)), MPI.MAX)
            values = fetch(comm, part.region, part.values, [each[: len(each) * (comm.rank == 0)] for each in indices])
            found[name] = MapSample(comm.bcast(values), (low, high))
        return found

    def _read(self, comm: MPI.Intracomm) -> dict[str, Part]:
        """As many ranks read as the grid can be split over. An ensemble may have more."""
        shape = self._grid.shape
        size = next(n for n in range(comm.size, 0, -1) if candidates(shape, n))
        found = dict.fromkeys(self._tables, Part(shape, (slice(0, 0),) * len(shape), np.empty((0,) * len(shape))))
        with ExitStack() as opened:
            readers = comm.Split(int(comm.rank >= size), comm.rank)
            assert isinstance(readers, MPI.Intracomm)
            opened.callback(readers.Free)
            with agree(comm):  # the readers agree on their own failures first
                if comm.rank < size:
                    pencils = opened.enter_context(
                        closing(Pencils(self._grid, readers, choose_process_grid(shape, size)))
                    )
                    found = {name: Part(shape, pencils.own, self._values(name, pencils)) for name in self._tables}
        self.warnings[:] = comm.bcast(self.warnings)
        return found

    def _values(self, name: str, pencils: Pencils) -> NDArray:
        from hpc_coarsen.start import checkpoints  # most runs need none of the readers
        from hpc_coarsen.start.from_file import FieldReader, locate
        from hpc_coarsen.storage.formats.case_data import read_map

        if self.copy:
            return read_map(self.copy, name, pencils.own, pencils.comm)
        keys = self._tables[name].as_start()
        with _as_a_map(name):
            path, is_checkpoint = locate(keys.file or "", pencils.comm)
            if is_checkpoint and not keys.is_refitted:
                theirs = checkpoints.grid_of(path, pencils.comm).shape
                if theirs != self._grid.shape:
                    raise InputError(
                        f"{path} has the shape {times(theirs)}, and grid.shape is {times(self._grid.shape)}"
                    )
            phases = (0.0, 1.0) if name == DOMAIN_KEY else None
            reader = FieldReader(self._grid, pencils, self._doubts, phases, bounded)
            return np.asarray(reader.read(path, keys, Wanted(keys.dataset, name, keys.is_refitted)), float)


class WorkingMaps:
    """A case's maps on the grid of a back end, which may be finer than the case's own.

    `of_domain` gives this rank's values of those that describe a domain.
    """

    def __init__(self, maps: Maps, backend: Backend, of_domain: Callable[[str], NDArray] | None = None) -> None:
        self._of_domain = of_domain
        self._maps = maps
        self._backend = backend
        self._given: list[Variable] = []

    def source(self, name: str) -> Source:
        """A map's values at this rank's points. On the case's grid they are the file's own."""
        pencils = self._backend.pencils
        if self._of_domain and name in arrays.NAMES:
            values = self._of_domain(name)
        else:
            values = resampled(self._maps.parts(pencils.comm)[name], pencils, bounded)
        return lambda region: values[within(region, pencils.own)]

    def provide(self, variables: Iterable[Variable]) -> None:
        """Give the back end the maps that are among a program's variables, before that is compiled."""
        new = [each for each in variables if each not in self._given]
        set_maps(self._backend, new, self.source)
        self._given += new

    def renew(self) -> None:
        """Give the back end all its maps again, as the domain has changed."""
        set_maps(self._backend, self._given, self.source)


def set_maps(backend: Backend, variables: Iterable[Variable], source_of: Callable[[str], Source]) -> None:
    """Set each of some variables that holds a map."""
    for variable in variables:
        if isinstance(variable, GridValues) and variable.name.startswith(MAP):
            source = source_of(variable.name.removeprefix(MAP))
            backend.set_grid_values(variable, lambda region: np.ldexp(source(region), -variable.index))  # noqa: B023


@contextmanager
def _as_a_map(name: str) -> Iterator[None]:
    """The readers speak of a start and its keys. Make their errors speak of this map and its own."""
    try:
        yield
    except InputError as error:
        text = re.sub(rf"\binitial\.({'|'.join(FILE_KEYS)})\b", r"\1", str(error).removeprefix("initial.file: "))
        text = text.replace("the starting field", "the map").replace(
            "this model has no two phases", "a map has no phases"
        )
        raise InputError(f"{key_of_data(name)}: {text}") from None
