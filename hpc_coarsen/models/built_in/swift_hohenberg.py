"""Swift-Hohenberg: ∂φ/∂t = −[r + (1 + ∇²)²] φ − φ³. For r < 0 it forms stripes of wavenumber 1."""

from __future__ import annotations

import math

from hpc_coarsen.models.model import Model, ScaledModel, Units


def swift_hohenberg(r: float = -0.25, mobility: float = 1.0) -> Model:
    """The model. The mobility only sets its unit of time."""
    return ScaledModel(
        mobility=lambda k2: 1.0,
        linear=lambda k2: (1 - k2) ** 2,
        potential=lambda phi: phi * phi * (0.5 * r + 0.25 * phi * phi),
        force=lambda phi: phi * (r + phi * phi),
        amplitude=max(2 * math.sqrt(abs(r) / 3), 0.1),  # that of the stripes
        units=Units(time=1 / mobility),
    )
