"""One HDF5 dataset that all ranks write or read, each its own region.

Rank 0 lays the file out, with all its metadata and a contiguous dataset, and the ranks reserve its space. A full disk
is so found before parallel HDF5 is involved, which does not survive one. The ranks then write side by side: through
parallel HDF5 where h5py has it, and otherwise straight to the dataset's bytes. The file is the same either way.
"""

from __future__ import annotations

import errno
import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.parallel.collective import Deferred, agree, on_root
from hpc_coarsen.parallel.grid import Region, Run, contiguous_runs
from hpc_coarsen.storage.atomic import commit, partial_path, write_all, writing

PIECE_BYTES = 2**28  # MPI-IO and HDF5 count bytes in 32 bits here and there
LIBVER = ("v108", "v108")  # checksummed metadata that any HDF5 since 1.8 reads

Writer = Callable[[Region, NDArray], None]


def uses_parallel_hdf5(comm: MPI.Intracomm) -> bool:
    return comm.size > 1 and h5py.get_config().mpi


@contextmanager
def write_array(
    path: Path,
    comm: MPI.Intracomm,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    attributes: Mapping[str, Any],
    small_datasets: Mapping[str, NDArray] | None = None,
) -> Iterator[Writer]:
    """Yield a function that writes a region. The file appears when the block ends, if every rank has succeeded."""
    partial = on_root(comm, lambda: partial_path(path))
    try:
        start = on_root(comm, lambda: _lay_out(path, partial, name, shape, dtype, attributes, small_datasets or {}))
        with ExitStack() as opened:
            with agree(comm), writing(path):
                descriptor = os.open(partial, os.O_RDWR)
                opened.callback(os.close, descriptor)
                _reserve_share(descriptor, comm)

            file = h5py.File(partial, "r+", driver="mpio", comm=comm) if uses_parallel_hdf5(comm) else None
            dataset = None if file is None else file[name]

            def write_run(run: Run, values: NDArray) -> None:
                if dataset is None:
                    write_all(descriptor, values.reshape(-1).view(np.uint8).data, start + run.offset * dtype.itemsize)
                else:
                    dataset[run.whole] = values

            def write(region: Region, values: NDArray) -> None:
                with writing(path):
                    for run in contiguous_runs(shape, region, PIECE_BYTES // dtype.itemsize):
                        write_run(run, np.ascontiguousarray(values[run.local], dtype))

            deferred = Deferred(write)
            yield deferred
            with agree(comm), writing(path):
                if file is not None:
                    file.close()  # collective, but every rank gets here
                os.fsync(descriptor)
            deferred.settle(comm)
        on_root(comm, lambda: commit(partial, path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def read_region(dataset: h5py.Dataset, region: Region, out: NDArray) -> None:
    for run in contiguous_runs(dataset.shape, region, PIECE_BYTES // dataset.dtype.itemsize):
        dataset.read_direct(out, run.whole, run.local)


def _lay_out(
    path: Path,
    partial: Path,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    attributes: Mapping[str, Any],
    small_datasets: Mapping[str, NDArray],
) -> int:
    """Write all but the dataset's values, and return where they start."""
    image = _SparseImage()
    with h5py.File(image, "w", libver=LIBVER) as file:
        file.attrs.update(attributes)
        for key, values in small_datasets.items():
            file[key] = values
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        layout.set_obj_track_times(False)
        space, kind = h5py.h5s.create_simple(shape), h5py.h5t.py_create(dtype)
        start = h5py.h5d.create(file.id, name.encode(), kind, space, layout).get_offset()
    with writing(path), partial.open("xb", buffering=0) as real_file:
        for offset, content in image.pieces:
            write_all(real_file.fileno(), content, offset)
        real_file.truncate(image.size)
        os.fsync(real_file.fileno())
    return start


def _reserve_share(descriptor: int, comm: MPI.Intracomm) -> None:
    size = os.fstat(descriptor).st_size
    first, last = (size * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    try:
        if last > first and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, first, last - first)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise


class _SparseImage(io.RawIOBase):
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
