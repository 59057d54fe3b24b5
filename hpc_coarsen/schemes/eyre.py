"""Eyre's first-order family, as in M. Cheng, "Error analysis in unconditionally stable coarsening algorithms".

    u ← u + h ∂u/∂t,    1/h = 1/dt + M [(a1 − 1) + (1 − a2) Λ]

a1 = 1, a2 = 0 is the classic semi-implicit step, and a1 = a2 = 1 is Euler's. Terms with derivatives, and those that
couple the fields, count in Λ by their bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpc_coarsen.models.right_hand_side import LinearPart
from hpc_coarsen.schemes.scheme import FieldStep, Scheme, Update

SMALLEST_RATE = 1e-30  # stands for 1/dt when dt = ∞, so that a conserved mean does not meet 0 × ∞


class Eyre(Scheme):
    """One of the family. With no a1, a1 − 1 follows the largest f″, which is twice what a falling energy needs."""

    order = 1

    def __init__(self, a1: float | None = None, a2: float = 0.0) -> None:
        self._a1 = a1
        self._a2 = a2

    def mode_step(self, dt: Any, part: LinearPart) -> Any:
        if self._a1 is None:
            stabiliser = np.maximum(part.curvature, 0.0)
            reaction = part.reaction
        else:
            stabiliser = self._a1 - 1
            reaction = 0
        rate = np.maximum(1 / dt, SMALLEST_RATE) + reaction
        rate = rate + (1 - self._a2) * (part.implicit + part.explicit + part.cross) + part.carried
        return 1 / (rate + part.mobility * (stabiliser + (1 - self._a2) * part.linear))

    def update(self, fields: Sequence[FieldStep], implicit: Callable[[list], list[list]]) -> list[Update]:
        changes = [(each.past, each.increment + each.past.dt * each.driving) for each in fields]
        return [Update(past.now + change, change / past.dt) for past, change in changes]
