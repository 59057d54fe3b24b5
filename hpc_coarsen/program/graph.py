"""The nodes of an equation's graph, beside the pointwise arithmetic of `formulas/`.

A value lives either on the grid or on the modes, and `to_grid` and `to_modes` take it across. On the modes, a product
with a function of k is a Fourier multiplier. Nothing here knows how arrays lie in memory.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeAlias

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree, Variable


class Parameter(Variable):
    """A number that is chosen for each step, such as dt."""


class Spectrum(Variable):
    """An array with a value for each mode."""


class StoredState(Spectrum):
    """The modes of a field at one of the times that a scheme keeps."""


@dataclass(frozen=True)
class WallSums(Spectrum):
    """The array that holds the result of a `wall_sum`."""

    axis: int = 0


class NyquistModes(Variable):
    """An array with a value for those modes alone at which REMAINDER is not 0."""


class GridValues(Variable):
    """An array with a value for each point."""


class InTransit(Variable):
    """One of the arrays that the round trip carries between the grid and the modes."""


class Sum(Variable):
    """The sum over the box of what is assigned to it."""


class Average(Sum):
    """The mean over the points of what is assigned to it, or the sum over the modes, which later stages may read."""


class Maximum(Variable):
    """The largest value in the box of what is assigned to it."""


@dataclass(frozen=True)
class Profile(Variable):
    """An array that varies along one axis only, such as x or kx."""

    axis: int = 0


@dataclass(frozen=True)
class Noise(Variable):
    """ξₙ + ξₙ₊₁ in step n, where each ξ is a standard normal number for each point, or for each part of a mode."""

    stream: int = 0  # tells apart the independent noises of one field


@dataclass(frozen=True)
class Transform:
    """The operation of `to_grid` and `to_modes`."""

    is_inverse: bool
    field: int = dataclasses.field(compare=False)  # that it is done for
    label: str = dataclasses.field(compare=False)  # what its operand is, for `--dry-run`
    axes: tuple[int, ...] = ()  # along which the modes are moved as a derivative moves them


@dataclass(frozen=True)
class Mean:
    """The operation of `mean` and `sum_over_modes`."""

    on_modes: bool = False
    result: Average | None = None  # where it is put, if another program is to read it


@dataclass(frozen=True)
class WallSum:
    """The operation of `wall_sum`."""

    axis: int


@dataclass(frozen=True)
class Solution:
    """The operation that gives one unknown of a linear system, on the modes. Its operand holds all that must have been
    stored before the system is solved, which programs of its own do, between two stages.
    """

    system: Any
    index: int  # of the unknown's array in a state


@dataclass(frozen=True)
class Keep:
    """The operation that stores its operand in an array, for a later stage."""

    array: GridValues | NyquistModes | Spectrum


@dataclass(frozen=True)
class Diagonal:
    """The operation that turns a Fourier multiplier V into the diagonal of the matrix D V on the grid, or with no axis,
    of V. It is worked out again only when the parameters change.
    """

    profile: Profile
    axis: int | None


Assignments: TypeAlias = dict[Variable, Tree]

TIME, NORMALISATION = Variable("t"), Variable("normalisation")
DT, PREVIOUS_DT = Parameter("dt"), Parameter("dt of the last step")
POSITION = tuple(Variable(name) for name in "xyz")
WAVEVECTOR = tuple(Variable(name) for name in ("k2", "kx", "ky", "kz"))
# −∇² = Σ Dᵀ D + REMAINDER, where D is the derivative along an axis. `grid/derivatives.py` explains both.
DERIVATIVE, REMAINDER = tuple(Variable("D", axis) for axis in range(3)), Variable("remainder")
SIGN = tuple(Variable("sign", axis) for axis in range(3))  # on the grid, which the transforms of a derivative leave out
UNIFORM = Variable("uniform")  # the modes of a field that is 1 everywhere
# For an axis with walls: the modes of a thin sheet on the low wall, and the sign by which the high wall's differ.
SHEET, PARITY = (tuple(Variable(name, axis) for axis in range(3)) for name in ("sheet", "parity"))
# A vector's component along those walls is 1 all over them if its `wall_sum` is twice this in the even modes.
SLIDING = tuple(Variable("sliding", axis) for axis in range(3))


def field_modes(field: int) -> Variable:
    """The modes of a field in the state that is being evaluated: the result of a step, or a blend of stored ones."""
    return Variable("modes", field)


def solved_modes(index: int) -> Variable:
    """What a `Solution` has become in the stages that read it."""
    return Variable("solution", index)


def to_grid(modes: Any, field: int, label: str, axes: tuple[int, ...] = ()) -> Expression:
    """The values on the grid of an array of modes.

    If the modes have been multiplied by DERIVATIVE along some axes, naming those gives the derivative D along each,
    over its SIGN.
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
    """For the product of two arrays of modes, this is the mean over the box of the product of their values."""
    return double(Expression(tree_of(terms) and (Mean(True), tree_of(terms))))


def wall_sum(modes: Any, axis: int) -> Expression:
    """For each wave along the two walls of an axis, the sum of its values on them if the mode is even along that axis,
    and their difference if it is odd. It costs a reduction over the ranks, and no transform.
    """
    return rounded(Expression((WallSum(axis), tree_of(Expression(SHEET[axis]) * modes))))


def kept(value: Any, array: GridValues | NyquistModes | Spectrum) -> Expression:
    """A value that is worked out in the first stage that can, for use in a later one."""
    if isinstance(tree_of(value), float):
        return Expression(tree_of(value))
    return rounded(Expression((Keep(array), tree_of(value))))
