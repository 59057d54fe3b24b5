"""The built-in models. Each is a function from its parameters to a `Model`, and has a row in `BUILT_IN`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from hpc_coarsen.models.built_in.allen_cahn import allen_cahn
from hpc_coarsen.models.built_in.cahn_hilliard import cahn_hilliard
from hpc_coarsen.models.built_in.phase_field_crystal import phase_field_crystal
from hpc_coarsen.models.built_in.swift_hohenberg import swift_hohenberg
from hpc_coarsen.models.model import Model


class BuiltIn(NamedTuple):
    """A built-in model, and what a case needs to know of it."""

    factory: Callable[..., Model]
    is_conserved: bool
    energy: str  # f as text, for a case that adds something which a `Model` does not have,
    linear: str  # and the linear operator beside kappa k²
    B: Mapping[int, float]  # the prefactor of the analytic time, by dimension; docs/errors.md gives each one's source


_DOUBLE_WELL, _PATTERN = ("height * ((phi - a) * (phi - b))^2", "0"), ("r * phi^2 / 2 + phi^4 / 4", "(1 - k2)^2")
BUILT_IN = {
    "cahn-hilliard": BuiltIn(cahn_hilliard, True, *_DOUBLE_WELL, {2: 0.286, 3: 0.54}),
    "allen-cahn": BuiltIn(allen_cahn, False, *_DOUBLE_WELL, {2: 0.105, 3: 0.12}),
    "swift-hohenberg": BuiltIn(swift_hohenberg, False, *_PATTERN, {}),
    "phase-field-crystal": BuiltIn(phase_field_crystal, True, *_PATTERN, {}),
}
