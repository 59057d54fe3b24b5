"""Bounds that stay put. With noise, a step that followed the field's extremes would bias its statistics."""

from __future__ import annotations

import math
from itertools import zip_longest

from hpc_coarsen.models.stiffness_estimate import Stiffness

SIZES_PER_OCTAVE = 4
FALL = 4.0  # by which a bound must be too large before it is lowered
ABOVE_ROUND = 1.001  # so that the rounding of a bound that is a round number can't decide its size
NONE_YET = Stiffness(0.0, 0.0, is_convex=False, mobility=0.0)


def held_bounds(old: Stiffness | None, measured: Stiffness, is_scaled: bool) -> Stiffness:
    """Round each measured bound up to c₀ times a power of 2^(1/4), unless its `old` value still serves.

    c₀ is 1 if the equation `is_scaled` to natural units. Otherwise it is the bound's first value, so that the result
    does not depend on the units.
    """
    old = old or NONE_YET

    def each_held(olds: tuple[float, ...], news: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(_held(before, now, is_scaled) for before, now in zip_longest(olds, news, fillvalue=0.0))

    return measured._replace(
        highest_curvature=_held(old.highest_curvature, measured.highest_curvature, is_scaled),
        reaction=_held(old.reaction, measured.reaction, is_scaled),
        mobility=_held(old.mobility, measured.mobility, is_scaled),
        derivative_bounds=each_held(old.derivative_bounds, measured.derivative_bounds),
        flow_bounds=each_held(old.flow_bounds, measured.flow_bounds),
    )


def _held(old: float, measured: float, is_scaled: bool) -> float:
    if measured <= 0:
        return 0.0
    if old / FALL < measured <= old:
        return old
    base = ABOVE_ROUND if is_scaled else (old or ABOVE_ROUND * measured)
    return base * 2.0 ** (math.ceil(SIZES_PER_OCTAVE * math.log2(measured / base)) / SIZES_PER_OCTAVE)
