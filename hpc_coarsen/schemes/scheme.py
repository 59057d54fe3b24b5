"""What a time scheme supplies. It sees ∂u/∂t = −A(k) u + N(u) and bounds on N's stiffness, and knows no physics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from hpc_coarsen.formulas.expression import Expression
from hpc_coarsen.models.right_hand_side import LinearPart


class Past(NamedTuple):
    """What a step starts from, at one mode of one field. A first-order scheme uses the first two alone."""

    dt: Expression
    now: Expression
    previous_dt: Expression  # 0 for a step from rest
    before: Expression
    increment: Expression  # that of the step before


class StepSums(NamedTuple):
    """Means over the box for one field, or each mode's term in them. Δ is the change in the step, and d is the
    difference between the new state and the one extrapolated from the last two.
    """

    quadratic: Any = 0.0  # ⟨φ Λ φ⟩ of the new state
    gradient: Any = 0.0  # ⟨|∇φ|²⟩ of the new state
    deviation: Any = 0.0  # ⟨d²⟩
    work: Any = 0.0  # ⟨μ Δ⟩, which is negative for a step downhill
    momentum: Any = 0.0  # ⟨Δ d⟩
    change: Any = 0.0  # ⟨Δ²⟩
    friction: Any = 0.0  # ⟨μ Δ⟩ of the friction that the scheme adds


class Scheme(ABC):
    """A formula for the new value of a mode. It is built once, as a graph, and compiled with the equation."""

    order: ClassVar[int]
    """The order of accuracy, which is also how many states a step starts from."""

    def mode_step(self, dt: Any, part: LinearPart) -> Any:
        """The time h(k) for which `update` wants the increment h ∂u/∂t. It works on arrays too."""
        return 1.0

    @abstractmethod
    def update(self, past: Past, part: LinearPart, increment: Expression) -> tuple[Expression, StepSums]:
        """The new value, and what it adds to the sums by which the step's error is judged."""
