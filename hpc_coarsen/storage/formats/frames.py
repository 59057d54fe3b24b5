"""Frames: small pictures of the fields, one file for each moment."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.atomic import write_atomically
from hpc_coarsen.storage.files.hdf5 import file_in_memory, read_hdf5

LEVELS = 255


class Frame(NamedTuple):
    """A frame's clock readings, and its pictures by view and field."""

    attributes: Mapping[str, Any]  # the clocks, and the `size` that the views were made for
    pictures: dict[str, dict[str, NDArray]]  # by view and field


class FrameLog:
    """The log of frames/, which has a file for each record."""

    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory
        self._count = 0

    def rewind(self, count: int) -> int:
        """Remove the frames after the first `count`. Frames that the user has deleted keep their numbers."""
        for index, path in self._directory.saved_frames().items():
            if index >= count:
                path.unlink()
        self._count = count
        return count

    def append(self, record: Mapping[str, Any]) -> None:
        attributes, pictures = record["frame"]
        with file_in_memory() as (file, image):
            file.attrs.update(attributes)
            for view, fields in pictures.items():
                for name, values in zip(fields, map(finite, fields.values()), strict=True):
                    low = values.min()
                    step = np.ptp(values) / LEVELS
                    file[f"{view}/{name}"] = ((values - low) / (step or 1) + 0.5).astype(np.uint8)
                    file[f"{view}/{name}"].attrs.update(add_offset=low, scale_factor=step)
        self._directory.frames.mkdir(exist_ok=True)
        write_atomically(self._directory.frame(self._count), image.getvalue())
        self._count += 1

    def publish(self, durably: bool) -> None:
        """Do nothing, as each frame was synced when it was written."""


def finite(values: NDArray) -> NDArray:
    """A picture with its least finite value wherever it is not finite, as a quantity may not be."""
    is_finite = np.isfinite(values)
    return np.where(is_finite, values, values[is_finite].min() if is_finite.any() else 0.0)


def read_frame(path: Path) -> Frame:
    """The frame in a file, with its bytes turned back into values of the fields."""
    try:
        with read_hdf5(path) as file:
            pictures = {
                view: {name: d.attrs["add_offset"] + d.attrs["scale_factor"] * d[()] for name, d in group.items()}
                for view, group in file.items()
            }
            return Frame(dict(file.attrs), pictures)
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"can't read {path}: {error}") from error
