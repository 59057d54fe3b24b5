"""One picture's pixels as a file stores them, and the greys that they stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.start.stored import Greys

LUMA = np.array([299, 587, 114])  # thousandths of red, green and blue, by ITU-R BT.601
BAND_PIXELS = 2**18  # that are decoded at a time


@dataclass(frozen=True)
class Picture:
    """One picture of a file, whose rows are decoded when they are asked for."""

    path: Path
    height: int
    width: int
    greys: Greys
    bands: Callable[[int], Iterator[tuple[int, NDArray]]]
    """From the first row that is wanted: some rows of greys at a time, each lot with the number of its first row."""

    orientation: int = 1  # TIFF's and Exif's tag
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        kind = "floating-point numbers" if self.greys.are_values else f"{self.greys.black:g} to {self.greys.white:g}"
        return f"{self.width}x{self.height} pixels of {kind}"


def grey_scale(kind: str, bits: int) -> Greys:
    """The black and white of pixels with so many bits, whose kind of number is NumPy's "u", "i" or "f"."""
    if kind == "f":
        return Greys(0, 1, True)
    least = -(2 ** (bits - 1)) if kind == "i" else 0
    return Greys(least, least + 2**bits - 1, False)


def brightness(pixels: NDArray, has_alpha: bool, opaque: float, path: Path) -> NDArray:
    """The grey of each pixel of an array [row, column, channel]. A pixel that is not opaque is refused."""
    if has_alpha and (pixels[..., -1] != opaque).any():
        raise transparent(path)
    return pixels[..., 0] if pixels.shape[-1] < 3 else pixels[..., :3] @ LUMA / 1000


def transparent(path: Path) -> InputError:
    """The error for a picture that has transparent pixels."""
    return InputError(f"initial.file: {path} has transparent pixels, which have no grey; save it without alpha")


def is_display_table(palette: NDArray) -> bool:
    """Whether a palette of [entry, colour] from 0 to 255 only colours the stored numbers, as jet and viridis do.

    Such a table runs smoothly through its colours. The palette of a coloured picture jumps about.
    """
    is_grey, steps = (palette == palette[:, :1]).all(), np.abs(np.diff(palette.astype(float), axis=0)).max(axis=1)
    return bool(not is_grey and len(np.unique(palette, axis=0)) >= 64 and np.quantile(steps, 0.95) <= 16)
