"""The programs that solve a `LinearSystem`: at once, or by preconditioned conjugate gradients.

The first guess is extrapolated from the last two answers, so a step most often needs one or two iterations.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from hpc_coarsen.formulas.expression import Expression, rounded, tree_of, where
from hpc_coarsen.formulas.tree import Tree, Variable, rewritten
from hpc_coarsen.models.mechanics.linear_system import Difference, LinearSystem, System
from hpc_coarsen.models.mechanics.vector_modes import Vector, dot
from hpc_coarsen.program.graph import DT, PREVIOUS_DT, Average, Parameter, Spectrum, StoredState, kept
from hpc_coarsen.program.stages import Stage, divide, is_boundary
from hpc_coarsen.schemes.scheme import stored_states

# The product of the residual with its preconditioned self, before the iteration, and that over the product before.
LAST_PRODUCT = Parameter("last product")
RATIO = Parameter("ratio")
# What the last stage of each program sums. The last two are ⟨x²⟩, and the same of its distance from the first guess.
PRODUCT, SIZE, SQUARE, DEVIATION = map(Average, ("product", "size", "square", "deviation"))
UNOPPOSED = Average("unopposed")  # ⟨x²⟩ of `LinearSystem.unopposed`, which the first program sums


class SolveProgram(NamedTuple):
    """The two programs of a linear system.

    Each begins and ends on the modes, and leaves the answer so far in the new state.
    """

    system: LinearSystem
    start: list[Stage]
    iteration: list[Stage]  # none, if the start gives the answer

    @property
    def work_arrays(self) -> int:
        """How many arrays of modes the solver holds, beside those that its stages name."""
        return 0


def difference_of(system: System, order: int) -> Difference:
    """The backward difference of that order, for a system's unknowns."""
    dt = Expression(DT)
    previous = Expression(PREVIOUS_DT)
    omega: Any = where(previous > 0, dt / previous, 0.0) if order > 1 else 0.0
    states = list(map(stored_states, system.indices))
    drifts = [omega * (now - before) for _, now, before in states]
    predictions = [now + drift for (_, now, _), drift in zip(states, drifts, strict=True)]
    return Difference(predictions, [drift * (1 / dt) for drift in drifts], (1 + 2 * omega) / ((1 + omega) * dt))


def solve_program(system: LinearSystem, order: int, waiting: Collection[int]) -> SolveProgram:
    """The programs of a system in a step of some order, during which some arrays are `waiting` in transit."""
    difference = difference_of(system, order)
    if system.is_iterated:
        difference = difference._replace(prediction=system.admissible(difference.prediction, difference))
    guess = difference.prediction
    residual = system.residual(difference)

    def stages(x: Vector, others: dict[Any, Any]) -> list[Stage]:
        results = {StoredState("new", index): each for index, each in zip(system.indices, x, strict=True)} | others
        if system.has_inertia:
            change = [a - b for a, b in zip(x, guess, strict=True)]
            results |= {SQUARE: dot(x, x), DEVIATION: dot(change, change)}
        return divide({}, {target: tree_of(each) for target, each in results.items()}, 0, waiting, "solve ").stages

    def remainder(residual: Vector) -> dict[Variable, Any]:
        return {**dict(zip(system.residuals, residual, strict=True)), PRODUCT: system.product(residual, difference)}

    unopposed = system.unopposed(difference)
    at_first = {UNOPPOSED: dot(unopposed, unopposed)} if system.has_inertia else {}
    if not system.is_iterated:
        return SolveProgram(system, stages(system.preconditioned(residual, difference), at_first), [])
    start = stages(guess, {**at_first, **remainder(residual), SIZE: system.size(guess, difference)})

    residual = [rounded(Expression(each)) for each in system.residuals]
    ratio = Expression(RATIO)
    arrays = [Spectrum("direction", index) for index in system.indices]
    direction = [
        rounded(z + where(ratio > 0, ratio * rounded(Expression(last)), 0.0))
        for z, last in zip(system.preconditioned(residual, difference), arrays, strict=True)
    ]
    applied, curvature = system.applied(direction, difference)
    later = {id(each.tree): kept(each, array).tree for each, array in zip(direction, arrays, strict=True)}

    def moved(start: Expression, by: Expression) -> Expression:
        """The last stage reads the direction from its array, which no longer holds the one before."""

        def rule(part: Tree, _: Any) -> Tree | None:
            return later.get(id(part), part if is_boundary(part) else None)

        return start + rounded(Expression(LAST_PRODUCT) / curvature) * Expression(rewritten(by.tree, rule))

    x = list(map(moved, [stored_states(index)[0] for index in system.indices], direction))
    return SolveProgram(system, start, stages(x, remainder(list(map(moved, residual, [-each for each in applied])))))
