"""From the values of one field, or of several, to colours."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray

MAP = "RdBu_r"
NO_FIELD = np.array([0.96, 0.96, 0.96])


def colour_of(place: int) -> NDArray:
    """The colour of one field among several. For the first ten it is that of their curves in the plots."""
    palette = colormaps[("tab20", "tab20b", "tab20c")[place // 20 % 3]]
    return np.array(palette(2 * (place % 10) + place // 10 % 2)[:3])


def shares(values: NDArray, low: float, high: float) -> NDArray:
    """Where each value lies between the two limits, from 0 to 1. A field that is uniform but for rounding is 1/2."""
    if high - low <= 1e-12 * max(abs(low), abs(high)):
        return np.full(values.shape, 0.5)
    return np.clip((values - low) / (high - low), 0, 1)


def coloured(fields: Mapping[str, NDArray], ranges: Mapping[str, tuple[float, float]]) -> NDArray:
    """Bytes of red, green and blue along a new last axis.

    Several fields mix their own colours, each as far as it is from its least value. Where all are low it is near white,
    so the component that a mixture leaves implicit shows too.
    """
    weights = [shares(fields[name], *limits) for name, limits in ranges.items()]
    if len(weights) == 1:
        return colormaps[MAP](weights[0], bytes=True)[..., :3]
    weights.append(np.maximum(1 - sum(weights), 0))
    palette = np.array([*map(colour_of, range(len(ranges))), NO_FIELD])
    return (255 * np.stack(weights, axis=-1) @ palette / np.sum(weights, axis=0)[..., None]).round().astype(np.uint8)
