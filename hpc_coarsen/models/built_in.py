"""The built-in models. Each is a function from its parameters to a `Model` of trees, and has a row in `BUILT_IN`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from hpc_coarsen.formulas.expression import Expression
from hpc_coarsen.formulas.tree import Formula
from hpc_coarsen.models.model import K2, ONE, Model, ScaledModel, Units
from hpc_coarsen.models.thermodynamics import double_well

WELLS = (-1.0, 1.0)


def cahn_hilliard(mobility: float = 1.0, kappa: float = 1.0, wells: Sequence = WELLS, height: float = 0.25) -> Model:
    """∂φ/∂t = ∇² (φ³ − φ − ∇²φ), in units that the parameters set. The mean is conserved, and L grows as t^(1/3)."""
    units = double_well.scaling(mobility, kappa, wells, height, conserved=True)
    return replace(allen_cahn(), mobility=K2, tau_power=3, units=units)


def allen_cahn(mobility: float = 1.0, kappa: float = 1.0, wells: Sequence = WELLS, height: float = 0.25) -> Model:
    """∂φ/∂t = φ − φ³ + ∇²φ, in such units. Interfaces move by their curvature, and L grows as t^(1/2)."""
    return ScaledModel(
        mobility=ONE,
        linear=K2,
        potential=double_well.POTENTIAL,
        force=double_well.FORCE,
        tension=double_well.TENSION,
        tau_power=2,
        units=double_well.scaling(mobility, kappa, wells, height, conserved=False),
    )


def swift_hohenberg(r: float = -0.25, mobility: float = 1.0) -> Model:
    """∂φ/∂t = −[r + (1 + ∇²)²] φ − φ³. For r < 0 it forms stripes of wavenumber 1."""
    phi = Expression("phi")
    k2 = Expression("k2")
    return ScaledModel(
        mobility=ONE,
        linear=Formula(("k2",), ((1 - k2) ** 2).tree),
        potential=Formula(("phi",), (phi * phi * (0.5 * r + 0.25 * phi * phi)).tree),
        force=Formula(("phi",), (phi * (r + phi * phi)).tree),
        amplitude=max(2 * math.sqrt(abs(r) / 3), 0.1),  # that of the stripes
        units=Units(time=1 / mobility),
    )


def phase_field_crystal(r: float = -0.25, mobility: float = 1.0) -> Model:
    """∂φ/∂t = ∇² {[r + (1 + ∇²)²] φ + φ³}. The mean is conserved, and decides between stripes, crystal and liquid."""
    return replace(swift_hohenberg(r, mobility), mobility=K2)


class BuiltIn(NamedTuple):
    """A built-in model, and what a case needs to know of it."""

    factory: Callable[..., Model]
    is_conserved: bool
    energy: str  # f as text, for a case that adds something which a `Model` does not have,
    linear: str  # and the linear operator beside kappa k²
    B: Mapping[int, float]  # the prefactor of the analytic time, by dimension; docs/errors.md gives each one's source


_DOUBLE_WELL = ("height * ((phi - a) * (phi - b))^2", "0")
_PATTERN = ("r * phi^2 / 2 + phi^4 / 4", "(1 - k2)^2")
BUILT_IN = {
    "cahn-hilliard": BuiltIn(cahn_hilliard, True, *_DOUBLE_WELL, {2: 0.286, 3: 0.54}),
    "allen-cahn": BuiltIn(allen_cahn, False, *_DOUBLE_WELL, {2: 0.105, 3: 0.12}),
    "swift-hohenberg": BuiltIn(swift_hohenberg, False, *_PATTERN, {}),
    "phase-field-crystal": BuiltIn(phase_field_crystal, True, *_PATTERN, {}),
}
