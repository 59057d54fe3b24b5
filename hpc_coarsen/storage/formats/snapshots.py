"""Reading snapshots, and keeping the files that list them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.atomic import Content
from hpc_coarsen.storage.files.hdf5 import checksum, read_hdf5
from hpc_coarsen.storage.files.rewritten import RewrittenLog
from hpc_coarsen.storage.formats import viewers


class SnapshotLog(RewrittenLog):
    """The log of fields/. The ranks write the snapshots, and this keeps the lists of them that viewers open."""

    def __init__(self, directory: RunDirectory, case: Case) -> None:
        super().__init__()
        self._directory = directory
        self._grid = case.grid.build()
        self._clock = case.output.clock or "time"
        self._dtype = np.dtype(case.grid.precision)
        self._fields = case.model.names
        self._velocity = case.velocity_names
        self._names: dict[Path, Sequence[str]] = {}
        self._readings: dict[Path, float] = {}

    def rewind(self, count: int) -> int:
        """Remove the snapshots after the first `count`. Snapshots that the user has deleted to save space stay out of
        the list, and keep their numbers.
        """
        files = self._directory.snapshots()
        self._readings = {}
        for path in (path for index, path in files.items() if index < count):
            with suppress(OSError, KeyError):  # nor does a damaged one hold up the run
                self._readings[path] = read_attributes(path)[self._clock]
                self._names[path] = datasets_in(path)
        self.changed = bool(files) or self._directory.xdmf.exists()
        self.publish(durably=True)  # first, so that it never names a missing file
        for index, path in files.items():
            if index >= count:
                path.unlink()
        return count

    def refresh(self) -> None:
        """List the snapshots that are there."""
        self.rewind(max(self._directory.snapshots(), default=-1) + 1)

    def append(self, record: Mapping[str, Any]) -> None:
        self._readings[record["path"]] = record[self._clock]
        self._names[record["path"]] = record["names"]
        self.changed = True

    def contents(self) -> dict[Path, Content]:
        directory = self._directory
        series = {path.relative_to(directory.path).as_posix(): float(time) for path, time in self._readings.items()}
        names = common_names(self._fields, [self._names[path] for path in self._readings])
        is_taken = directory.vtkhdf.exists() and not viewers.is_our_vtkhdf(directory.vtkhdf)  # by a user's own file
        arrays = directory.path / "fields.xdmf.h5" if is_taken else directory.vtkhdf
        return {
            arrays: viewers.vtkhdf(series, names, self._grid, self._dtype, self._velocity),
            directory.xdmf: viewers.xdmf(series, names, self._grid, self._dtype, arrays.name),
        }


def datasets_in(path: Path) -> list[str]:
    """The names of a snapshot's fields and quantities."""
    with read_hdf5(path) as file:
        return list(file)


def common_names(fields: Sequence[str], each_has: Sequence[Sequence[str]]) -> list[str]:
    """The fields, and then the quantities that every one of some snapshots has."""
    shared = set.intersection(*map(set, each_has)) if each_has else set()
    return [*fields, *sorted(shared.difference(fields))]


def read_attributes(path: Path) -> dict[str, Any]:
    """A snapshot's attributes, such as its step and time."""
    with read_hdf5(path) as file:
        return dict(file.attrs)


def stored_checksum(attributes: Mapping[str, Any], field: str) -> int | None:
    """The checksum that a snapshot has for a field, or None if it is from before they had any."""
    return attributes.get(f"checksum_{field}", attributes.get("checksum"))


def read_snapshot(path: Path, field: str, selection: tuple[slice | int, ...]) -> tuple[NDArray, dict[str, Any]]:
    """The values of a field, or of part of it, and the snapshot's attributes. A field that is read whole is checked."""
    try:
        with read_hdf5(path) as file:
            values = file[field][selection]
            shape = file[field].shape
            attributes = dict(file.attrs)
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"can't read {path}: {error}") from error
    expected = stored_checksum(attributes, field)
    whole = tuple(slice(0, n) for n in shape)
    if expected is not None and values.shape == shape and checksum(shape, whole, values) != expected:
        raise InputError(f"{path} is damaged: its field fails its checksum")
    return values, attributes
