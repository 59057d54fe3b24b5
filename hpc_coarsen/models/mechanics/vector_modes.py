"""Vector fields on the modes.

Each component is stored as if it were a derivative along its own axis, before that derivative's move, which
`grid/derivatives.py` explains. A gradient is then the real product k p, and a divergence is −k·u. Between walls the
normal component is a sine series and the others are cosine series, so the walls are mirrors.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from hpc_coarsen.formulas.expression import Expression, double, rounded
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.nodes import unit_near
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import to_grid, to_modes

Vector = list[Any]


class Strain(NamedTuple):
    """A sum of first derivatives of a vector's components, which all are the same kind of series."""

    name: str
    factors: Mapping[int, Any]  # of each component's modes
    axes: tuple[int, ...] = ()  # along which the result is moved

    def of(self, vector: Vector) -> Expression:
        """This strain of a vector, on the grid."""
        return on_grid(sum(factor * vector[a] for a, factor in self.factors.items()), self.name, self.axes)


class VectorModes:
    """The derivatives of vectors in a box. Lengths are in the unit `length`, which keeps them in the range of single
    precision.
    """

    def __init__(self, box: Box) -> None:
        self.box = box
        self.axes = range(box.dimension)
        self.length = length_unit(box.spacing)
        self.k = [rounded(self.length * Expression(graph.DERIVATIVE[axis])) for axis in self.axes]
        self.k2 = sum(each * each for each in self.k)
        self.normal = [Strain(f"∂{'xyz'[a]} u{'xyz'[a]}", {a: -self.k[a]}) for a in self.axes]
        """∂uₐ/∂xₐ for each axis."""
        self.shear = [self.across(a, b, 1.0) for a, b in combinations(self.axes, 2)]
        """∂uₐ/∂x_b + ∂u_b/∂xₐ for each pair of axes."""

    def across(self, a: int, b: int, sign: float) -> Strain:
        """∂u_b/∂xₐ + sign ∂uₐ/∂x_b."""
        name = f"{'shear' if sign > 0 else 'curl'} {'xyz'[a]}{'xyz'[b]}"
        return Strain(name, {b: self.k[a], a: sign * self.k[b]}, (a, b))

    def forces(self, strains: Sequence[Strain], stresses: Sequence[Any]) -> Vector:
        """The modes of −∇·σ, from the stress on the grid that does work with each of some strains."""
        modes = [on_modes(values, f"stress for {s.name}", s.axes) for s, values in zip(strains, stresses, strict=True)]
        return [sum(s.factors.get(a, 0.0) * each for s, each in zip(strains, modes, strict=True)) for a in self.axes]

    def without_gaps(self, vector: Vector) -> Vector:
        """A vector without the sine wave that changes sign from point to point, which has no derivative on the grid."""
        return [(abs(self.k[a]) > 0) * each if a in self.box.walls else each for a, each in enumerate(vector)]


def length_unit(spacing: Sequence[float]) -> float:
    """The `length` of the vectors on a grid with these spacings."""
    return unit_near(min(spacing))


def dot(one: Vector, other: Vector) -> Expression:
    """The scalar product, in double precision. In some units, squares are beyond the range of single precision."""
    return sum((double(a) * double(b) for a, b in zip(one, other, strict=True)), Expression(0.0))


def on_grid(modes: Any, label: str, axes: tuple[int, ...]) -> Expression:
    """The values of some modes that are to be moved along some axes."""
    return _signs(axes) * to_grid(modes, 0, label, axes)


def on_modes(values: Any, label: str, axes: tuple[int, ...]) -> Expression:
    """The reverse of `on_grid`."""
    return to_modes(_signs(axes) * values, 0, label, axes)


def _signs(axes: tuple[int, ...]) -> Any:
    return math.prod(Expression(graph.SIGN[axis]) for axis in axes)
