"""HDF5 datasets that all ranks write or read, each its own region.

Rank 0 lays the file out, with all its metadata and contiguous datasets, and the ranks reserve its space. A full disk
is so found before parallel HDF5 is involved, which does not survive one. The ranks then write side by side: through
parallel HDF5 where that is safe, and otherwise straight to the datasets' bytes. The file is the same either way.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.grid.regions import Region, contiguous_stretches
from hpc_coarsen.ranks.collective import Deferred, agree, on_root
from hpc_coarsen.storage.files.atomic import commit, partial_path, write_all, writing
from hpc_coarsen.storage.files.hdf5 import LIBVER, SparseImage, checksum, reserve_dataset
from hpc_coarsen.storage.files.hints import as_info, create, read_hints, suits_mpi_io
from hpc_coarsen.storage.files.pages import PageWriter, reserve
from hpc_coarsen.storage.names import of_field

PIECE_BYTES = 2**28  # MPI-IO and HDF5 count bytes in 32 bits here and there


class ArrayFile(NamedTuple):
    """What a file is to hold: datasets of one shape and type, which the ranks write, and small things from rank 0."""

    names: Sequence[str]  # of the datasets, which are alike
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, Any] = {}
    small_datasets: Mapping[str, NDArray] = {}
    checksummed: bool = False  # in an attribute for each dataset; regions must then be of whole lines


class Writer:
    """The writer of this rank's part of a file.

    Call it with a region, its values and the dataset's number. A failure is held back until the file is closed.
    """

    def __init__(self, path: Path, content: ArrayFile, file: h5py.File | None, pages: PageWriter, starts: list[int]):
        self._path = path
        self._content = content
        self._pages = pages
        self._starts = starts
        self._datasets = None if file is None else [file[name] for name in content.names]
        self.uses_parallel_hdf5 = file is not None
        self.checksums = np.zeros(len(starts), np.int64)
        self.deferred = Deferred(self._write)

    def __call__(self, region: Region, values: NDArray, dataset: int = 0) -> None:
        self.deferred(region, values, dataset)

    def _write(self, region: Region, values: NDArray, dataset: int) -> None:
        shape = self._content.shape
        dtype = self._content.dtype
        if self._content.checksummed and len(shape) == 1:  # the only line, whose pieces one rank writes in order
            self.checksums[dataset] = zlib.crc32(np.ascontiguousarray(values, dtype).data, int(self.checksums[dataset]))
        elif self._content.checksummed:
            self.checksums[dataset] += checksum(shape, region, np.asarray(values, dtype))
        with writing(self._path):
            for run in contiguous_stretches(shape, region, PIECE_BYTES // dtype.itemsize):
                piece = np.ascontiguousarray(values[run.local], dtype)
                if self._datasets is None:
                    offset = self._starts[dataset] + run.offset * dtype.itemsize
                    self._pages.write(offset, piece.reshape(-1).view(np.uint8).data)
                else:
                    self._datasets[dataset][run.whole] = piece


@contextmanager
def write_array(path: Path, comm: MPI.Intracomm, content: ArrayFile) -> Iterator[Writer]:
    """Lay a file out, and yield its `Writer`. Collective. The file appears when the block ends, if every rank has
    succeeded.
    """
    partial, hints = on_root(comm, lambda: (partial_path(path), read_hints()))

    def begin() -> list[int]:
        with writing(path):
            create(partial, hints)
        return _lay_out(path, partial, content, None)

    try:
        starts = on_root(comm, begin)
        with ExitStack() as opened:
            with agree(comm), writing(path):
                descriptor = os.open(partial, os.O_RDWR)
                opened.callback(os.close, descriptor)
                size = os.fstat(descriptor).st_size
                first, last = (size * rank // comm.size for rank in (comm.rank, comm.rank + 1))
                reserved = reserve(descriptor, first, last - first)

            suits = comm.size > 1 and h5py.get_config().mpi and reserved and suits_mpi_io(partial)
            file = None
            if comm.allreduce(suits, MPI.LAND):
                with as_info(hints) as info:
                    file = h5py.File(partial, "r+", driver="mpio", comm=comm, info=info)
            pages = PageWriter(descriptor)
            writer = Writer(path, content, file, pages, starts)
            yield writer
            with agree(comm), writing(path):  # both are collective, but every rank gets here
                if file is None:
                    pages.finish(comm)
                else:
                    file.close()
                os.fsync(descriptor)
            writer.deferred.settle(comm)
        if content.checksummed:
            totals = comm.allreduce(writer.checksums)
            on_root(comm, lambda: _lay_out(path, partial, content, totals))
        on_root(comm, lambda: commit(partial, path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def read_region(dataset: h5py.Dataset, region: Region, out: NDArray) -> None:
    """Read a region of a dataset into `out`, in contiguous pieces."""
    for run in contiguous_stretches(dataset.shape, region, PIECE_BYTES // dataset.dtype.itemsize):
        dataset.read_direct(out, run.whole, run.local)


def _lay_out(path: Path, partial: Path, content: ArrayFile, totals: NDArray | None) -> list[int]:
    """Write all but the datasets' values, and return where they start. With checksums, write that over the first."""
    image = SparseImage()
    with h5py.File(image, "w", libver=LIBVER) as file:
        file.attrs.update(content.attributes)
        for i, name in enumerate(content.names if content.checksummed else ()):
            file.attrs[of_field("checksum", name, content.names)] = np.int64(0 if totals is None else totals[i])
        for key, values in content.small_datasets.items():
            file[key] = values
        starts = [reserve_dataset(file, name, content.shape, content.dtype) for name in content.names]
    with writing(path), partial.open("r+b", buffering=0) as real_file:
        for offset, piece in image.pieces:
            write_all(real_file.fileno(), piece, offset)
        real_file.truncate(image.size)
        os.fsync(real_file.fileno())
    return starts
