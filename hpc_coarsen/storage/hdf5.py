"""Opening HDF5 files, and the checksum of the arrays in them. Nothing here needs MPI."""

from __future__ import annotations

import traceback
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.spectral.grid import Region


@contextmanager
def read_hdf5(path: Path) -> Iterator[h5py.File]:
    """With no lock, which many cluster file systems lack."""
    with ExitStack() as opened:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError as error:
            if error.errno:
                raise
            # HDF5 refuses a file that this process has open with other flags, unless it can't tell that it is the same.
            file = from_stream(opened.enter_context(path.open("rb")))
        yield opened.enter_context(file)


def from_stream(stream: BinaryIO) -> h5py.File:
    try:
        return h5py.File(stream, "r")
    except OSError as error:
        # h5py's frames hold a property list that calls Python. If that lasted until HDF5 shuts down, it would crash.
        traceback.clear_frames(error.__traceback__)
        raise


def checksum(shape: tuple[int, ...], region: Region, values: NDArray) -> int:
    """The share of a region of whole lines: the sum of each line's CRC-32, seeded with the line's number."""
    numbers = np.ravel_multi_index(tuple(np.mgrid[(slice(0, 1), *region[:-1])]), (1, *shape[:-1])).ravel().tolist()
    lines: Any = np.ascontiguousarray(values).reshape(len(numbers), shape[-1])
    return sum(map(zlib.crc32, lines, numbers))
