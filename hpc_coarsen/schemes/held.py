"""Bounds that stay put. With noise, a step that followed the field's extremes would bias its statistics."""

from __future__ import annotations

import math

from hpc_coarsen.models.equation import Stiffness

RUNGS_PER_OCTAVE = 4
FALL = 4.0  # by which a bound must be too large before it is lowered


def held(old: Stiffness | None, measured: Stiffness, is_scaled: bool) -> Stiffness:
    """Each bound is rounded up to a ladder. That starts from 1 in an equation that `is_scaled` to natural units, and
    otherwise from the bound's first value, so that the result does not depend on the units.
    """
    names = ("most", "reaction", "mobility")
    bounds = {name: _held(getattr(old, name, 0.0), getattr(measured, name), is_scaled) for name in names}
    return measured._replace(**bounds)  # type: ignore[arg-type]


def _held(old: float, measured: float, is_scaled: bool) -> float:
    if measured <= 0:
        return 0.0
    if old / FALL < measured <= old:
        return old
    # Just above a round number, so that its rounding can't decide the rung.
    rung = 1.001 if is_scaled else old or 1.001 * measured
    return rung * 2.0 ** (math.ceil(RUNGS_PER_OCTAVE * math.log2(measured / rung)) / RUNGS_PER_OCTAVE)
