"""domains.h5: some numbers for each record, some for each domain of each record, and with tracking, the events."""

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

BY_DOMAIN = ("record", "volume", "spans", "centre", "member", "negative", "sides", "id")
BY_EVENT = ("event_record", "event_kind", "event_id", "event_other")
# For each of those, the dataset that says how many rows each record has.
COUNTERS = {**dict.fromkeys(BY_DOMAIN, "count"), **dict.fromkeys(BY_EVENT, "events")}
GRAINS, OF_A_QUANTITY = -1, -2  # as `field`, which is otherwise a field's number
EVENT_KINDS = ("birth", "death", "merge", "split")
BIRTH, DEATH, MERGE, SPLIT = range(4)
ABSENT = {"events": 0, "followed": np.nan}  # in a record that lacks them. Anything else is then −1
WELL_FOLLOWED = 0.5  # the least `followed` at which ids are to be trusted
ROWS_AT_ONCE = 2**20
MOST_WAITING = 2**22  # domains in memory


class DomainLog(RewrittenLog):
    """The log of domains.h5. There may be far too many domains to keep in memory, so the old ones are copied from the
    file before.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._records: list[dict[str, Any]] = []
        self._waiting: list[dict[str, NDArray]] = []  # the rows of the last records, which are not yet in the file
        self._empty: dict[str, NDArray] = {}  # the type and shape of each column

    def rewind(self, count: int) -> int:
        if not self._path.exists():
            return 0
        stored = read_records(self._path)
        self._records = [dict(zip(stored, row, strict=True)) for row in zip(*stored.values(), strict=True)][:count]
        with read_hdf5(self._path) as file:
            self._empty = {name: file[name][:0] for name in COUNTERS if name in file}
        self.changed = len(stored["count"]) > count
        self.publish(durably=True)
        return len(self._records)

    def append(self, record: Mapping[str, Any]) -> None:
        columns = {**record, "record": np.full(record["count"], len(self._records))}
        if "events" in record:
            columns["event_record"] = np.full(record["events"], len(self._records))
        self._waiting.append({name: columns.pop(name) for name in COUNTERS if name in columns})
        self._empty |= {name: values[:0].copy() for name, values in self._waiting[-1].items()}
        self._records.append(columns)
        self.changed = True

    def publish(self, durably: bool) -> None:
        super().publish(durably or sum(len(each["record"]) for each in self._waiting) > MOST_WAITING)
        if not self.changed:
            self._waiting = []

    def contents(self) -> dict[Path, Content]:
        return {self._path: self._pieces()}

    def _rows(self, name: str) -> list[int]:
        return [int(record.get(COUNTERS[name], 0)) for record in self._records]

    def _pieces(self) -> Iterator[tuple[int, bytes]]:
        image = SparseImage()
        names = dict.fromkeys(["count", *(name for record in self._records for name in record)])
        with h5py.File(image, "w", libver=LIBVER) as file:
            for name in names:
                file[name] = np.array([record.get(name, ABSENT.get(name, -1)) for record in self._records])
            starts = {
                name: reserve_dataset(file, name, (sum(self._rows(name)), *empty.shape[1:]), empty.dtype)
                for name, empty in self._empty.items()
            }
        yield from image.pieces
        for name, offset in starts.items():
            for part in filter(len, self._column(name)):
                yield offset, part.tobytes()
                offset += part.nbytes

    def _column(self, name: str) -> Iterator[NDArray]:
        def absent(count: int) -> NDArray:
            return np.full(count, -1).astype(self._empty[name].dtype)

        rows = self._rows(name)
        stored = len(self._records) - len(self._waiting)
        if stored_rows := sum(rows[:stored]):
            with read_hdf5(self._path) as file:
                for first in range(0, stored_rows, ROWS_AT_ONCE):
                    last = min(first + ROWS_AT_ONCE, stored_rows)
                    yield file[name][first:last] if name in file else absent(last - first)
        for each, count in zip(self._waiting, rows[stored:], strict=True):
            yield each[name] if name in each else absent(count)


def read_records(path: Path) -> dict[str, NDArray]:
    """The datasets that have a value for each record."""
    with read_hdf5(path) as file:
        return {name: dataset[()] for name, dataset in file.items() if name not in COUNTERS}


def read_domains(path: Path, record: int) -> dict[str, NDArray]:
    """The columns of the domains in one record."""
    return {name: each for name, each in read_rows(path, BY_DOMAIN, record, record + 1).items() if name != "record"}


def read_rows(path: Path, names: tuple[str, ...], first: int = 0, stop: int | None = None) -> dict[str, NDArray]:
    """The columns of BY_DOMAIN or of BY_EVENT that the file has, for some of its records."""
    with read_hdf5(path) as file:
        counts = file[counter][()] if (counter := COUNTERS[names[0]]) in file else np.zeros(0)
        rows = slice(int(counts[:first].sum()), int(counts[:stop].sum()))
        return {name: file[name][rows] for name in names if name in file}
