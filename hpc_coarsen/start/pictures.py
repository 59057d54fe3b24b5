"""A starting field from PNG and TIFF pictures: x runs to the right, y upwards, and z through the stack.

A rank decodes one picture at a time, and keeps only its own part.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import takewhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.regions import Region, region_shape
from hpc_coarsen.planning.limits import node_memory, size
from hpc_coarsen.start.pixels import Picture, numbers
from hpc_coarsen.start.stored import Stored
from hpc_coarsen.storage.names import in_natural_order

PNG = (b"\x89PNG",)
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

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


def open_pictures(path: Path, as_numbers: bool) -> Stored:
    """Open a picture, a TIFF of several pages, or a folder of either. `as_numbers` reads what the pixels store, and
    not their greys.
    """
    from hpc_coarsen.start import picture_files  # the decoders are slow to load

    files, doubts = _in_order(path) if path.is_dir() else ([path], [])
    pictures: list[Picture] = []
    opened: set[Path] = set()
    for file in files:
        if file.resolve() not in opened:  # each file of an OME-TIFF names them all
            with _reading(file):
                found = [picture_files.open_png(file)] if _is_png(file) else picture_files.open_tiff(file)
            opened |= {each.path.resolve() for each in found}
            pictures += found
    first = pictures[0]
    for number, picture in enumerate(pictures, 1):
        if str(picture) != str(first):
            raise InputError(f"slice {number}, in {picture.path}, is {picture}, and the first is {first}")
    if first.width * first.height > node_memory() / 2:
        raise InputError(f"initial.file: {path} is {first}, too many for this node's {size(node_memory())} of memory")
    with _reading(first.path):
        orientation = picture_files.png_orientation(first.path) if _is_png(first.path) else first.orientation
    letters, *descending = _ORIENTATIONS.get(orientation, _ORIENTATIONS[1])

    @lru_cache(maxsize=1)
    def page(index: int) -> NDArray:
        page.cache_clear()  # before the next is decoded
        return pictures[index].decode()

    def read(region: Region) -> NDArray:
        values = np.empty(region_shape(region))
        (chosen, rows, columns) = region
        for plane, index in zip(values, range(chosen.start, chosen.stop), strict=True):
            with _reading(pictures[index].path):
                convert = numbers if as_numbers else pictures[index].brightness
                plane[...] = convert(page(index)[rows, columns])
        return values

    return Stored(
        str(path),
        (len(pictures), first.height, first.width),
        read,
        axis_names="z" + letters,
        descending=[False, *descending],
        greys=None if as_numbers else first.greys,
        doubts=doubts,
    )


def _is_png(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in PNG


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """The decoders have no one kind of error for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"initial.file: can't read the picture {path}: {error or 'it is damaged'}") from error


def _in_order(folder: Path) -> tuple[list[Path], list[str]]:
    """Some files, sorted by the numbers in their names, and a doubt if those are not evenly spaced."""
    files = [each for each in folder.iterdir() if re.fullmatch(r"[^.].*\.(png|tiff?)", each.name, re.IGNORECASE)]
    if not files:
        raise InputError(f"initial.file: {folder} is a folder that holds neither a run nor PNG or TIFF pictures")
    files.sort(key=lambda file: in_natural_order(file.name.lower()))
    if (heights := _numbers_in([file.stem.lower() for file in files])) is None:
        return files, []
    files = [files[i] for i in np.argsort(heights)]
    gaps = np.diff(np.sort(heights))
    if gaps.max() < 1.4 * gaps.min():  # the numbers may be rounded
        return files, []
    below, above = (file.name for file in files[gaps.argmax() :][:2])
    return files, [f"the slices in {folder} are not evenly spaced, as there is a gap between {below} and {above}"]


def _numbers_in(names: list[str]) -> list[float] | None:
    """If one number is all that tells the names apart. A hyphen that they all have is a sign only after _ or =."""
    before = re.sub(r"((?<=[_=])-)?(\d+\.?\d*)?$", "", _common_start(names), count=1)
    after = re.sub(r"^\d*(\.\d+)?", "", _common_start([name[::-1] for name in names])[::-1])
    with suppress(ValueError):
        heights = [float(name.removeprefix(before).removesuffix(after).replace("_", " ")) for name in names]
        if len(set(heights)) == len(names) > 1 and np.isfinite(heights).all():
            return heights
    return None


def _common_start(names: list[str]) -> str:
    return "".join(letters[0] for letters in takewhile(lambda each: len(set(each)) == 1, zip(*names, strict=False)))
