"""What a cosine series misses at a wall, where it has no slope and a real field may have one.

A field with a slope at a wall is a smooth cosine series plus a parabola. Each operation here adds what makes a
derivative exact for that parabola, so that what is left is of second order in the spacing.

All are products with functions of k. Take θ = k × spacing, and L = 4 sin²(θ/2), which is minus the second difference. A
polynomial in L is a stencil, and in the cell beside a wall the mirror image makes it one-sided.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpc_coarsen.formulas.expression import Expression, tree_of, where
from hpc_coarsen.formulas.operators import is_uniform, nonlocal_parts, replaced
from hpc_coarsen.formulas.tree import HELD_FIXED, WAVE, Operator, Tree, apply, evaluate, names_in
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.domain.arrays import STENCIL

SIDES = tuple(f"{axis}_{end}" for axis in "xyz" for end in ("low", "high"))
# Of the spectral Laplacian, in spacings: 1/2 − (2/π) ∫ cos²(θ/2) (θ²/L − 1)/L dθ from 0 to π. See `WallStencils.near`.
SPECTRAL_GAP = 0.39771572685327883


def in_the_cells(by_side: Mapping[str, Tree], box: Box) -> Tree:
    """Turn some sides' energies or fluxes per area into a density: each over the spacing beside its wall, else 0."""
    areas: dict[Tree, Tree] = {}  # of wall per volume; sides that share a tree have it worked out once
    for side, tree in by_side.items():
        if tree == 0:
            continue
        axis, is_high = divmod(SIDES.index(side), 2)
        name = "xyz"[axis]
        h = box.spacing[axis]
        length = box.lengths[axis]
        is_beside = apply(">", name, length - h) if is_high else apply("<", name, h)
        tree = replaced(tree, {name: length if is_high else 0.0})
        areas[tree] = apply("+", areas.get(tree, 0.0), apply("where", is_beside, 1 / h, 0.0))
    return apply("+", 0.0, *(apply("where", area, apply("*", area, tree), 0.0) for tree, area in areas.items()))


def outward(side: str) -> float:
    """The direction out of the box through a side, along its axis."""
    return 1.0 if side.endswith("high") else -1.0


def first_derivative(axis: int, sines: tuple[int, ...] = ()) -> Operator:
    """The derivative along an axis, of a cosine series or of one that has `sines`."""
    return Operator(tuple(int(each == axis) for each in range(3)), sines=sines)


class WallStencils:
    """The operations for the two walls of one axis, on trees.

    A value or a slope at the walls is a tree that has it in the cells beside them. Its other cells mean nothing.
    """

    def __init__(self, box: Box, axis: int) -> None:
        self.axis = axis
        self.sides = SIDES[2 * axis : 2 * axis + 2]
        self.box = box
        self._spacing = box.spacing[axis]
        self._points = round(box.lengths[axis] / self._spacing)
        self.gap = self._spacing * (SPECTRAL_GAP if box.is_spectral else 0.5)

        # Estimates ask about waves that the grid lacks too. They get the values of its shortest.
        theta = np.minimum(abs(Expression(WAVE[1 + axis])) * self._spacing, math.pi * (1 - 1 / self._points))
        self._difference = 4 * np.sin(theta / 2) ** 2
        self._is_wave = self._difference > 0
        self._cosine = np.sqrt(1 - self._difference / 4)
        # The grid's own k² over that of the second difference, which is exact for a parabola.
        self._sharpening: Any = where(self._is_wave, theta**2 / self._difference, 1.0) if box.is_spectral else 1.0
        self._of_slope = self._difference**2 * (22 - 23 * self._difference) / 24
        # A sine series of 1 has a step at each wall. Its derivative is this times the cells beside them.
        self._of_step = np.sqrt(self._sharpening) / self._cosine

    def near(self, tree: Tree) -> Tree:
        """The value at the distance `gap` from the wall.

        This is the transpose of `inflow`, so a wall that holds it to a value is the gradient of an energy.
        """
        return self._times(self._sharpening, tree)

    def value(self, tree: Tree) -> Tree:
        """The value at the wall, by the parabola through the three nearest points."""
        if not (names_in(tree) - set("xyzt") or nonlocal_parts(tree)):
            return tree  # `in_the_cells` will put in the wall's own place
        return self._times(1 + self._difference / 8 + 3 * self._difference**2 / 8, tree)

    def inward_slope(self, tree: Tree) -> Tree:
        """The slope at the wall towards the inside, by the cubic through the four nearest points."""
        return apply("*", 1 / self._spacing, self._times(self._of_slope, tree))

    def inflow(self, by_side: Mapping[str, Tree]) -> Tree:
        """The source that lets in these amounts per area and time, at either wall or both."""
        return self._times(self._sharpening, in_the_cells(by_side, self.box))

    def for_steps(self, by_side: Mapping[str, Tree]) -> Tree:
        """Correct the divergence of a flux that has these outward values, though its sine series is 0 at the walls.

        This conserves. It is weak beside the divergence itself, whose bound on the stiffness covers it.
        """
        held = {side: each and (HELD_FIXED, self._at(side, each)) for side, each in by_side.items()}
        return self._times(self._of_step - self._sharpening, in_the_cells(held, self.box))

    def derivative(self, tree: Tree) -> Tree:
        """The first derivative of values that may have any slope at the walls."""
        slope = (HELD_FIXED, self.inward_slope(tree))
        shift = where(self._is_wave, self._spacing**2 * (1 - self._of_step / self._sharpening) / self._difference, 0.0)
        shifted = apply("+", tree, self._times(shift, in_the_cells(dict.fromkeys(self.sides, slope), self.box)))
        # The parabola's derivative also holds the sine that changes sign from point to point, which no cosine gives.
        slopes = dict(zip(self.sides, (slope, apply("*", (-1.0) ** self._points, slope)), strict=True))
        size = self._times(1 - self._is_wave, in_the_cells(slopes, self.box))
        alternating = apply("sin", apply("*", math.pi / self._spacing, "xyz"[self.axis]))
        return apply("+", apply(first_derivative(self.axis), shifted), apply("*", self._spacing / 2, alternating, size))

    def for_kinks(self, tree: Tree) -> Tree:
        """Correct a second derivative or a Laplacian of such values, whose mirror images meet in kinks."""
        return self.inflow(dict.fromkeys(self.sides, apply("negative", (HELD_FIXED, self.inward_slope(tree)))))

    def resampled(self, tree: Tree, side: str, is_sheet: bool) -> Tree:
        """The true values at the points, of something whose slope at one wall was made by a force.

        Its series then has a kink of another shape than the parabola's. The force acts in the cells beside the wall, as
        a wall energy does, or if it `is_sheet` on the wall itself, as no slip does.
        """
        shape = 1 / (self._sharpening * self._cosine) if is_sheet else 1 / Expression(tree_of(self._sharpening))
        waves = {WAVE[1 + self.axis]: np.arange(self._points) * math.pi / self.box.lengths[self.axis]}
        by_wave = where(self._is_wave, -2 * self._cosine**2 * self._of_slope * shape / self._difference, 0.0)
        seen = float(np.mean(evaluate(by_wave.tree, waves)))  # the slope that the stencil finds in such a kink
        slope = apply("/", self.inward_slope(tree), seen or 1.0)
        change = where(self._is_wave, self._spacing**2 * (shape - 1) / self._difference, 0.0)
        return apply("+", tree, self._times(change, in_the_cells({side: slope}, self.box)))

    def _at(self, side: str, tree: Tree) -> Tree:
        return replaced(tree, {"xyz"[self.axis]: self.box.lengths[self.axis] if outward(side) > 0 else 0.0})

    def _times(self, multiplier: Any, tree: Tree) -> Tree:
        factor = tree_of(multiplier)
        if isinstance(factor, float):
            return apply("*", factor, tree)
        operator = Operator(factors=((STENCIL, factor) if self.box.has_domain else factor,))
        return apply("*", operator(1.0), tree) if is_uniform(tree) else (operator, tree)
