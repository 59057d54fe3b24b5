"""Reading the pictures of a TIFF, a strip or a row of tiles at a time, with tifffile."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.start.pixels import BAND_PIXELS, LUMA, Picture, brightness, grey_scale, is_display_table

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, YCBCR = 0, 1, 2, 3, 6  # TIFF's photometric interpretations
JPEG = 7  # its compression, whose decoder turns YCbCr to RGB
ALPHA = (1, 2)  # among its extra samples


def open_tiff(path: Path) -> list[Picture]:
    """Open the slices of a stack, or one picture. Previews, and coloured copies of grey pages, are left out."""
    import tifffile  # slow to load

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what matters is raised
    with _as_value_error(), tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        if not pages:
            raise ValueError("it holds no picture")
        for series in file.series:
            if any(axis in "TC" and size > 1 for axis, size in zip(series.axes, series.shape, strict=True)):
                raise InputError(
                    f"initial.file: the pages of {path} are several channels or times; save one stack of slices"
                )
        pages = [page for page in pages if not page.is_reduced] or pages
        best = max(map(_rank, pages))
        pages, series = [page for page in pages if _rank(page) == best], file.series[0]
        slices = [(page, 0) for page in pages]
        if len(pages) == 1 and pages[0].is_final and series.keyframe.offset == pages[0].offset:
            # ImageJ lists only the first slice of a stack over 4 GB, and the rest follow it.
            count = max(series.size // pages[0].size, (file.imagej_metadata or {}).get("images", 1))
            slices = [(pages[0], index * pages[0].nbytes) for index in range(count)]
        return [_picture(path, page, offset, file.is_imagej) for page, offset in slices]


@contextmanager
def _as_value_error() -> Iterator[None]:
    """Older versions of tifffile raise an error that is none."""
    import tifffile

    try:
        yield
    except tifffile.TiffFileError as error:
        raise ValueError(str(error)) from error


def _rank(page: Any) -> tuple[int, bool]:
    return page.imagelength * page.imagewidth, page.samplesperpixel < 3 and page.photometric != PALETTE


def _picture(path: Path, page: Any, offset: int, is_imagej: bool) -> Picture:
    kind, has_alpha = page.photometric, any(each in ALPHA for each in page.extrasamples)
    is_rgb = kind == RGB or (kind == YCBCR and page.compression == JPEG)
    is_known = is_rgb or kind in (WHITE_IS_ZERO, BLACK_IS_ZERO, PALETTE)
    if (
        not is_known
        or page.dtype is None
        or page.dtype.kind == "c"
        or page.imagedepth > 1
        or page.samplesperpixel > (4 if is_rgb else 1 + has_alpha)
    ):
        raise InputError(f"initial.file: {path} is neither grey nor RGB; save the channel that you want as grey")
    greys, levels, warnings = grey_scale(page.dtype.kind, np.max(page.bitspersample).item()), None, []
    if kind == PALETTE and not is_imagej:
        palette = page.colormap.T // (256 if page.colormap.max() > 255 else 1)
        if not is_display_table(palette):
            greys, levels = grey_scale("u", 8), palette @ LUMA / 1000
    opaque, is_inverted = greys.white, kind == WHITE_IS_ZERO and not greys.are_values
    if page.bitspersample < 8 and levels is None:  # `levels` in a case go from 0 to 255 for all of these
        greys, levels = grey_scale("u", 8), np.linspace(0, 255, 2**page.bitspersample)
    if is_inverted and page.bitspersample == 1:
        warnings.append(
            f"{path} stores black as 1, so points saved as True become the lower phase; "
            "initial.black and initial.white can swap them"
        )

    def greys_of(pixels: NDArray) -> NDArray:
        found = brightness(pixels, has_alpha, opaque, path)
        found = found if levels is None else levels[found.astype(int)]
        return greys.black + greys.white - found if is_inverted else found

    decoded = (
        partial(_stored_rows, path, page, offset) if page.is_final else partial(_segments, path, page, page.decode)
    )

    def bands(first: int) -> Iterator[tuple[int, NDArray]]:
        return ((row, greys_of(pixels)) for row, pixels in decoded(first))

    orientation = int(page.tags.valueof("Orientation", 1))
    return Picture(path, page.imagelength, page.imagewidth, greys, bands, orientation, tuple(warnings))


def _stored_rows(path: Path, page: Any, offset: int, first: int) -> Iterator[tuple[int, NDArray]]:
    """The rows of a page that is stored as it is in memory."""
    planes, _, height, width, channels = page.shaped
    kind, count = page.dtype.newbyteorder(page.parent.byteorder), max(BAND_PIXELS // width, 1)
    with path.open("rb") as file:
        for row in range(first, height, count):
            pixels = np.empty((planes, min(count, height - row), width, channels), kind)
            for plane, values in enumerate(pixels):
                file.seek(page.dataoffsets[0] + offset + (plane * height + row) * values[0].nbytes)
                if file.readinto(values.view(np.uint8)) < values.nbytes:
                    raise EOFError("it ends before its picture does")
            yield row, np.concatenate(pixels, axis=-1)


def _segments(path: Path, page: Any, decode: Any, first: int) -> Iterator[tuple[int, NDArray]]:
    """The rows of a page in strips or tiles, each of which is decoded whole."""
    planes, _, height, width, channels = page.shaped
    rows, columns = (page.tilelength, page.tilewidth) if page.is_tiled else (min(page.rowsperstrip, height), width)
    down, across = -(-height // rows), -(-width // columns)
    with _as_value_error(), path.open("rb") as file:
        for band in range(first // rows, down):
            pixels = np.zeros((planes, min(rows, height - band * rows), width, channels), page.dtype)
            for plane, tile in np.ndindex(planes, across):
                index = (plane * down + band) * across + tile
                file.seek(page.dataoffsets[index])
                if content := file.read(page.databytecounts[index]):
                    part = pixels[plane, :, tile * columns : (tile + 1) * columns]
                    part[...] = decode(content, index, jpegtables=page.jpegtables)[0][0, : len(part), : part.shape[1]]
                elif page.databytecounts[index]:
                    raise EOFError("it ends before its picture does")
            yield band * rows, np.concatenate(pixels, axis=-1)
