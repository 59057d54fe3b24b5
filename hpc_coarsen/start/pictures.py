"""A starting field from PNG and TIFF pictures: x runs to the right, y upwards, and z through the stack.

They are decoded a few rows at a time, so a rank keeps only its own part.
"""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.spectral.grid import Region, region_shape
from hpc_coarsen.start.pixels import Picture
from hpc_coarsen.start.png import open_png
from hpc_coarsen.start.stored import Stored
from hpc_coarsen.start.tiff import open_tiff
from hpc_coarsen.storage.names import in_natural_order

PNG, TIFF = (b"\x89PNG",), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# By the orientation tag: the axes of the rows and of the columns, and whether each is stored from its high end.
_ORIENTATIONS = {
    1: ("yx", True, False),
    2: ("yx", True, True),
    3: ("yx", False, True),
    4: ("yx", False, False),
    5: ("xy", False, True),
    6: ("xy", True, True),
    7: ("xy", True, False),
    8: ("xy", False, False),
}


def open_pictures(path: Path) -> Stored:
    """Open a picture, a TIFF of several pages, or a folder of either."""
    files, warnings = _in_order(path) if path.is_dir() else ([path], [])
    pictures = [picture for file in files for picture in _pictures_in(file)]
    first, cursor = pictures[0], _Cursor()
    for number, picture in enumerate(pictures, 1):
        if str(picture) != str(first):
            raise InputError(f"slice {number}, in {picture.path}, is {picture}, and the first is {first}")
    letters, *descending = _ORIENTATIONS.get(first.orientation, _ORIENTATIONS[1])

    def read(region: Region) -> NDArray:
        values, (chosen, rows, columns) = np.empty(region_shape(region)), region
        for plane, picture in zip(values, pictures[chosen], strict=True):
            with _reading(picture.path):
                cursor.fill(plane, picture, rows, columns)
        return values

    shape, axes = (
        (len(pictures), first.height, first.width),
        {"axis_names": "z" + letters, "descending": [False, *descending]},
    )
    return Stored(str(path), shape, read, **axes, greys=first.greys, warnings=[*warnings, *first.warnings])  # type: ignore[arg-type]


class _Cursor:
    """A place in a picture. Rows that are asked for in order are decoded once."""

    def __init__(self) -> None:
        self._picture: Picture | None = None
        self._row, self._band = 0, np.empty((0, 0))

    def fill(self, plane: NDArray, picture: Picture, rows: slice, columns: slice) -> None:
        if picture is not self._picture or rows.start < self._row:
            self._picture, self._bands = picture, picture.bands(rows.start)
            self._row, self._band = next(self._bands)
        while True:
            start, stop = max(rows.start, self._row), min(rows.stop, self._row + len(self._band))
            if start < stop:
                plane[start - rows.start : stop - rows.start] = self._band[
                    start - self._row : stop - self._row, columns
                ]
            if stop == rows.stop:
                return
            self._row, self._band = next(self._bands)


def _pictures_in(path: Path) -> list[Picture]:
    with _reading(path):
        with path.open("rb") as file:
            is_png = file.read(4) in PNG
        return [open_png(path)] if is_png else open_tiff(path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """The decoders have no one kind of error for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except (
        ValueError,
        EOFError,
        LookupError,
        RuntimeError,
        ArithmeticError,
        TypeError,
        StopIteration,
        struct.error,
        zlib.error,
    ) as error:
        raise InputError(f"initial.file: can't read the picture {path}: {error or 'it is damaged'}") from error


def _in_order(folder: Path) -> tuple[list[Path], list[str]]:
    """Some files, sorted by the numbers in their names, and a warning if those are not evenly spaced."""
    files = [each for each in folder.iterdir() if re.fullmatch(r"[^.].*\.(png|tiff?)", each.name, re.IGNORECASE)]
    if not files:
        raise InputError(f"initial.file: {folder} is a folder that holds neither a run nor PNG or TIFF pictures")
    files.sort(key=lambda file: in_natural_order(file.name.lower()))
    if (heights := _numbers_in([file.stem.lower() for file in files])) is None:
        return files, []
    files, gaps = [files[i] for i in np.argsort(heights)], np.diff(np.sort(heights))
    if gaps.max() < 1.4 * gaps.min():  # the numbers may be rounded
        return files, []
    below, above = (file.name for file in files[gaps.argmax() :][:2])
    return files, [f"the slices in {folder} are taken as evenly spaced, but there is a gap between {below} and {above}"]


def _numbers_in(names: list[str]) -> list[float] | None:
    """If one number is all that tells the names apart. A hyphen that they all have is a sign only after _ or =."""
    before = re.sub(r"((?<=[_=])-)?(\d+\.?\d*)?$", "", _common_start(names), count=1)
    after = re.sub(r"^\d*(\.\d+)?", "", _common_start([name[::-1] for name in names])[::-1])
    with suppress(ValueError):
        numbers = [float(name.removeprefix(before).removesuffix(after).replace("_", " ")) for name in names]
        if len(set(numbers)) == len(names) > 1 and np.isfinite(numbers).all():
            return numbers
    return None


def _common_start(names: list[str]) -> str:
    return "".join(letters[0] for letters in takewhile(lambda each: len(set(each)) == 1, zip(*names, strict=False)))
