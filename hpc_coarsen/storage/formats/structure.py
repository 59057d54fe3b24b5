"""structure.h5: S(k) at each scheduled moment."""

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

PER_SHELL = ("k", "modes")


class StructureLog(RewrittenLog):
    """The log of structure.h5."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._shells: dict[str, NDArray] = {}
        self._records: dict[str, list[Any]] = {}

    def rewind(self, count: int) -> int:
        if not self.path.exists():
            return 0
        stored = read_datasets(self.path)
        self._shells = {name: stored.pop(name) for name in PER_SHELL}
        self._records = {name: list(values[:count]) for name, values in stored.items()}
        self.changed = len(stored["step"]) > count
        self.publish(durably=True)
        return len(self._records["step"])

    def append(self, record: Mapping[str, Any]) -> None:
        for name, value in record.items():
            if name in PER_SHELL:
                self._shells[name] = value
            else:
                self._records.setdefault(name, []).append(value)
        self.changed = True

    def contents(self) -> dict[Path, Content]:
        records = {name: np.array(values) for name, values in self._records.items()}
        for name in (name for name in records if name.partition("_")[0] == "S"):
            records[name] = records[name].reshape(len(records[name]), len(self._shells["k"]))
        return {self.path: hdf5_image({**self._shells, **records})}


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
