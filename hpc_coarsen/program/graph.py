"""The nodes of a program's graph, beside the pointwise arithmetic of `formulas/`.

A value lives either on the grid or on the modes, and `to_grid` and `to_modes` take it across. On the modes, a product
with a function of k is a Fourier multiplier. `backends/numpy/` is the definition of what each node computes.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree, Variable

# Numbers.


class Parameter(Variable):
    """A number that the caller chooses for each step, such as dt."""


class Sum(Variable):
    """A total, to which a stage adds the assigned value at each of this rank's points or modes."""


class Average(Sum):
    """The mean of the assigned value over all points, or its sum over all modes. Later stages may read it."""


class Maximum(Variable):
    """A number that a stage raises to the largest assigned value among this rank's points."""


class Histogram(Variable):
    """An array of totals on the modes. It is assigned a `binned` value, which says to which total each mode adds."""


# Arrays.


class Spectrum(Variable):
    """An array with a value for each mode. The back end allocates it, and it keeps its values between runs."""


class StoredState(Spectrum):
    """An array of modes that the caller owns. Its name says of which state, and its index says which array of that."""


@dataclass(frozen=True)
class WallSums(Spectrum):
    """The array that holds the result of a `wall_sum`."""

    axis: int = 0


class NyquistModes(Variable):
    """An array of modes that has values only where REMAINDER is not 0, and so needs little memory."""


class GridValues(Variable):
    """An array with a value for each point."""


class InTransit(Variable):
    """An array on its way between the modes and the grid. One stage assigns it, and the next reads its transform."""


@dataclass(frozen=True)
class AxisValues(Variable):
    """An array that varies along one axis only, such as x or kx."""

    axis: int = 0


@dataclass(frozen=True)
class Noise(Variable):
    """ξₙ + ξₙ₊₁ in step n, where each ξ is a standard normal number for each point, or for each part of a mode."""

    stream: int = 0  # tells apart the independent noises of one field


# Operations. `stages.py` cuts the graph at each of them, so a back end meets only the variables above.


@dataclass(frozen=True)
class Transform:
    """The operation of `to_grid` and `to_modes`."""

    is_inverse: bool
    field: int = dataclasses.field(compare=False)  # whose equation needs it
    label: str = dataclasses.field(compare=False)  # what its operand is, for `--dry-run`
    axes: tuple[int, ...] = ()  # along which the modes are moved as a derivative moves them


@dataclass(frozen=True)
class Mean:
    """The operation of `mean` and `sum_over_modes`."""

    on_modes: bool = False
    result: Average | None = None  # where the mean is put, if another program is to read it


@dataclass(frozen=True)
class WallSum:
    """The operation of `wall_sum`."""

    axis: int


@dataclass(frozen=True)
class Solution:
    """The operation that gives one unknown of a linear system, on the modes.

    The system has programs of its own, which run between two stages. The operand lists what must be stored before then.
    """

    system: Any
    index: int  # of the unknown's array in a state


@dataclass(frozen=True)
class Keep:
    """The operation that stores its operand in an array, for a later stage."""

    array: GridValues | NyquistModes | Spectrum


@dataclass(frozen=True)
class Diagonal:
    """The operation that turns a Fourier multiplier V into the diagonal of the matrix D V on the grid.

    With no axis it gives the diagonal of V itself. It is worked out again only when the parameters change.
    """

    result: AxisValues
    axis: int | None


Assignments: TypeAlias = dict[Variable, Tree]

# Numbers that the caller sets.
TIME = Variable("t")
STEP = Variable("step")  # how many steps have been taken, which selects the noise
DT = Parameter("dt")
PREVIOUS_DT = Parameter("dt of the last step")

# The number that each back end sets: the factor that makes its forward transform give the mean as the mode k = 0.
NORMALISATION = Variable("normalisation")

# Symbols of the grid. `backends/symbols.py` defines them.
POSITION = tuple(Variable(name) for name in "xyz")
WAVEVECTOR = tuple(Variable(name) for name in ("k2", "kx", "ky", "kz"))
K_IN_DOUBLE = tuple(Variable("k in double", axis) for axis in range(3))  # kx, ky and kz in any run's precision
# −∇² = Σ Dᵀ D + REMAINDER, where D is the derivative along an axis. `grid/derivatives.py` explains both.
DERIVATIVE = tuple(Variable("D", axis) for axis in range(3))
REMAINDER = Variable("remainder")
SIGN = tuple(Variable("sign", axis) for axis in range(3))  # on the grid, which the transforms of a derivative leave out
UNIFORM = Variable("uniform")  # the modes of a field that is 1 everywhere
# For an axis with walls: the modes of a thin sheet on the low wall, and the sign by which the high wall's differ.
SHEET = tuple(Variable("sheet", axis) for axis in range(3))
PARITY = tuple(Variable("parity", axis) for axis in range(3))
# A vector's component along those walls is 1 all over them if its `wall_sum` is twice this in the even modes.
SLIDING = tuple(Variable("sliding", axis) for axis in range(3))


MAP = "the map "  # begins the name of each of `map_values`


def field_modes(field: int) -> Variable:
    """The modes of a field in the state that is being evaluated: the result of a step, or a blend of stored states."""
    return Variable("modes", field)


def solved_modes(index: int) -> Variable:
    """The variable that stands for a `Solution` in the stages after the solve."""
    return Variable("solution", index)


def map_values(name: str, unit: float) -> GridValues:
    """The array that holds a map over its unit, which is a power of two. The caller sets it once."""
    return GridValues(MAP + name, round(math.log2(unit)))


def to_grid(modes: Any, field: int, label: str, axes: tuple[int, ...] = ()) -> Expression:
    """The values on the grid of an array of modes.

    For a derivative, multiply the modes by DERIVATIVE along some axes, name those axes here, and multiply the result by
    their SIGN.
    """
    return rounded(Expression((Transform(True, field, label, axes), tree_of(modes))))


def to_modes(values: Any, field: int, label: str, axes: tuple[int, ...] = ()) -> Expression:
    """The modes of values on the grid. Zero needs no transform.

    This is the transpose of `to_grid`. So with SIGN before it and DERIVATIVE after, it is Dᵀ along each axis that is
    named, which is −D.
    """
    if tree_of(values) == 0:
        return Expression(0.0)
    return Expression(NORMALISATION) * rounded(Expression((Transform(False, field, label, axes), tree_of(values))))


def mean(values: Any, result: Average | None = None) -> Expression:
    """The mean over the box of values on the grid. It costs a reduction over the ranks, and no transform."""
    return double(Expression((Mean(False, result), tree_of(values))))


def sum_over_modes(terms: Any) -> Expression:
    """The sum over all modes. By Parseval's theorem, that of a product of modes is the mean of the values' product."""
    if tree_of(terms) == 0:
        return Expression(0.0)
    return double(Expression((Mean(True), tree_of(terms))))


def wall_sum(modes: Any, axis: int) -> Expression:
    """The values of a field on the two walls of an axis, for each wave along those walls.

    A mode that is even along the axis gets the sum of the two values, and an odd one gets their difference. It costs a
    reduction over the ranks, and no transform.
    """
    return rounded(Expression((WallSum(axis), tree_of(Expression(SHEET[axis]) * modes))))


def kept(value: Any, array: GridValues | NyquistModes | Spectrum) -> Expression:
    """A value that is worked out in the first stage that can, and stored in an array for a later stage."""
    if isinstance(tree_of(value), float):
        return Expression(tree_of(value))
    return rounded(Expression((Keep(array), tree_of(value))))


def binned(index: Any, amount: Any) -> tuple:
    """What a `Histogram` is assigned: each mode adds an amount to the total that has this whole number as its index."""
    return ("binned", tree_of(index), tree_of(amount))
