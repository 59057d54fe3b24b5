"""The checkpoint file. docs/output.md describes the format; a change to it needs a new version and a migration."""

from __future__ import annotations

import errno
import json
import os
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Modes
from hpc_coarsen.errors import InputError, RunError
from hpc_coarsen.grid.regions import Region, region_shape, within
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.storage.files.arrays import ArrayFile, read_region, write_array
from hpc_coarsen.storage.files.hdf5 import checksum, read_hdf5

FORMAT_VERSION = 3

Stored = Modes | Callable[[], NDArray]
"""An array of modes in a back end, or a function that gives all of this rank's."""


class Damaged(RunError):
    """A checkpoint does not hold what was written to it."""


def write_checkpoint(
    path: Path, header: dict[str, Any], backend: Backend, states: Mapping[str, Sequence[Stored]]
) -> None:
    """Write a checkpoint. `states` are this rank's modes of each field, newest first. Collective."""
    pencils = backend.pencils

    def in_pieces(state: Stored) -> Iterator[tuple[Region, NDArray]]:
        if not callable(state):
            return ((piece, backend.read(state, piece)) for piece in backend.pieces())
        whole = state()
        return ((piece, whole[within(piece, pencils.spectral_region)]) for piece in backend.pieces())

    def checksum_of(state: Stored) -> int:
        return pencils.comm.allreduce(sum(_checksum(backend, *each) for each in in_pieces(state)))

    checksums = {name: list(map(checksum_of, levels)) for name, levels in states.items()}
    box = {"shape": pencils.grid.shape[: pencils.dimension], "walls": pencils.grid.walls}
    text = json.dumps({**header, **box, "checksums": checksums}).encode()
    attributes = {
        "format_version": FORMAT_VERSION,
        "header_crc32": zlib.crc32(text),
        "step": header["step"],
        "time": header["time"],
    }
    first = next(iter(states.values()))
    names = [f"{name}_hat" for name in states]
    shape = (len(first), *pencils.grid.spectral_shape[::-1])
    small = {"header": np.frombuffer(text, np.uint8)}
    content = ArrayFile(names, shape, np.result_type(backend.real, 1j), attributes, small)
    with write_array(path, pencils.comm, content) as write:
        for dataset, levels in enumerate(states.values()):
            for index, state in enumerate(levels):
                for piece, values in in_pieces(state):
                    write((slice(index, index + 1), *piece), values[None], dataset)


def is_checkpoint(path: Path) -> bool:
    """Whether a file is a checkpoint."""
    try:
        with read_hdf5(path) as file:
            return "format_version" in file.attrs and "header" in file
    except (OSError, KeyError, RuntimeError):
        return False


def read_header(path: Path) -> dict[str, Any]:
    """A checkpoint's header, once checked, and brought up to the present format."""
    with _opened(path) as file:
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has checkpoint format {version}, and this hpc_coarsen reads up to {FORMAT_VERSION}; upgrade it"
            )
        text = file["header"][()].tobytes()
        if zlib.crc32(text) != file.attrs["header_crc32"]:
            raise Damaged(f"{path} is damaged: its header fails its checksum")
    header = json.loads(text)
    if version == 1:  # which had one field, in a periodic box
        header.update(checksums={"phi": header["checksums"]}, walls=[])
    if version < 3:  # which had the case's grid, and no states to go back to
        header.update(refinement={})
    return header


def read_states(
    path: Path, header: dict[str, Any], backend: Backend, field: str, states: list[Modes], first: int = 0
) -> None:
    """Fill as many of one field's `states` as the file has, from its `first` on."""
    comm = backend.pencils.comm
    for index, (state, expected) in enumerate(zip(states, header["checksums"][field][first:], strict=False), first):
        with agree(comm), _opened(path) as file:
            dataset = file[f"{field}_hat"]
            found = 0
            for piece in backend.pieces():
                stored = np.empty((1, *region_shape(piece)), dataset.dtype)  # a start may be in the other precision
                read_region(dataset, (slice(index, index + 1), *piece), stored)
                found += _checksum(backend, piece, stored)
                with np.errstate(over="ignore", invalid="ignore"):  # the checksum tells of damage
                    backend.write(state, piece, stored[0])
        if comm.allreduce(found) != expected:
            raise Damaged(f"{path} is damaged: its field fails its checksum")


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with read_hdf5(path) as file:
            yield file
    except (InputError, Damaged):
        raise
    except PermissionError as error:
        raise InputError(f"can't read {path}: permission denied") from error
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL, errno.EOVERFLOW):
            raise RunError(f"can't read {path}: {os.strerror(error.errno or 0)}") from error  # the system's trouble
        raise Damaged(f"{path} is damaged: {error}") from error


def _checksum(backend: Backend, piece: Region, values: NDArray) -> int:
    """A piece's share of the checksum. Lines along kx are whole on any number of ranks."""
    return checksum(backend.pencils.grid.spectral_shape[::-1], piece, values)
