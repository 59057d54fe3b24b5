"""The arrows that show a velocity on a picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

ARROWS = 24  # along the longer side


class Arrows(NamedTuple):
    """The middle of each arrow, and the way from its tail to its tip, by [x or y, column, row]."""

    places: NDArray
    shifts: NDArray
    speed: float  # of the longest


def arrows(velocity: Sequence[NDArray], sides: Sequence[float]) -> Arrows:
    """Evenly spaced arrows, from the two components of a velocity on a picture with these sides."""
    gap = max(sides) / ARROWS
    shares = [(np.arange(count := max(round(side / gap), 1)) + 0.5) / count for side in sides]
    points = np.ix_(*((share * n).astype(int) for share, n in zip(shares, velocity[0].shape, strict=True)))
    sampled = np.nan_to_num(np.array([each[points] for each in velocity], float), posinf=0, neginf=0)
    places = np.meshgrid(shares[0] * sides[0], shares[1] * sides[1], indexing="ij")
    speed = np.hypot(*sampled).max()
    return Arrows(np.array(places), sampled * (1.2 * gap / (speed or 1.0)), float(speed))
