"""Small HDF5 files with some numbers or arrays for each record: structure.h5, profiles.h5 and spectrum.h5."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.storage.files.atomic import Content
from hpc_coarsen.storage.files.hdf5 import file_in_memory, from_stream
from hpc_coarsen.storage.files.rewritten import RewrittenLog

# The datasets of each that are the same for all records.
PER_SHELL = ("k", "modes")
PER_POINT = ("x", "y", "z")
PER_BIN = ("kx", "ky", "kz")


class ArrayLog(RewrittenLog):
    """The log of such a file, in which the `coordinates` are stored once. What a record lacks is NaN in it."""

    def __init__(self, path: Path, coordinates: tuple[str, ...]) -> None:
        super().__init__()
        self.path = path
        self._names = coordinates
        self._coordinates: dict[str, NDArray] = {}
        self._records: list[dict[str, Any]] = []
        self._absent: dict[str, NDArray] = {}

    def rewind(self, count: int) -> int:
        if not self.path.exists():
            return 0
        stored = read_datasets(self.path)
        self._coordinates = {name: stored.pop(name) for name in self._names if name in stored}
        self._records = [{name: each[i] for name, each in stored.items()} for i in range(len(stored["step"]))][:count]
        self._absent = {name: np.full(values.shape[1:], np.nan) for name, values in stored.items()}
        self.changed = len(stored["step"]) > count
        self.publish(durably=True)
        return len(self._records)

    def append(self, record: Mapping[str, Any]) -> None:
        self._coordinates = {name: value for name, value in record.items() if name in self._names}
        self._records.append({name: value for name, value in record.items() if name not in self._names})
        self._absent |= {name: np.full(np.shape(value), np.nan) for name, value in self._records[-1].items()}
        self.changed = True

    def contents(self) -> dict[Path, Content]:
        columns = {
            name: np.array([each.get(name, absent) for each in self._records]).reshape(
                len(self._records), *absent.shape
            )
            for name, absent in self._absent.items()
        }
        return {self.path: hdf5_image({**self._coordinates, **columns})}


def hdf5_image(datasets: Mapping[str, NDArray]) -> bytes:
    """The bytes of an HDF5 file with these datasets."""
    with file_in_memory() as (file, image):
        for name, values in datasets.items():
            file[name] = values
    return image.getvalue()


def read_datasets(path: Path) -> dict[str, NDArray]:
    """Every dataset of a small file."""
    with from_stream(io.BytesIO(path.read_bytes())) as file:
        return {name: dataset[()] for name, dataset in file.items()}
