"""A CSV file of numbers that grows by whole rows."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import RunError
from hpc_coarsen.storage.files.atomic import write_all, write_atomically, writing


class RowLog:
    """The log of a CSV file. The first row's names become the header.

    If its `columns_may_change`, a new one is added at the end, and a row has nan in those that it lacks.
    """

    def __init__(self, path: Path, columns_may_change: bool = False) -> None:
        self._path = path
        self._columns_may_change = columns_may_change
        self._header = b""
        self._size = 0

    def rewind(self, count: int) -> int:
        """Keep the first `count` rows, and say how many there are."""
        if not self._path.exists():
            return 0
        kept = 0
        with writing(self._path), self._path.open("r+b") as file:
            self._header = file.readline()
            self._size = len(self._header)
            while kept < count and (line := file.readline()).endswith(b"\n"):
                kept = kept + 1
                self._size = self._size + len(line)
            file.truncate(self._size)
        if kept == 0:
            self._header = b""
        return kept

    def append(self, row: Mapping[str, float]) -> None:
        if self._header and self._columns_may_change:
            row = self._in_all_columns(row)
        header = (",".join(row) + "\n").encode()
        line = format_row(row).encode()
        if not self._header:
            write_atomically(self._path, header + line)
            self._header = header
            self._size = len(header + line)
            return
        if header != self._header:
            raise RunError(f"{self._path} has the columns {self._header.decode().strip()}, not {','.join(row)}")
        with writing(self._path), self._path.open("r+b", buffering=0) as file:
            try:
                write_all(file.fileno(), line, self._size)
            except OSError:
                with suppress(OSError):
                    file.truncate(self._size)
                raise
        self._size += len(line)

    def _in_all_columns(self, row: Mapping[str, float]) -> dict[str, float]:
        known = self._header.decode().strip().split(",")
        if added := [name for name in row if name not in known]:
            self._header = (",".join([*known, *added]) + "\n").encode()
            with writing(self._path):
                rows = self._path.read_bytes()[: self._size].partition(b"\n")[2]
            write_atomically(self._path, content := self._header + rows.replace(b"\n", b",nan" * len(added) + b"\n"))
            self._size = len(content)
        return {name: row.get(name, np.nan) for name in (*known, *added)}

    def publish(self, durably: bool) -> None:
        if durably and self._header:
            with writing(self._path), self._path.open("r+b") as file:
                os.fsync(file.fileno())


def format_row(row: Mapping[str, float]) -> str:
    """A line of CSV, with every digit that its numbers have."""
    return ",".join(str(value) if isinstance(value, int) else repr(float(value)) for value in row.values()) + "\n"


def read_rows(path: Path) -> dict[str, NDArray]:
    """The columns by name. A last line that is still being written is left out."""
    header, *lines, _ = path.read_text(encoding="utf-8").split("\n")
    names = header.split(",")
    table = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.empty((0, len(names)))
    return dict(zip(names, table.T, strict=True))
