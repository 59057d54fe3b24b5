"""What a time scheme supplies. It sees ∂u/∂t = −A(k) u + N(u) and bounds on N's stiffness, and knows no physics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from hpc_coarsen.formulas.expression import Expression, rounded
from hpc_coarsen.models.right_hand_side import LinearPart
from hpc_coarsen.program.graph import StoredState

STATES = ("new", "now", "before")  # the names of the stored states


def stored_states(array: int) -> list[Expression]:
    """The modes of one array in each of the STATES."""
    return [rounded(Expression(StoredState(name, array))) for name in STATES]


class Past(NamedTuple):
    """What a step starts from, at one mode of one field. A first-order scheme uses the first two alone."""

    dt: Expression
    now: Expression
    previous_dt: Expression  # 0 for a step from rest
    before: Expression
    increment: Expression  # that of the step before


class FieldStep(NamedTuple):
    """What a scheme is given for one field."""

    past: Past
    part: LinearPart
    increment: Expression  # h ∂u/∂t, with h from `Scheme.mode_step`
    driving: Any  # a further part of ∂u/∂t, which is known for the new time
    potential: Any = 0.0  # μ, if error control needs it and −∂u/∂t / M is no guide to it


class StepSums(NamedTuple):
    """Means over the box for one field, or each mode's term in them. Δ is the change in the step, and d is the
    difference between the new state and the one extrapolated from the last two.
    """

    quadratic: Any = 0.0  # ⟨φ Λ φ⟩ of the new state
    elastic: Any = 0.0  # the part of that which is from a strain
    gradient: Any = 0.0  # ⟨|∇φ|²⟩ of the new state
    deviation_squared: Any = 0.0  # ⟨d²⟩
    work: Any = 0.0  # ⟨μ Δ⟩, which is negative for a step downhill
    change_dot_deviation: Any = 0.0  # ⟨Δ d⟩
    change_squared: Any = 0.0  # ⟨Δ²⟩
    friction: Any = 0.0  # ⟨μ Δ⟩ of the friction that the scheme adds
    defect: Any = 0.0  # ⟨Δ (speed − ∂φ/∂t) / M⟩ of the step before, with the mean of the true ∂φ/∂t at its two ends
    steepness: Any = 0.0  # ⟨Δ² X / M⟩, where X bounds the rate of the explicit terms with derivatives
    # The rest are only for a field whose `FieldStep.potential` is given.
    bias: Any = 0.0  # Σ |μ D d| over the modes, where D is the rate of the damping that the equation lacks
    power: Any = 0.0  # ⟨μ ∂φ/∂t⟩
    exchange: Any = 0.0  # ⟨μ (u·∇φ − source)⟩


class Update(NamedTuple):
    """What a scheme gives for one field."""

    new: Expression
    rate: Expression  # ∂u/∂t, by the scheme's own difference formula
    sums: StepSums = StepSums()


class Scheme(ABC):
    """A formula for the new value of a mode. It is built once, as a graph, and compiled with the equation."""

    order: ClassVar[int]
    """The order of accuracy, which is also how many states a step starts from."""

    is_adaptive = False
    """Whether its steps follow its error, for which it then takes more sums."""

    def mode_step(self, dt: Any, part: LinearPart) -> Any:
        """The time h(k) for which `update` wants the increment h ∂u/∂t. It works on arrays too."""
        return 1.0

    @abstractmethod
    def update(self, fields: Sequence[FieldStep], implicit: Callable[[list], list[list]]) -> list[Update]:
        """The new values of some fields that A couples. `implicit` gives their matrix A, with a rate of damping added
        to that of each field's force.
        """
