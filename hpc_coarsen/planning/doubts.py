"""Refusing a new case that would be solved as something other than what it says.

A stored run was begun with the meaning that it then had, and goes on with that.
"""

from __future__ import annotations

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.operators import is_uniform
from hpc_coarsen.models.equation import Equation


def refuse_doubtful(case: Case, equation: Equation) -> None:
    """Refuse a name that could mean two things, and a force that nothing could balance."""
    meanings = {"T": "the time, write t", "E": "the number 2.718, write e"}
    for name in sorted(case.vocabulary().doubts):
        raise InputError(f"{name} is not defined; give it a value in model.parameters, or for {meanings[name]}")

    flow = equation.flow
    if flow is None or flow.density or flow.friction or flow.no_slip_axis is not None or case.grid.domain is not None:
        return
    for axis, force in enumerate(flow.force):
        if force != 0 and is_uniform(force) and axis not in case.grid.build().walls:
            raise InputError(
                f"model.flow.force: nothing resists a uniform force along {'xyz'[axis]}, so the fluid would be "
                "infinitely fast. Give it a density or a friction, or put it between no-slip walls"
            )
