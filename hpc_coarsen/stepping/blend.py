"""A state at any time inside the last step, as a weighted mean of the stored states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hpc_coarsen.backends.interface import StateModes
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.blends import WEIGHTS


class Blend(NamedTuple):
    """The state `base` + Σ weight × (other − `base`), for up to two `others`, at a time. No array holds it."""

    base: StateModes
    time: float = 0.0
    others: Sequence[tuple[float, StateModes]] = ()

    def of_array(self, index: int) -> Blend:
        """The blend of one of the states' arrays alone."""
        return Blend([self.base[index]], self.time, [(weight, [other[index]]) for weight, other in self.others])

    def given_to(self, scalars: Scalars) -> dict[str, StateModes]:
        """Set a program's `WEIGHTS`, and return the states by the names under which it reads them."""
        states = {"new": self.base, "now": self.base, "before": self.base}
        for variable in WEIGHTS:
            scalars[variable] = 0.0
        for name, variable, (weight, other) in zip(("before", "new"), WEIGHTS, self.others, strict=False):
            states[name] = other
            scalars[variable] = weight
        return states
