"""A run's copy of the data that its parameters name: each map on the case's grid, and the bytes of all else."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.regions import Region, region_shape
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.storage.files.arrays import ArrayFile, read_region, write_array
from hpc_coarsen.storage.files.hdf5 import checksum, read_hdf5
from hpc_coarsen.storage.names import of_field

if TYPE_CHECKING:
    from mpi4py import MPI

MARK = {"holds": "the data of an hpc_coarsen case"}
OTHERS = "tables and energies"  # the group of all but the maps. No parameter can have this name


def write_case_data(
    path: Path,
    comm: MPI.Intracomm,
    shape: tuple[int, ...],
    maps: Mapping[str, tuple[Region, NDArray]],
    contents: Mapping[str, bytes],
) -> None:
    """Write the file, from this rank's region of each map. Collective."""
    small = {f"{OTHERS}/{name}": np.frombuffer(content, np.uint8) for name, content in contents.items()}
    sums = {f"crc32 of {name}": np.int64(zlib.crc32(content)) for name, content in contents.items()}
    content = ArrayFile(list(maps), shape, np.dtype(float), {**MARK, **sums}, small, checksummed=True)
    with write_array(path, comm, content) as write:
        for number, (region, values) in enumerate(maps.values()):
            if values.size:
                write(region, values, number)


def is_case_data(path: Path) -> bool:
    """Whether a file is such a copy, and not one of the user's."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with read_hdf5(path) as file:
        return all(file.attrs.get(key) == value for key, value in MARK.items())


def read_contents(path: Path) -> dict[str, bytes]:
    """The bytes of each parameter that is not a map."""
    with _opened(path) as file:
        found = {name: each[()].tobytes() for name, each in file.get(OTHERS, {}).items()}
        if any(zlib.crc32(content) != file.attrs[f"crc32 of {name}"] for name, content in found.items()):
            raise OSError("it fails its checksum")
    return found


def read_map(path: Path, name: str, region: Region, comm: MPI.Intracomm) -> NDArray:
    """This rank's region of a map. The ranks' regions must be of whole lines, and cover the grid. Collective."""
    with agree(comm), _opened(path) as file:
        values = np.empty(region_shape(region))
        read_region(file[name], region, values)
        share = checksum(file[name].shape, region, values)
        expected = file.attrs[of_field("checksum", name, [each for each in file if each != OTHERS])]
    if comm.allreduce(share) != expected:
        raise _damaged(path, "it fails its checksum")
    return values


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with read_hdf5(path) as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise _damaged(path, str(error)) from None


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"can't read {path}: {cause}. Restore it, or remove it to have the original files read again")
