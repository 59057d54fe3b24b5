"""What a case takes from its starting files: fields, grains for a counted field, and a velocity. All is collective."""

from __future__ import annotations

from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from hpc_coarsen.backends.interface import Backend, Modes, Source
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.start import checkpoints
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.start.files import opened_field
from hpc_coarsen.start.from_file import FieldReader, is_snapshot, locate
from hpc_coarsen.start.sources import add_values, python_source
from hpc_coarsen.start.stored import Wanted
from hpc_coarsen.storage.formats.snapshots import datasets_in

if TYPE_CHECKING:
    from hpc_coarsen.start.grain_map import GrainMap


class FileStarts:
    """The starting files of a case that has its defaults."""

    def __init__(self, case: Case, equation: Equation, backend: Backend, doubts: Doubts) -> None:
        self._case = case
        self._equation = equation
        self._backend = backend
        self._doubts = doubts
        self._grid = case.grid.build()
        self._pencils = backend.pencils
        self._comm = backend.pencils.comm
        self._reader = FieldReader(self._grid, backend.pencils, doubts, equation.wells and equation.wells.phases)
        self._locate = cache(partial(locate, comm=self._comm))  # once, as a run that is going on writes newer files
        self._grains_of = cache(self._read_grains)

    def add_field(self, name: str, modes: Modes) -> None:
        """Put the values that its file gives a field into its modes, which are 0."""
        initial = self._case.start(name)
        units = self._equation.units
        path, is_checkpoint = self._locate(initial.file)
        wanted = Wanted(initial.dataset, name, initial.is_refitted)
        if is_checkpoint and not initial.is_refitted and not checkpoints.has_refined(path, self._comm):
            checkpoints.read_modes(path, wanted, units, self._backend, modes)
            theirs = checkpoints.grid_of(path, self._comm)
            return self._reader.check_spacing(path, initial, theirs.shape, theirs.spacing)

        counted = self._case.model.table_name(name)
        if counted != name and not is_checkpoint and (found := self._grains_of(counted)):
            wanted, grains = found
            member = self._case.model.counted[counted].index(name)
            values = self._reader.read(path, initial, wanted, partial(grains.share, member))
        else:
            values = self._reader.read(path, initial, wanted)
        add_values(python_source(values, self._grid, self._pencils.own), self._backend, modes, units)

    def velocity(self) -> list[Source]:
        """A source for each component of the velocity, if all the files are one run's, and that has a velocity."""
        starts = [each for each in self._case.starts().values() if each.file is not None]
        if len({each.file for each in starts}) > 1:
            return []
        (path, is_checkpoint) = self._locate(starts[0].file)
        names = self._case.velocity_names
        if is_checkpoint:
            held = checkpoints.arrays_in(path, self._comm)
        else:
            held = on_root(self._comm, lambda: datasets_in(path) if is_snapshot(path) else [])
        if not set(names) <= set(held):
            return []
        wanted = [Wanted(name, name, starts[0].is_refitted, component=axis) for axis, name in enumerate(names)]
        arrays = [self._reader.read(path, starts[0], each) for each in wanted]
        return [python_source(each, self._grid, self._pencils.own) for each in arrays]

    def _read_grains(self, counted: str) -> tuple[Wanted, GrainMap] | None:
        """If the members of a counted field share one array, and that is of whole numbers: it, and its grains."""
        from hpc_coarsen.start.grain_map import read_grain_map  # SciPy is slow to load

        members = self._case.model.counted[counted]
        starts = {name: self._case.start(name) for name in members if self._case.start(name).file is not None}
        name, initial = next(iter(starts.items()))
        # Unless the case names an array, each member looks for that of its own name.
        arrays = {(each.file, None if each.dataset == own else each.dataset) for own, each in starts.items()}
        if len(starts) < max(len(members), 2) or len(arrays) > 1 or initial.grey_keys:
            return None
        (path, _), ((_, dataset),) = self._locate(initial.file), arrays
        if dataset is None and on_root(self._comm, partial(self._has_array, path, name)):
            return None
        wanted = Wanted(dataset, counted, initial.is_refitted, as_numbers=True)
        if (grains := read_grain_map(path, wanted, len(members), self._grid, self._comm)) is None:
            return None
        if grains.clashes:
            self._doubts.refuse(
                f"with {len(members)} members, {grains.clashes} of the boundaries in {path} would lie between grains "
                f"of one member, which would join; raise model.fields.{counted}.count"
            )
        return wanted, grains

    def _has_array(self, path: Path, name: str) -> bool:
        try:
            with opened_field(path, Wanted(name, name), self._grid.shape):
                return True
        except InputError:  # if it is any other fault, reading the file as a map names it
            return False
