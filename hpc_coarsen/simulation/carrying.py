"""Carrying a state over to another back end, precision or grid: read its modes here, and write them there."""

from __future__ import annotations

from collections.abc import Iterable

from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Backend, Modes, StateModes
from hpc_coarsen.grid.padding import Padding
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.mechanics.vector_modes import length_unit


def carry_over(
    equation: Equation, old: Backend, state: Iterable[NDArray], new: Backend, target: StateModes, blur: float = 0.0
) -> None:
    """Fill a state on a new back end, whose grid is no coarser, from this rank's modes of one on the old. The fields
    get the `blur` of a `Padding`. Collective.
    """
    systems = {name: system for system in equation.systems if system.is_vector for name in system.stored}
    padding = Padding(old.pencils, new.pencils)
    for name, modes, theirs in zip(equation.arrays, state, target, strict=True):
        if name in systems:
            mean = modes.flat[0]
            modes *= unit_ratio(old, new)
            if old.pencils.holds_mean and not systems[name].mean_has_length:
                modes.flat[0] = mean
        write_padded(padding, modes, new, theirs, 0.0 if name in systems else blur)


def write_padded(padding: Padding, modes: NDArray, backend: Backend, target: Modes, blur: float = 0.0) -> None:
    """Set an array from this rank's modes on a grid that is no finer. Collective."""
    gathered = padding.gather(modes)
    for piece in backend.pieces():
        backend.write(target, piece, padding.piece(gathered, piece, blur))


def unit_ratio(old: Backend, new: Backend) -> float:
    """The factor by which a stored vector grows on the new grid, as its unit of length follows the spacing."""
    return length_unit(old.pencils.grid.spacing) / length_unit(new.pencils.grid.spacing)
