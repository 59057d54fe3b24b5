"""The outputs of a run. Each has one row here, which says how it is measured, written and read. This needs no MPI."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from hpc_coarsen.case.tables.output_table import OPTIONAL_OUTPUTS
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.atomic import write_atomically
from hpc_coarsen.storage.formats.array_tables import PER_BIN, PER_POINT, PER_SHELL, ArrayLog, hdf5_image, read_datasets
from hpc_coarsen.storage.formats.domains import DomainLog, read_records
from hpc_coarsen.storage.formats.frames import FrameLog
from hpc_coarsen.storage.formats.means import TableKind, average, average_by_waiting
from hpc_coarsen.storage.formats.rows import RowLog
from hpc_coarsen.storage.formats.snapshots import SnapshotLog

if TYPE_CHECKING:
    from hpc_coarsen.outputs.records import Measure, Records, Resume


class Log(Protocol):
    """The file or files of one output. Only rank 0 uses it."""

    def rewind(self, count: int) -> int:
        """Keep the first `count` records, and return how many of those there are."""

    def append(self, record: Mapping[str, Any]) -> None:
        """Add a record."""

    def publish(self, durably: bool) -> None:
        """Let readers see the records so far. `durably` waits until they are on the disk."""


class OutputKind(NamedTuple):
    """How one output is measured, written and read. Its name is its key in [output], which holds its schedule."""

    measure: Callable[[Records], Measure]
    log: Callable[[RunDirectory, Case], Log]
    table: TableKind | None = None  # how it is read, and averaged over an ensemble
    other_files: Callable[[RunDirectory], Iterable[Path]] = lambda directory: ()
    resume: Callable[[Records], Resume | None] = lambda records: None
    save: Callable[[Records], Callable[[int], None] | None] = lambda records: None  # before a checkpoint
    needs_every_mark: bool = False  # even of several that fall on one noisy step
    is_io: bool = False  # its measuring is timed as writing


def _of_arrays(name: str, coordinates: tuple[str, ...]) -> OutputKind:
    """An output that is an `ArrayLog`, and whose method of `Records` and path in a directory have its name."""
    file = attrgetter(name)
    mean = partial(average, coordinates=coordinates)
    table = TableKind(file, read_datasets, hdf5_image, mean)
    return OutputKind(attrgetter(name), lambda directory, _: ArrayLog(file(directory), coordinates), table)


OUTPUT_KINDS = {
    "series": OutputKind(
        lambda records: records.series,
        lambda directory, _: RowLog(directory.series, columns_may_change=True),
        TableKind(lambda directory: directory.series),
    ),
    "structure": _of_arrays("structure", PER_SHELL),
    "fields": OutputKind(lambda records: records.snapshot, SnapshotLog, is_io=True),
    "domains": OutputKind(
        lambda records: records.domains,
        lambda directory, _: DomainLog(directory.domains),
        TableKind(lambda directory: directory.domains, read_records, hdf5_image),
        other_files=lambda directory: directory.saved_labels().values(),
        resume=lambda records: records.domain_records.resume,
        save=lambda records: records.domain_records.save,
    ),
    "autocorrelation": OutputKind(
        lambda records: lambda state, _: records.ageing.rows(state),
        lambda directory, _: RowLog(directory.autocorrelation),
        TableKind(lambda directory: directory.autocorrelation, average=average_by_waiting),
        other_files=lambda directory: directory.waiting.glob("state-*.h5"),
        resume=lambda records: records.ageing.resume,
        needs_every_mark=True,
    ),
    "frames": OutputKind(
        lambda records: records.frame,
        lambda directory, _: FrameLog(directory),
        other_files=lambda directory: directory.saved_frames().values(),
    ),
    "profiles": _of_arrays("profiles", PER_POINT),
    "spectrum": _of_arrays("spectrum", PER_BIN),
}


def kinds_in_use(optional: Collection[str]) -> dict[str, OutputKind]:
    """The outputs that every run has, and those optional ones that are named."""
    return {name: kind for name, kind in OUTPUT_KINDS.items() if name in optional or name not in OPTIONAL_OUTPUTS}


def refuse_foreign_files(directory: RunDirectory, name: str) -> None:
    """Call this before an optional output is first turned on. Users have files of their own with such names."""
    kind = OUTPUT_KINDS[name]
    for path in filter(
        os.path.lexists, [*([kind.table.file(directory)] if kind.table else []), *kind.other_files(directory)]
    ):
        raise InputError(f"{path} is not part of this run, and output.{name} would overwrite it; move it away")


def write_means(directory: RunDirectory, members: int, clock: str, optional: Collection[str]) -> None:
    """Write each table of an ensemble, from those of its members."""
    for table in (kind.table for kind in kinds_in_use(optional).values()):
        if table and (means := table.means(directory, members, clock)):
            write_atomically(table.file(directory), table.image(means))
