"""Regions: boxes of indices into an array, of which each rank holds one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

Region = tuple[slice, ...]


def region_shape(region: Region) -> tuple[int, ...]:
    """The number of a region's points along each axis."""
    return tuple(part.stop - part.start for part in region)


class Stretch(NamedTuple):
    """A part of a region that is contiguous in the whole array."""

    offset: int  # of its first element in the whole array
    whole: Region
    local: Region


def contiguous_stretches(shape: tuple[int, ...], region: Region, most: int) -> Iterator[Stretch]:
    """Cut a region of a C-ordered array into contiguous stretches of at most `most` elements, in order."""
    extent = region_shape(region)
    axis = len(shape) - 1
    while axis > 0 and extent[axis] == shape[axis] and math.prod(shape[axis:]) <= most:
        axis -= 1
    stride = max(1, most // math.prod(shape[axis + 1 :]))
    for *outer, first in itertools.product(*map(range, extent[:axis]), range(0, extent[axis], stride)):
        local = (
            *(slice(i, i + 1) for i in outer),
            slice(first, min(first + stride, extent[axis])),
            *(slice(0, n) for n in extent[axis + 1 :]),
        )
        whole = shifted(local, [part.start for part in region])
        yield Stretch(sum(part.start * math.prod(shape[i + 1 :]) for i, part in enumerate(whole)), whole, local)


def shifted(region: Region, by: Sequence[int]) -> Region:
    """A region moved by some points along each axis."""
    return tuple(slice(part.start + shift, part.stop + shift) for part, shift in zip(region, by, strict=True))


def within(region: Region, outer: Region) -> Region:
    """Where a region lies in an array that holds only `outer`."""
    return shifted(region, [-part.start for part in outer])
