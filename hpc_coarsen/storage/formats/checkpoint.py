"""The checkpoint file. docs/output.md describes the format; a change to it needs a new version and a migration."""

from __future__ import annotations

import errno
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError, RunError
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.spectral.grid import Region
from hpc_coarsen.spectral.pencils import Pencils
from hpc_coarsen.storage.files.arrays import ArrayFile, read_region, write_array
from hpc_coarsen.storage.files.hdf5 import checksum, read_hdf5

FORMAT_VERSION = 2


class Damaged(RunError):
    """A checkpoint does not hold what was written to it."""


def write_checkpoint(path: Path, header: dict[str, Any], pencils: Pencils, states: Mapping[str, list[NDArray]]) -> None:
    """Write a checkpoint. `states` are this rank's modes of each field, newest first. Collective."""
    checksums = {name: [_checksum(pencils, state) for state in levels] for name, levels in states.items()}
    box = {"shape": pencils.grid.shape[: pencils.dimension], "walls": pencils.grid.walls}
    text = json.dumps({**header, **box, "checksums": checksums}).encode()
    attributes = {
        "format_version": FORMAT_VERSION,
        "header_crc32": zlib.crc32(text),
        "step": header["step"],
        "time": header["time"],
    }
    first, names = next(iter(states.values())), [f"{name}_hat" for name in states]
    shape, small = (len(first), *pencils.grid.spectral_shape[::-1]), {"header": np.frombuffer(text, np.uint8)}
    with write_array(path, pencils.comm, ArrayFile(names, shape, first[0].dtype, attributes, small)) as write:
        for dataset, levels in enumerate(states.values()):
            for index, state in enumerate(levels):
                write(_region(pencils, index), state.reshape(1, *pencils.spectral_shape), dataset)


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
    return header


def read_states(path: Path, header: dict[str, Any], pencils: Pencils, field: str, states: list[NDArray]) -> None:
    """Fill as many of one field's `states` as the file has, newest first."""
    for index, (state, expected) in enumerate(zip(states, header["checksums"][field], strict=False)):
        with agree(pencils.comm), _opened(path) as file:
            dataset = file[f"{field}_hat"]
            stored = state if dataset.dtype == state.dtype else np.empty(state.shape, dataset.dtype)
            read_region(dataset, _region(pencils, index), stored.reshape(1, *pencils.spectral_shape))
        if _checksum(pencils, stored) != expected:
            raise Damaged(f"{path} is damaged: its field fails its checksum")
        if stored is not state:  # a start in the other precision
            state[...] = stored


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


def _region(pencils: Pencils, index: int) -> Region:
    return (slice(index, index + 1), *pencils.spectral_region)


def _checksum(pencils: Pencils, state: NDArray) -> int:
    """Lines along kx are whole on any number of ranks."""
    return pencils.comm.allreduce(checksum(pencils.grid.spectral_shape[::-1], pencils.spectral_region, state))
