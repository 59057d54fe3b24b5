"""What is solved for in each step, and above all a symmetric, positive system A x = b, as a flow or a strain is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from hpc_coarsen.formulas.expression import Expression, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.mechanics.vector_modes import Vector, dot
from hpc_coarsen.models.nodes import Nodes
from hpc_coarsen.program.graph import GridValues, Keep, Solution, Spectrum, field_modes

IMPROVEMENT = 0.3  # the `reduction` of a system whose small errors add up from step to step
# Of its typical size. A run stops if a viscosity or a modulus is less. Its last solve raises it to this.
LEAST_STIFFNESS = 1e-6
SOFTNESS = "softness of "  # begins the name under which a summary has minus the least of one, over that size


class Difference(NamedTuple):
    """A scheme's formula for a rate at the new time: ∂x/∂t = speed + inertia × (x − prediction)."""

    prediction: Vector
    speed: Vector
    inertia: Any


class SystemTerms(ABC):
    """A system as an equation holds it, such as a flow, a solid or some solved fields. Its `System` is its graph."""

    is_vector: ClassVar[bool] = True
    """Whether its stored arrays are the components of `VectorModes`, and not plain fields."""

    mean_has_length: ClassVar[bool] = True
    """Whether the mode k = 0 of a stored array is in the unit of length of `VectorModes`, as the other modes are."""

    @property
    @abstractmethod
    def stored(self) -> tuple[str, ...]:
        """The names of the arrays that it adds to a state."""

    @property
    @abstractmethod
    def trees(self) -> list[Tree]:
        """All of its expressions."""

    def quadratic_energy(self, field: int) -> Mapping[int, Tree]:
        """The part of each Λᵢⱼ of field i that is this system's energy, and not the interfaces'."""
        return {}


class Setting(NamedTuple):
    """What the graph of a linear system is told of the program that it is part of."""

    nodes: Nodes  # which the graph teaches its named values, such as ux
    box: Box
    cutoffs: Sequence[float]  # the equation's
    first: int  # the place of its first stored array in a state
    solves: bool  # only a step does; anything else reads the stored answer
    is_noisy: bool


class System(ABC):
    """The graph of a system. If its answer is stored with the fields, it is solved by programs of its own."""

    name: str  # for messages
    has_inertia: bool = False  # x has a motion of its own, which the step must follow
    lags: bool = False  # it is solved at the start of the next step, as it needs that step's noise

    def __init__(self, terms: SystemTerms, setting: Setting) -> None:
        self.stored = terms.stored
        self.indices = range(setting.first, setting.first + len(terms.stored))
        self._solves = setting.solves

    @abstractmethod
    def means(self) -> dict[str, Tree]:
        """What a step must average over the grid for it, by name."""

    @abstractmethod
    def maxima(self) -> dict[str, Tree]:
        """What a step must find the largest value of."""

    def _state(self) -> Vector:
        """The stored answer. In a step that is about to solve for it, its prediction."""
        return [Expression(field_modes(index)) for index in self.indices]

    def _solution(self, inputs: Sequence[Any]) -> Vector:
        """The answer, once the `inputs` have been stored."""
        operand = ("inputs", *map(tree_of, inputs))
        return [rounded(Expression((Solution(self, index), operand))) for index in self.indices]


class LinearSystem(System):
    """The graph of a symmetric, positive system. `builders/solve.py` makes its programs from the methods here."""

    is_iterated: bool  # if not, `preconditioned` is A⁻¹
    accuracy: float  # the error that an iterated solve may leave, as a share of x, over the step's tolerance
    reduction: float = 1.0  # and as a share of its first guess's error

    def __init__(self, terms: SystemTerms, setting: Setting) -> None:
        super().__init__(terms, setting)
        self.residuals = [Spectrum("residual", index) for index in self.indices]
        """Where the residual is kept. Until the solve, the graph may keep b there."""

    @abstractmethod
    def residual(self, difference: Difference) -> Vector:
        """b − A x at the prediction. If the system is not iterated, b."""

    @abstractmethod
    def applied(self, x: Vector, difference: Difference) -> tuple[Vector, Expression]:
        """A x, and the mean over the box of x·A x. The mean coefficients must act on the modes, and only the rest on
        the grid, which can't see the modes that rounding makes and that belong to no real field.
        """

    @abstractmethod
    def preconditioned(self, residual: Vector, difference: Difference) -> Vector:
        """The solution for this right-hand side, with the mean coefficients in place of those that vary."""

    @abstractmethod
    def size(self, x: Vector, difference: Difference) -> Expression:
        """Each mode's term in x·A x, roughly."""

    def admissible(self, x: Vector, difference: Difference) -> Vector:
        """x without any part that the solve can't see. Extrapolation would make the rounding in such a part grow."""
        return x

    def unopposed(self, difference: Difference) -> Vector:
        """Roughly what x would be if no part of b were cancelled by a constraint. Its rounding is that of x."""
        return []

    def product(self, residual: Vector, difference: Difference) -> Expression:
        """Each mode's term in the product of a residual with its `preconditioned` self."""
        return dot(residual, self.preconditioned(residual, difference))


def stored(value: Any, array: GridValues | Spectrum) -> Expression:
    """One of a system's inputs. Unlike `kept`, it fills its array even with a constant."""
    return Expression((Keep(array), tree_of(value)))
