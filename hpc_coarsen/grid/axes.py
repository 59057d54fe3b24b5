"""One axis of the grid, and the transform that it chooses.

Every transform here is one complex FFT, with the points put in some order before it and the modes mixed after it:

- A periodic axis needs neither.
- Between walls it is the cosine transform, by J. Makhoul's method: the even points go first, then the odd ones
  backwards, and each pair of modes k and n − k is then rotated.
- The last axis keeps half its spectrum. With walls its rotation is a phase, which leaves the cosine modes k and n − k
  as the real and imaginary parts of one number. The other axes must then keep those parts apart, so a periodic one
  takes Hartley's transform, which is another rotation.

All the rotations keep lengths, so the sum of squares of the modes is that of the field.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Axis:
    """An axis of n points. It `keeps_parts_apart` if the last axis has walls, as a mode's two parts are then two
    modes.
    """

    n: int
    spacing: float
    has_walls: bool = False
    is_last: bool = False
    keeps_parts_apart: bool = False

    @property
    def modes(self) -> int:
        """How many modes are stored."""
        return self.n // 2 + 1 if self.is_last else self.n

    def positions(self, part: slice) -> NDArray:
        """The coordinates of some of the points."""
        return (np.arange(part.start, part.stop, part.step) + 0.5 * self.has_walls) * self.spacing

    def slots(self) -> NDArray:
        """Where each point goes in the line that is transformed."""
        index = np.arange(self.n)
        return np.where(index % 2, self.n - 1 - index // 2, index // 2) if self.has_walls else index

    def wavenumbers(self) -> NDArray:
        """The wavenumbers of the modes' real parts, and of their imaginary parts: two rows."""
        if not self.has_walls:
            return np.tile(
                2 * np.pi * (np.fft.rfftfreq if self.is_last else np.fft.fftfreq)(self.n, self.spacing), (2, 1)
            )
        return np.pi / (self.n * self.spacing) * self.mode_numbers()

    def mode_numbers(self) -> NDArray:
        """Between walls, the number of half waves in the modes' real parts and in their imaginary parts: two rows."""
        index = np.arange(self.modes)
        return np.stack([index, (self.n - index) % self.n if self.is_last else index])

    def mirror_images(self) -> NDArray:
        """The index of −k for each mode of an axis that is not the last. A real wave, such as a cosine, is its own."""
        index = np.arange(self.n)
        return -index % self.n if self.angles() is None else index

    def sheet(self) -> NDArray:
        """The modes of a thin sheet on the low wall whose mean over the axis is 1: a row for each part."""
        numbers = self.mode_numbers()
        if self.is_last:
            return np.stack([np.ones(self.modes), -1.0 * (numbers[1] > 0)])
        return np.where(numbers > 0, np.sqrt(2), 1.0)

    def angles(self) -> NDArray | None:
        """The angles by which the modes k = 0 … n/2 are rotated, or None if they are not."""
        index = np.arange(self.n // 2 + 1)
        if self.has_walls:
            return np.pi * index / (2 * self.n)
        return np.full(len(index), -np.pi / 4) if self.keeps_parts_apart else None
