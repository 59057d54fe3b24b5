"""Carrying a state over to another back end, precision or grid: read its modes here, and write them there."""

from __future__ import annotations

from hpc_coarsen.backends.interface import Backend, StateModes
from hpc_coarsen.backends.natural_order import own_modes
from hpc_coarsen.grid.padding import padded
from hpc_coarsen.grid.regions import within
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.mechanics.vector_modes import length_unit


def carry_over(equation: Equation, old: Backend, state: StateModes, new: Backend, target: StateModes) -> None:
    """Fill a state on a new back end, whose grid is no coarser, from one on the old. Collective."""
    systems = {name: system for system in equation.systems for name in system.stored}
    for name, ours, theirs in zip(equation.arrays, state, target, strict=True):
        modes = own_modes(old, ours)
        if new.pencils.grid != old.pencils.grid:
            modes = padded(modes, old.pencils, new.pencils)
        if name in systems:
            mean = modes.flat[0]
            modes *= unit_ratio(old, new)
            if new.pencils.holds_mean and not systems[name].mean_has_length:
                modes.flat[0] = mean
        for piece in new.pieces():
            new.write(theirs, piece, modes[within(piece, new.pencils.spectral_region)])


def unit_ratio(old: Backend, new: Backend) -> float:
    """The factor by which a stored vector grows on the new grid, as its unit of length follows the spacing."""
    return length_unit(old.pencils.grid.spacing) / length_unit(new.pencils.grid.spacing)
