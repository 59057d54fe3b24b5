"""What a time step supplies. A scheme knows nothing of physics or ranks, and treats each field alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Doubles, Kernel, Real, Reals
from hpc_coarsen.models.equation import Field, Stiffness

# The sums over one field's modes that an update adds to.
QUADRATIC = 0  # ⟨φ L φ⟩ of the new state
GRADIENT = 1  # ⟨|∇φ|²⟩ of the new state
DEVIATION = 2  # the mean square difference between the new state and its prediction
WORK = 3  # ⟨μ Δφ⟩, which is negative for a step downhill
MOMENTUM = 4  # ⟨Δφ d⟩, with d the difference from the prediction
STRIDE = 5  # ⟨Δφ²⟩
FRICTION = 6  # ⟨μ Δφ⟩ of the friction that a mobility which varies is given
SUMS = 7


class History(NamedTuple):
    """One field's arrays. A first-order scheme has no use for `before` and `past_force`."""

    array: int  # which of a block's arrays is this field's
    noise: int  # and which holds its noise, if there is any
    new: Reals
    now: Reals
    before: Reals
    past_force: Reals
    past_source: Reals  # if the field has one
    sums: Doubles


class Pacing(NamedTuple):
    """What sets the step of each mode of a field, in a first-order scheme."""

    mobility: Real  # a bound on the factor that varies
    rate: Real = 0.0
    stabiliser: Real = 0.0
    implicit: Real = 0.0


class Scheme(ABC):
    """The update of each mode, from the newest states and the transformed force and source of the newest.

    Where the mobility varies, the force has been replaced by the *pull* −∇·(M ∇V μ), or M V μ, with its noise.
    """

    order: ClassVar[int]
    """The order of accuracy, which is also how many states a step starts from."""

    mode_rate: Callable[[Any, Any, Pacing], Any] | None = None
    """For kernels: 1 / V², from a mode's M and L. With none, V is 1."""

    def pacing(self, dt: float, stiffness: Stiffness) -> Pacing:
        return Pacing(stiffness.mobility)

    @abstractmethod
    def kernel(self, field: Field, real: np.dtype) -> Kernel:
        """Of `Lines`, `Modes`, `History` and the coefficients. It replaces the force in the block by the new state."""

    @abstractmethod
    def coefficients(self, dt: float, previous_dt: float, stiffness: Stiffness, normalisation: float) -> tuple:
        """`previous_dt` is 0 at the first step. `normalisation` multiplies the force."""
