"""Which fields the walls give a slope. Those converge only as a power of the spacing, and are compared otherwise."""

from __future__ import annotations

from typing import NamedTuple

from hpc_coarsen.models.equation import Equation


class WallEffects(NamedTuple):
    """What acts at the walls on a field, or on any other that moves it."""

    is_fed: bool  # by a flux, a held value or a drift
    is_wetted: bool  # by a wall energy
    is_dragged: bool  # by a fluid that sticks to a wall


def wall_effects(equation: Equation, field: int) -> WallEffects:
    """Those of one field, which is given by its number."""
    movers = _movers(equation, equation.names[field])
    leaves = {kink.leaf for kink in equation.kinks}
    return WallEffects(
        is_fed=any(each.is_fed_at_walls for each in equation.fields if each.name in movers),
        is_wetted=bool(leaves & movers),
        is_dragged=bool(leaves - set(equation.names)),
    )


def _movers(equation: Equation, name: str) -> set[str]:
    """A field, and all on which its motion depends, however indirectly."""
    if equation.systems:
        return set(equation.names)
    found = {name}
    while more := {other for each in found for other in equation.inputs[each]} - found:
        found |= more
    return found
