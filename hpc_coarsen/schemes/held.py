"""Bounds that stay put. With noise, a step that followed the field's extremes would bias its statistics."""

from __future__ import annotations

import math

from hpc_coarsen.models.equation import Stiffness

RUNGS_PER_OCTAVE = 4
FALL = 4.0  # by which a bound must be too large before it is lowered


def held(old: Stiffness | None, measured: Stiffness) -> Stiffness:
    names = ("most", "reaction", "mobility")
    bounds = {name: _held(getattr(old, name, 0.0), getattr(measured, name)) for name in names}
    return measured._replace(**bounds)  # type: ignore[arg-type]


def _held(old: float, measured: float) -> float:
    if measured <= 0:
        return 0.0
    if old / FALL < measured <= old:
        return old
    # Just above a power of two, so that the rounding of a round number can't decide the rung.
    return 1.001 * 2.0 ** (math.ceil(RUNGS_PER_OCTAVE * math.log2(measured / 1.001)) / RUNGS_PER_OCTAVE)
