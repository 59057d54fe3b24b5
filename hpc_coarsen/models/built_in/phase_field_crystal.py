"""The phase-field crystal: ∂φ/∂t = ∇² {[r + (1 + ∇²)²] φ + φ³}, the conserved relaxation of Swift-Hohenberg's energy.

The mean decides between stripes, a crystal and a liquid.
"""

from __future__ import annotations

from dataclasses import replace

from hpc_coarsen.models.built_in.swift_hohenberg import swift_hohenberg
from hpc_coarsen.models.model import Model


def phase_field_crystal(r: float = -0.25, mobility: float = 1.0) -> Model:
    """The model. The more negative r is, the deeper the quench."""
    return replace(swift_hohenberg(r, mobility), mobility=lambda k2: k2)
