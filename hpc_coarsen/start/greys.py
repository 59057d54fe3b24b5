"""From the greys of a picture to the values of a field."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.case.tables.initial_table import InitialTable
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Span
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.start.stored import Greys

FAINT = 0.25  # of the grey scale


class GreyMap:
    """The map of the greys from `scale[0]` to `scale[1]` onto the values of black and white.

    Unless the user has chosen that scale, the picture's own greys must bear it out, so each part of the picture is
    `noted` first.
    """

    def __init__(self, path: Path, scale: Span, values: Span, is_chosen: bool, is_of_colours: bool) -> None:
        self._path = path
        self._scale = scale
        self._values = values
        self._is_chosen = is_chosen
        self._is_of_colours = is_of_colours
        self._seen: set[float] = set()  # each part's darkest and lightest grey, and one between them

    def noted(self, greys: NDArray) -> NDArray:
        """Note the greys of a part of the picture, and return them, clipped to the scale."""
        if greys.size:
            darkest = greys.min()
            lightest = greys.max()
            self._seen |= {darkest, lightest, greys.max(initial=darkest, where=greys < lightest)}
        return np.clip(greys, *self._scale)

    def field(self, greys: NDArray, comm: MPI.Intracomm, doubts: Doubts) -> NDArray:
        """The values for some greys, once every part of the picture has been noted. Collective."""
        seen = set().union(*comm.allgather(self._seen))
        (low, high) = self._scale
        (black, white) = self._values
        darkest = min(seen)
        lightest = max(seen)
        is_faint = 0 < lightest - darkest < FAINT * (high - low)
        is_clipped = darkest < low or lightest > high
        is_doubtful = (is_faint or is_clipped) and not self._is_chosen
        if is_doubtful and len(seen) == 2 and not is_clipped:  # a mask
            low = darkest
            high = lightest
        elif is_doubtful:
            tell = doubts.warn if self._is_of_colours else doubts.refuse
            tell(
                f"{self._path} has the greys {darkest:g} to {lightest:g}, on a scale from {low:g} to {high:g}; say "
                f"which are black and white, as with initial.levels = [{darkest:g}, {lightest:g}]"
            )
        return black + (white - black) / (high - low) * (greys - low)


def grey_map(path: Path, greys: Greys | None, initial: InitialTable, phases: Span | None) -> GreyMap | None:
    """The map for a file whose numbers are greys, and otherwise None."""
    if greys is None and initial.grey_keys:
        raise InputError(f"initial.{initial.grey_keys[0]} is for a PNG or TIFF picture, and {path} is none")
    if greys is None or (greys.are_values and not initial.grey_keys):
        return None
    black, white = (
        own if own is not None else phase
        for own, phase in zip((initial.black, initial.white), phases or (None, None), strict=True)
    )
    if black is None or white is None:
        raise InputError(
            f"initial.file: {path} is a picture, and this model has no two phases for black and white to stand for; "
            "give their values as initial.black and initial.white"
        )
    low, high = initial.levels or greys[:2]
    return GreyMap(path, (float(low), float(high)), (black, white), bool(initial.levels), greys.is_of_colours)
