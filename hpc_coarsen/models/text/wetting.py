"""The energy of the walls, as an energy density in the layer of cells next to each."""

from __future__ import annotations

import math
from collections.abc import Mapping

from hpc_coarsen.formulas.tree import Tree, apply, substitute
from hpc_coarsen.models.equation import Box, Wells

SIDES = tuple(f"{axis}_{end}" for axis in "xyz" for end in ("low", "high"))


def energy_for_angle(degrees: float, field: str, wells: Wells) -> Tree:
    """The wall energy for a contact angle θ: −σ cos θ (3u − u³)/4, with u = ±1 in the phases. It is flat there, so
    neither phase changes at the wall, and the two differ by σ cos θ, which is Young's law.
    """
    low, high = wells.phases
    u = apply("/", apply("-", field, (low + high) / 2), (high - low) / 2)
    strength = -wells.tension * math.sin(math.radians(90 - degrees)) / 4
    return apply("*", strength, apply("-", apply("*", 3.0, u), apply("^", u, 3.0)))


def in_the_cells(energies: Mapping[str, Tree], box: Box) -> Tree:
    """The energy density of some sides' energies per area: each over the spacing in the cells beside it, else 0."""
    areas: dict[Tree, Tree] = {}  # of wall per volume; sides that share an energy have it worked out once
    for side, energy in energies.items():
        axis, is_high = divmod(SIDES.index(side), 2)
        name, h, length = "xyz"[axis], box.spacing[axis], box.lengths[axis]
        is_beside = apply(">", name, length - h) if is_high else apply("<", name, h)
        energy = substitute(energy, {name: length * is_high})
        areas[energy] = apply("+", areas.get(energy, 0.0), apply("where", is_beside, 1 / h, 0.0))
    return apply("+", 0.0, *(apply("where", area, apply("*", area, energy), 0.0) for energy, area in areas.items()))
