"""Finding the pictures in a PNG or a TIFF. Pillow, imagecodecs and tifffile decode them."""

from __future__ import annotations

import logging
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import ExifTags
from PIL.PngImagePlugin import PngImageFile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from hpc_coarsen.errors import InputError
from hpc_coarsen.start.pixels import Picture, grey_scale, palette_scale, transparent

BIT_DEPTH = 24  # the place in a PNG of the byte that gives it. Pillow does not tell that of colours


def open_png(path: Path) -> Picture:
    """Read a PNG's header, and return its picture."""
    with PngImageFile(path) as image:
        width, height = image.size
        if image.mode == "P":
            assert image.palette is not None
            palette = np.frombuffer(bytes(image.palette.palette), np.uint8).reshape(-1, 3)
            return Picture(path, height, width, partial(_palette_indices, path), *palette_scale(palette))
    with path.open("rb") as file:
        bits = file.read(BIT_DEPTH + 1)[BIT_DEPTH]

    def decode() -> NDArray:
        return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))  # Pillow would cut colours to 8 bits

    return Picture(path, height, width, decode, grey_scale("u", max(bits, 8)))


def png_orientation(path: Path) -> int:
    """A PNG's orientation tag. It may follow the pixels, so finding it decodes them."""
    with PngImageFile(path) as image:
        return image.getexif().get(ExifTags.Base.Orientation, 1)


def _palette_indices(path: Path) -> NDArray:
    with PngImageFile(path) as image:
        if image.has_transparency_data and image.convert("RGBA").getchannel("A").getextrema() != (255, 255):
            raise transparent(path)
        return np.atleast_3d(np.asarray(image))


def open_tiff(path: Path) -> list[Picture]:
    """Open the slices of a stack, or one picture. Previews, and coloured copies of grey pages, are left out.

    The slices of an OME-TIFF may be in other files.
    """
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what matters is raised
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise ValueError("it holds no picture")
        for series in file.series:
            if any(axis in "TC" and size > 1 for axis, size in zip(series.axes, series.shape, strict=True)):
                raise InputError(
                    f"initial.file: the pages of {path} are several channels or times; save one stack of slices"
                )
        stack = file.series[0]
        if stack.is_truncated:  # ImageJ lists only the first slice of a stack over 4 GB, and the rest follow it
            slices = tifffile.memmap(path, mode="r").reshape(-1, *stack.keyframe.shaped)
            return [_picture(stack.keyframe, partial(slices.__getitem__, z)) for z in range(len(slices))]

        pages: list[Any] = list(stack.pages) if stack.kind == "ome" else [page.aspage() for page in file.pages]
        if any(page is None for page in pages):
            raise InputError(f"initial.file: some of the files that hold the slices of {path} are missing")
        pages = [page for page in pages if not page.keyframe.is_reduced] or pages
        best = max(map(_rank, pages))
        return [_picture(page, partial(_decoded, page)) for page in pages if _rank(page) == best]


def _rank(page: Any) -> tuple[int, bool]:
    tags = page.keyframe
    return tags.imagelength * tags.imagewidth, tags.samplesperpixel < 3 and tags.photometric != PHOTOMETRIC.PALETTE


def _decoded(page: Any) -> NDArray:
    """The file is opened again for each page, as a stack may have more files than can be open at once."""
    page.parent.filehandle.open()
    try:
        if max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size:
            raise EOFError("it ends before its picture does")
        return page.asarray(squeeze=False, maxworkers=1)
    finally:
        page.parent.filehandle.close()


def _picture(page: Any, planes: Any) -> Picture:
    """`planes` gives the page's pixels as tifffile shapes them: [channel, depth, row, column, channel]."""
    tags = page.keyframe
    path = Path(page.parent.filehandle.path)
    kind = tags.photometric
    has_alpha = any(each in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA) for each in tags.extrasamples)
    is_rgb = kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and tags.compression == COMPRESSION.JPEG)
    is_known = is_rgb or kind in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE)
    channels = (3 if is_rgb else 1) + has_alpha
    is_real = tags.dtype is not None and tags.dtype.kind != "c"
    if not (is_known and is_real) or tags.imagedepth > 1 or tags.samplesperpixel > (4 if is_rgb else channels):
        raise InputError(f"initial.file: {path} is neither grey nor RGB; save the channel that you want as grey")

    bits = np.max(tags.bitspersample).item()
    greys = grey_scale(tags.dtype.kind, bits)
    levels = None
    if kind == PHOTOMETRIC.PALETTE and not page.parent.is_imagej:
        greys, levels = palette_scale(tags.colormap.T // (256 if tags.colormap.max() > 255 else 1))
    elif bits < 8:  # `levels` in a case go from 0 to 255 for all of these
        greys = grey_scale("u", 8)
        levels = np.linspace(0, 255, 2**bits)
    # tifffile marks an array of True and False as white-is-zero, and gives it back as it was.
    is_inverted = kind == PHOTOMETRIC.MINISWHITE and bits > 1 and not greys.are_values

    def decode() -> NDArray:
        return planes()[:, 0].transpose(1, 2, 0, 3).reshape(tags.imagelength, tags.imagewidth, -1)[..., :channels]

    orientation = int(tags.tags.valueof("Orientation", 1))
    return Picture(path, tags.imagelength, tags.imagewidth, decode, greys, levels, is_inverted, orientation)
