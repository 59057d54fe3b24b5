"""The graph of a state that lies between the stored ones."""

from __future__ import annotations

from hpc_coarsen.formulas.expression import Expression
from hpc_coarsen.program.graph import Parameter
from hpc_coarsen.schemes.scheme import stored_states

WEIGHTS = (Parameter("weight", 0), Parameter("weight", 1))


def blended(array: int) -> Expression:
    """One array's modes now + w₀ (before − now) + w₁ (new − now), with `WEIGHTS`. This keeps a mean exactly."""
    new, now, before = stored_states(array)
    return now + (Expression(WEIGHTS[0]) * (before - now) + Expression(WEIGHTS[1]) * (new - now))
