"""Allen-Cahn: ∂φ/∂t = φ − φ³ + ∇²φ. Interfaces move by their curvature, and domains grow as t^(1/2)."""

from __future__ import annotations

from collections.abc import Sequence

from hpc_coarsen.models.model import Model, ScaledModel
from hpc_coarsen.models.thermodynamics import double_well


def allen_cahn(
    mobility: float = 1.0, kappa: float = 1.0, wells: Sequence[float] = (-1.0, 1.0), height: float = 0.25
) -> Model:
    """The model, in the scaled form. Its parameters only set its units."""
    return ScaledModel(
        mobility=lambda k2: 1.0,
        linear=lambda k2: k2,
        potential=double_well.potential,
        force=double_well.force,
        tension=double_well.TENSION,
        tau_power=2,
        units=double_well.scaling(mobility, kappa, wells, height, conserved=False),
    )
