"""Equations, and the ways to write one. A built-in model is a function from its parameters to a `Model`."""

from collections.abc import Callable

from hpc_coarsen.models.allen_cahn import allen_cahn
from hpc_coarsen.models.cahn_hilliard import cahn_hilliard
from hpc_coarsen.models.model import Model
from hpc_coarsen.models.phase_field_crystal import phase_field_crystal
from hpc_coarsen.models.swift_hohenberg import swift_hohenberg

BUILT_IN: dict[str, Callable[..., Model]] = {
    "cahn-hilliard": cahn_hilliard,
    "allen-cahn": allen_cahn,
    "swift-hohenberg": swift_hohenberg,
    "phase-field-crystal": phase_field_crystal,
}

# Each one's f, and its L beside kappa k², for when a case adds something that a `Model` does not have.
_DOUBLE_WELL, _PATTERN = ("height * ((phi - a) * (phi - b))^2", "0"), ("r * phi^2 / 2 + phi^4 / 4", "(1 - k2)^2")
AS_TEXT = dict(zip(BUILT_IN, (_DOUBLE_WELL, _DOUBLE_WELL, _PATTERN, _PATTERN), strict=True))

# The prefactor of the analytic time, by model and dimension. docs/errors.md gives the source of each.
DEFAULT_B = {
    ("cahn-hilliard", 2): 0.286,
    ("cahn-hilliard", 3): 0.54,
    ("allen-cahn", 2): 0.105,
    ("allen-cahn", 3): 0.12,
}
