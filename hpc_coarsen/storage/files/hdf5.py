"""Opening and laying out HDF5 files, and the checksum of the arrays in them. Nothing here needs MPI."""

from __future__ import annotations

import io
import os
import traceback
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.regions import Region

LIBVER = ("v108", "v108")  # checksummed metadata that any HDF5 since 1.8 reads


@contextmanager
def read_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open a file to read it. It takes no lock, which many cluster file systems lack."""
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
    """Open the HDF5 file in a stream of bytes to read it."""
    try:
        return h5py.File(stream, "r")
    except OSError as error:
        # h5py's frames hold a property list that calls Python. If that lasted until HDF5 shuts down, it would crash.
        traceback.clear_frames(error.__traceback__)
        raise


def checksum(shape: tuple[int, ...], region: Region, values: NDArray) -> int:
    """A region's share of an array's checksum. The region is of whole lines, and its share is the sum of each line's
    CRC-32, seeded with the line's number.
    """
    numbers = np.ravel_multi_index(tuple(np.mgrid[(slice(0, 1), *region[:-1])]), (1, *shape[:-1])).ravel().tolist()
    lines: Any = np.ascontiguousarray(values).reshape(len(numbers), shape[-1])
    return sum(map(zlib.crc32, lines, numbers))


@contextmanager
def file_in_memory() -> Iterator[tuple[h5py.File, io.BytesIO]]:
    """An HDF5 file in memory, and its bytes. They are to be written out afterwards, as HDF5 does not recover from a
    failed write.
    """
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        yield file, image


def reserve_dataset(file: h5py.File, name: str, shape: tuple[int, ...], dtype: np.dtype) -> int:
    """Make a contiguous dataset, write none of its values, and say where they start."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    layout.set_obj_track_times(False)
    kind = h5py.h5t.py_create(dtype, logical=True)
    return h5py.h5d.create(file.id, name.encode(), kind, h5py.h5s.create_simple(shape), layout).get_offset()


class SparseImage(io.RawIOBase):
    """A file for HDF5 to write to that keeps only the bytes written, and so can't fail."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def write(self, content: Any) -> int:
        self.pieces.append((self._position, bytes(content)))
        self._position += len(content)
        self.size = max(self.size, self._position)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size
