"""A movie's pictures: each frame with the time, a scale bar and a key to its colours."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from hpc_coarsen.analysis.figures.arrows import arrows
from hpc_coarsen.analysis.figures.colours import MAP, colour_of, coloured, shares
from hpc_coarsen.analysis.figures.frame_sequence import FrameSequence
from hpc_coarsen.analysis.figures.surface import draw_surface
from hpc_coarsen.analysis.wording import number, own_unit, symbol, when
from hpc_coarsen.models.domain.arrays import WEIGHT
from hpc_coarsen.storage.formats.frames import Frame
from hpc_coarsen.storage.formats.views import VOLUME, views

SIDE = 512  # pixels across the pictures, at least
FONT = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
MOST_RANGES = 8  # in the key
INK = (30, 30, 30)
OUTSIDE = (150, 150, 150)  # of a domain


class Stills:
    """The pictures of a movie. All have one size, which is even, as video needs. `side` is the width of a square
    picture.

    In 3D there are four panels: the interface, and the three middle planes.
    """

    def __init__(self, sequence: FrameSequence, side: int = SIDE) -> None:
        self._sequence = sequence
        self._run = sequence.run
        self._lengths = np.array(sequence.run.grid.lengths)
        self._unit = unit = round(side / 32)  # the margin, and about the height of a letter
        self._font = ImageFont.truetype(FONT, round(0.9 * unit))
        dimension = len(self._lengths)
        self._panel = round(0.7 * side) if dimension == 3 else side
        self._scale = self._panel / self._lengths.max()  # pixels to a unit of length
        self._width = 2 * self._panel + unit if dimension == 3 else side
        self._height = side // 2 if dimension == 1 else self._extent("y")
        if dimension == 3:
            self._height = 2 * self._panel + 4 * unit
        self._key = self._draw_key()
        self.size = (
            2 * math.ceil(self._width / 2) + 2 * unit,
            2 * math.ceil((self._height + self._key.height) / 2) + 4 * unit,
        )

    def __iter__(self) -> Iterator[Image.Image]:
        return map(self.draw, self._sequence)

    def draw(self, frame: Frame) -> Image.Image:
        """The picture of one frame."""
        image = Image.new("RGB", self.size, "white")
        unit = self._unit
        pen = ImageDraw.Draw(image)
        top = round(2.5 * unit)
        pen.text((unit, 1.8 * unit), when(self._run, frame.attributes[self._run.clock]), INK, self._font, "ls")
        self._draw_scale_bar(pen)
        if len(self._lengths) == 1:
            image.paste(self._lines(frame.pictures["x"]), (unit, top))
        elif len(self._lengths) == 2:
            image.paste(self._plane("xy", frame), (unit, top))
        else:
            panels = [self._interface(frame)]
            panels += [(self._plane(view, frame), f"{view[0]} →  {view[1]} ↑") for view in ("xy", "xz", "yz")]
            for place, (panel, label) in enumerate(panels):
                x = unit + place % 2 * (self._panel + unit)
                y = top + place // 2 * (self._panel + 2 * unit)
                image.paste(panel, (x, y + self._panel - panel.height))
                pen.text((x, y + self._panel + 1.2 * unit), label, INK, self._font, "ls")
        image.paste(self._key, (unit, top + self._height + unit))
        return image

    def _extent(self, letter: str) -> int:
        return max(round(self._scale * self._lengths["xyz".index(letter)]), self._unit)

    def _plane(self, view: str, frame: Frame) -> Image.Image:
        size = (self._extent(view[0]), self._extent(view[1]))
        upright = {
            name: np.asarray(values.T[::-1], np.float32)
            for name, values in frame.pictures[view].items()
            if name not in self._sequence.velocity
        }
        smooth = {
            name: np.asarray(Image.fromarray(values).resize(size, Image.Resampling.BICUBIC))
            for name, values in upright.items()
        }
        colours = coloured(smooth, self._sequence.ranges)
        if self._run.grid.has_domain:
            colours[smooth[WEIGHT.name] < 0.5] = OUTSIDE
        image = Image.fromarray(colours)
        if self._sequence.velocity:
            _draw_arrows(image, [frame.pictures[view][f"u{letter}"] for letter in view])
        return image

    def _lines(self, fields: dict[str, NDArray]) -> Image.Image:
        """Each field fills the height, between the values in the key."""
        width, height = 2 * self._width, 2 * self._height  # and then halved, to smooth the lines
        image = Image.new("RGB", (width, height), (245, 245, 245))
        for place, (name, limits) in enumerate(self._sequence.ranges.items()):
            y = height * (0.97 - 0.94 * shares(fields[name], *limits))
            points = list(zip(((np.arange(len(y)) + 0.5) * width / len(y)).tolist(), y.tolist(), strict=True))
            ImageDraw.Draw(image).line(points, _ink(colour_of(place)), self._unit // 4, "curve")
        if self._run.grid.has_domain:
            is_outside = Image.fromarray(fields[WEIGHT.name][None] < 0.5).resize((width, height))
            image.paste(OUTSIDE, mask=is_outside)
        return image.reduce(2)

    def _interface(self, frame: Frame) -> tuple[Image.Image, str]:
        """Midway through the range of its field. The solid is the high side, unless that clearly fills the box."""
        name = self._sequence.solid
        grid = self._run.grid
        level = sum(self._sequence.solid_range) / 2
        is_high = np.mean(self._sequence.last.pictures[VOLUME][name] > level) < 0.6
        shown = [part.stop for part in views(grid.shape, int(frame.attributes["size"]))[VOLUME]]
        lengths = np.multiply(shown, grid.spacing)
        heights = frame.pictures[VOLUME][name] - level
        cut = 255 * np.array(matplotlib.colormaps[MAP](0.88 if is_high else 0.12)[:3])
        if len(self._sequence.names) > 1:
            cut = 255 * colour_of(0) if is_high else np.full(3, 200)
        heights = heights if is_high else -heights
        if grid.has_domain:
            low, high = self._sequence.solid_range
            heights = np.minimum(heights, (high - low) * (frame.pictures[VOLUME][WEIGHT.name] - 0.5))
        picture = draw_surface(heights, lengths, self._panel, cut)
        corner = f", in a corner {number(lengths.max(), 3)} wide" if tuple(shown) != grid.shape else ""
        label = f"{symbol(name)} {'>' if is_high else '<'} {_rounded(level, self._sequence.solid_range)}{corner}"
        return Image.fromarray(picture), label

    def _draw_scale_bar(self, pen: ImageDraw.ImageDraw) -> None:
        most = self._lengths.max() / 4
        unit = self._unit
        decade = 10.0 ** math.floor(math.log10(most))
        length = decade * next((leading for leading in (5, 2) if leading * decade <= most), 1)
        right = self.size[0] - unit
        left = right - round(length * self._scale)
        pen.rectangle((left, round(1.3 * unit), right - 1, round(1.6 * unit)), "black")
        label = f"{number(length)} {own_unit(self._run, 'length') or ''}".rstrip()
        pen.text((left - unit / 2, 1.8 * unit), label, INK, self._font, "rs")

    def _draw_key(self) -> Image.Image:
        unit = self._unit
        ranges = self._sequence.ranges
        ends = {name: [_rounded(each, limits) for each in limits] for name, limits in ranges.items()}
        if len(ranges) == 1 and len(self._lengths) > 1:
            ((name, (low, high)),) = ends.items()
            key = Image.new("RGB", (self._width, round(1.4 * unit)), "white")
            text = f"{symbol(name)}   {low} "
            ramp = coloured({name: np.tile(np.linspace(0, 1, 10 * unit), (unit, 1))}, {name: (0, 1)})
            key.paste(Image.fromarray(ramp), (x := round(self._font.getlength(text)), 0))
            for place, words in ((0, text), (x + 10 * unit, f" {high}")):
                ImageDraw.Draw(key).text((place, 0.8 * unit), words, INK, self._font, "ls")
            return key
        has_room = len(ends) <= MOST_RANGES
        texts = [symbol(name) + (f"  {low} to {high}" if has_room else "") for name, (low, high) in ends.items()]
        column = round(max(map(self._font.getlength, texts))) + 3 * unit
        columns = max(self._width // column, 1)
        line = round(1.4 * unit)
        key = Image.new("RGB", (self._width, line * math.ceil(len(texts) / columns)), "white")
        pen = ImageDraw.Draw(key)
        for place, text in enumerate(texts):
            x = place % columns * column
            y = place // columns * line
            pen.rectangle((x, y, x + unit, y + unit), _ink(colour_of(place)))
            pen.text((x + 1.4 * unit, y + 0.8 * unit), text, INK, self._font, "ls")
        return key


def _draw_arrows(image: Image.Image, velocity: list[NDArray]) -> None:
    """The longest in each picture has the same length, as speeds fall by decades while a mixture coarsens."""
    found = arrows(velocity, image.size)
    pen = ImageDraw.Draw(image)
    (x, y) = found.places
    (u, v) = found.shifts
    for middle, shift in zip((x + 1j * (image.height - y)).ravel(), (u - 1j * v).ravel(), strict=True):
        tip = middle + shift / 2
        corners = (tip - shift, tip, tip - shift * (0.3 + 0.15j), tip, tip - shift * (0.3 - 0.15j))
        if abs(shift) > 2:
            pen.line([(each.real, each.imag) for each in corners], INK)


def _rounded(value: float, limits: tuple[float, float]) -> str:
    """To about a hundredth of a field's range."""
    width = max(limits[1] - limits[0], 1e-6 * abs(value)) or 1
    return number(round(float(value), 2 - math.floor(math.log10(width))) + 0.0, 9).replace("-", "−")


def _ink(colour: NDArray) -> tuple[int, ...]:
    return tuple(round(255 * each) for each in colour)
