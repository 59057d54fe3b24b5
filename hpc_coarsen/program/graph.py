"""The nodes of an equation's graph, beside the pointwise arithmetic of `formulas/`.

A value lives either on the grid or on the modes, and `to_grid` and `to_modes` take it across. On the modes, a product
with a function of k is a Fourier multiplier. Nothing here knows how arrays lie in memory.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

from hpc_coarsen.formulas.expression import Expression, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree, Variable


class Parameter(Variable):
    """A number that is chosen for each step, such as dt."""


class Spectrum(Variable):
    """An array with a value for each mode."""


class StoredState(Spectrum):
    """The modes of a field at one of the times that a scheme keeps."""


class NyquistModes(Variable):
    """An array with a value for those modes alone at which REMAINDER is not 0."""


class GridValues(Variable):
    """An array with a value for each point."""


class InTransit(Variable):
    """One of the arrays that the round trip carries between the grid and the modes."""


class Sum(Variable):
    """The sum over the box of what is assigned to it."""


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
    field: int  # that it is done for
    label: str  # what its operand is, for `--dry-run`
    axis: int | None = None  # along which the operand is a derivative, or a component of a vector


@dataclass(frozen=True)
class Keep:
    """The operation that stores its operand in an array, for a later stage."""

    array: GridValues | NyquistModes


@dataclass(frozen=True)
class Diagonal:
    """The operation that turns a Fourier multiplier V into the diagonal of the matrix D V on the grid, or with no axis,
    of V. It is worked out again only when the parameters change.
    """

    profile: Profile
    axis: int | None


Assignments: TypeAlias = dict[Variable, Tree]

TIME, NORMALISATION = Variable("t"), Variable("normalisation")
POSITION = tuple(Variable(name) for name in "xyz")
WAVEVECTOR = tuple(Variable(name) for name in ("k2", "kx", "ky", "kz"))
# −∇² = Σ Dᵀ D + REMAINDER, where D is the derivative along an axis. `spectral/derivatives.py` explains both.
DERIVATIVE, REMAINDER = tuple(Variable("D", axis) for axis in range(3)), Variable("remainder")


def field_modes(field: int) -> Variable:
    """The modes of a field in the state that is being evaluated: the result of a step, or a blend of stored ones."""
    return Variable("modes", field)


def to_grid(modes: Any, field: int, label: str, axis: int | None = None) -> Expression:
    """The values on the grid of an array of modes, or with an axis, those of its derivative D along it.

    In a box with walls a derivative is right only up to signs, which `to_modes` takes off again if it has the same
    axis.
    """
    operand = modes if axis is None else Expression(DERIVATIVE[axis]) * modes
    return rounded(Expression((Transform(True, field, label, axis), tree_of(operand))))


def to_modes(values: Any, field: int, label: str, axis: int | None = None) -> Expression:
    """The modes of values on the grid, or with an axis, of Dᵀ times them, which is −D. Zero needs no transform."""
    if tree_of(values) == 0:
        return Expression(0.0)
    modes = Expression(NORMALISATION) * rounded(Expression((Transform(False, field, label, axis), tree_of(values))))
    return modes if axis is None else Expression(DERIVATIVE[axis]) * modes


def kept(value: Any, array: GridValues | NyquistModes) -> Expression:
    """A value that is worked out in the first stage that can, for use in a later one."""
    if isinstance(tree_of(value), float):
        return Expression(tree_of(value))
    return rounded(Expression((Keep(array), tree_of(value))))
