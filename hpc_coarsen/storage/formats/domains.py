"""domains.h5: some numbers for each record, and some for each domain of each record."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.storage.files.atomic import Content
from hpc_coarsen.storage.files.hdf5 import LIBVER, SparseImage, read_hdf5, reserve_dataset
from hpc_coarsen.storage.files.rewritten import RewrittenLog

BY_DOMAIN = ("record", "volume", "spans", "centre")
ROWS_AT_ONCE = 2**20
MOST_WAITING = 2**22  # domains in memory


class DomainLog(RewrittenLog):
    """The log of domains.h5. There may be far too many domains to keep in memory, so the old ones are copied from the
    file before.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._records: dict[str, list[Any]] = {}
        self._waiting: list[dict[str, NDArray]] = []  # not yet in the file
        self._empty: dict[str, NDArray] = {}  # the type and shape of each column

    def rewind(self, count: int) -> int:
        if not self._path.exists():
            return 0
        stored = read_records(self._path)
        self._records = {name: list(values[:count]) for name, values in stored.items()}
        with read_hdf5(self._path) as file:
            self._empty = {name: file[name][:0] for name in BY_DOMAIN}
        self.changed = len(stored["count"]) > count
        self.publish(durably=True)
        return len(self._records["count"])

    def append(self, record: Mapping[str, Any]) -> None:
        columns = {**record, "record": np.full(record["count"], len(self._records.get("count", ())))}
        self._waiting.append({name: columns.pop(name) for name in BY_DOMAIN})
        self._empty = {name: values[:0].copy() for name, values in self._waiting[-1].items()}
        for name, value in columns.items():
            self._records.setdefault(name, []).append(value)
        self.changed = True

    def publish(self, durably: bool) -> None:
        super().publish(durably or self._waiting_rows > MOST_WAITING)
        if not self.changed:
            self._waiting = []

    def contents(self) -> dict[Path, Content]:
        return {self._path: self._pieces()}

    @property
    def _waiting_rows(self) -> int:
        return sum(len(each["record"]) for each in self._waiting)

    def _pieces(self) -> Iterator[tuple[int, bytes]]:
        image, rows = SparseImage(), int(sum(self._records["count"]))
        with h5py.File(image, "w", libver=LIBVER) as file:
            for name, values in self._records.items():
                file[name] = np.array(values)
            starts = {
                name: reserve_dataset(file, name, (rows, *empty.shape[1:]), empty.dtype)
                for name, empty in self._empty.items()
            }
        yield from image.pieces
        for name, offset in starts.items() if rows else ():
            for part in self._column(name, rows - self._waiting_rows):
                yield offset, part.tobytes()
                offset += part.nbytes

    def _column(self, name: str, stored_rows: int) -> Iterator[NDArray]:
        if stored_rows:
            with read_hdf5(self._path) as file:
                for first in range(0, stored_rows, ROWS_AT_ONCE):
                    yield file[name][first : min(first + ROWS_AT_ONCE, stored_rows)]
        yield from (each[name] for each in self._waiting)


def read_records(path: Path) -> dict[str, NDArray]:
    """The datasets that have a value for each record."""
    with read_hdf5(path) as file:
        return {name: dataset[()] for name, dataset in file.items() if name not in BY_DOMAIN}


def read_domains(path: Path, record: int) -> dict[str, NDArray]:
    """The volume, centre and `spans` of each domain in one record."""
    with read_hdf5(path) as file:
        counts = file["count"][()]
        first = int(counts[:record].sum())
        return {name: file[name][first : first + counts[record]] for name in BY_DOMAIN[1:]}
