"""A starting field from PNG and TIFF pictures: x runs to the right, y upwards, and z through the stack.

libvips streams the rows, so a rank keeps only its own part.
"""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.spectral.grid import Region, region_shape
from hpc_coarsen.start.stored import Greys, Stored
from hpc_coarsen.storage.names import in_natural_order

PNG, TIFF = (b"\x89PNG",), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
LUMA = np.array([299, 587, 114])  # thousandths of red, green and blue, by ITU-R BT.601

_DIMENSIONS = (("channels", "SizeC"), ("slices", "SizeZ"), ("frames", "SizeT"))
_WHOLE_NUMBERS = {"uchar": "u1", "char": "i1", "ushort": "u2", "short": "i2", "uint": "u4", "int": "i4"}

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
    """A picture, a TIFF of several pages, or a folder of either."""
    files = _in_order(path) if path.is_dir() else [path]
    pages = [(file, page) for file in files for page in range(_slices(file))]
    first = _load(*pages[0])
    letters, *descending = _ORIENTATIONS.get(_tag(first, "orientation", 1), _ORIENTATIONS[1])

    def read(region: Region) -> NDArray:
        values, (chosen, rows, columns) = np.empty(region_shape(region)), region
        for plane, (file, page) in zip(values, pages[chosen], strict=True):
            picture = _load(file, page)
            if _kind(picture) != _kind(first):
                raise InputError(f"page {page + 1} of {file} is {_kind(picture)}, and the first is {_kind(first)}")
            plane[...] = _greys(picture.crop(columns.start, rows.start, *plane.shape[::-1]), file)
        return values

    whole = _WHOLE_NUMBERS.get(first.format)
    greys = Greys(np.iinfo(whole).min, np.iinfo(whole).max, False) if whole else Greys(0, 1, True)
    shape = (len(pages), first.height, first.width)
    return Stored(str(path), shape, read, axis_names="z" + letters, descending=[False, *descending], greys=greys)


def _slices(file: Path) -> int:
    """Smaller pages after the first are its previews."""
    first = _load(file)
    pages, description = _tag(first, "n-pages", 1), _tag(first, "image-description", "")
    counts = dict(re.findall(r'\b(channels|slices|frames|Size[CZT])="?(\d+)', description))  # ImageJ's, and OME's
    channels, *others = (int(counts.get(a) or counts.get(b) or 1) for a, b in _DIMENSIONS)
    if pages > 1 and (channels > first.bands or min(others) > 1):
        raise InputError(f"initial.file: the pages of {file} are several channels or times; save one stack of slices")
    return 1 if pages > 1 and _load(file, 1).width < first.width else pages


def _in_order(folder: Path) -> list[Path]:
    files = [each for each in folder.iterdir() if re.fullmatch(r"[^.].*\.(png|tiff?)", each.name, re.IGNORECASE)]
    if not files:
        raise InputError(f"initial.file: {folder} is a folder that holds neither a run nor PNG or TIFF pictures")
    return sorted(files, key=lambda file: in_natural_order(file.name.lower()))


def _load(path: Path, page: int = 0) -> Any:
    os.environ.setdefault("VIPS_CONCURRENCY", "1")  # each rank has one core
    import pyvips  # slow to load

    with path.open("rb") as file:
        is_png = file.read(4) in PNG
    options: dict[str, Any] = {"access": "sequential", "fail_on": "error"}
    if not is_png and pyvips.at_least_libvips(8, 17):
        options["unlimited"] = True  # or a large picture in a single strip is refused
    try:
        source = pyvips.Source.new_from_file(str(path))
        if is_png:
            return pyvips.Image.pngload_source(source, **options)
        return pyvips.Image.tiffload_source(source, page=page, **options)
    except pyvips.Error as error:
        raise _unreadable(path, error) from error


def _greys(picture: Any, path: Path) -> NDArray:
    import pyvips

    if picture.interpretation in ("cmyk", "lab", "labq", "labs") or picture.bands > 4 or "complex" in picture.format:
        raise InputError(f"initial.file: {path} is neither grey nor RGB; save the channel that you want as grey")
    try:
        pixels = picture.numpy().reshape(picture.height, picture.width, picture.bands)
    except pyvips.Error as error:
        raise _unreadable(path, error) from error
    if picture.bands % 2 == 0 and not pixels[..., -1].all():
        raise InputError(f"initial.file: {path} has transparent pixels, which have no grey; save it without alpha")
    return pixels[..., 0] if picture.bands < 3 else pixels[..., :3] @ LUMA / 1000


def _unreadable(path: Path, error: Any) -> InputError:
    cause = (error.detail or "").strip().partition("\n")[0] or error.message
    return InputError(f"initial.file: can't read the picture {path}: {cause}")


def _tag(picture: Any, name: str, default: Any) -> Any:
    return picture.get(name) if picture.get_typeof(name) else default


def _kind(picture: Any) -> str:
    return f"{picture.width}x{picture.height} pixels of {picture.format}"
