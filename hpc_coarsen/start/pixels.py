"""One picture's pixels as a library decodes them, and the greys that they stand for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.start.stored import Greys

LUMA = np.array([299, 587, 114])  # thousandths of red, green and blue, by ITU-R BT.601


@dataclass(frozen=True)
class Picture:
    """One picture of a file, which is decoded when its pixels are wanted."""

    path: Path
    height: int
    width: int
    decode: Callable[[], NDArray]  # gives [row, column, channel]
    greys: Greys
    levels: NDArray | None = None  # the grey of each stored number, if that is not the number itself
    is_inverted: bool = False  # the stored numbers run from white to black
    orientation: int = 1  # TIFF's and Exif's tag

    def __str__(self) -> str:
        kind = "floating-point numbers" if self.greys.are_values else f"{self.greys.black:g} to {self.greys.white:g}"
        return f"{self.width}x{self.height} pixels of {kind}"

    def brightness(self, pixels: NDArray) -> NDArray:
        """The grey of each of some of its pixels. A pixel that is not opaque is refused."""
        has_alpha = pixels.shape[-1] in (2, 4)
        if has_alpha and (pixels[..., -1] != self.greys.white).any():
            raise transparent(self.path)
        found = pixels[..., 0] if pixels.shape[-1] < 3 else pixels[..., :3] @ LUMA / 1000
        if self.levels is not None:
            found = self.levels[found.astype(int)]
        return self.greys.black + self.greys.white - found if self.is_inverted else found


def numbers(pixels: NDArray) -> NDArray:
    """The number that each pixel stores. Each colour has a number of its own."""
    return pixels[..., 0] if pixels.shape[-1] < 3 else pixels[..., :3] @ np.array([2**32, 2**16, 1])


def grey_scale(kind: str, bits: int) -> Greys:
    """The black and white of pixels with so many bits, whose kind of number is NumPy's "u", "i" or "f"."""
    if kind == "f":
        return Greys(0, 1, True)
    least = -(2 ** (bits - 1)) if kind == "i" else 0
    return Greys(least, least + 2**bits - 1, False)


def palette_scale(palette: NDArray) -> tuple[Greys, NDArray | None]:
    """The `greys` and the `levels` of a picture with a palette of [entry, colour], from 0 to 255.

    A table such as jet or viridis runs smoothly through its colours, and only displays the stored numbers. The palette
    of a coloured picture jumps about, and its colours are what counts.
    """
    luma = palette @ LUMA / 1000
    coloured = np.flatnonzero(palette.any(axis=1))
    if len(coloured) and coloured[-1] < len(palette) - 2:  # a TIFF fills up its table with black
        palette = palette[: coloured[-1] + 1]
    is_grey = (palette == palette[:, :1]).all()
    steps = np.abs(np.diff(palette.astype(float), axis=0)).max(axis=1)
    if is_grey or len(np.unique(palette, axis=0)) < 64 or np.quantile(steps, 0.95) > 16:
        return Greys(0, 255, False, is_of_colours=not is_grey), luma
    used = luma[: len(palette)]
    if len(palette) < 256 and (np.diff(used) <= 0).all():  # a tinted picture, whose colours were sorted lightest first
        return Greys(used[-1], used[0], False), luma
    return Greys(0, len(palette) - 1, False), None


def transparent(path: Path) -> InputError:
    """The error for a picture that has transparent pixels."""
    return InputError(f"initial.file: {path} has transparent pixels, which have no grey; save it without alpha")
