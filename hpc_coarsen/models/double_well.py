"""The energy that Cahn-Hilliard and Allen-Cahn share, and the scaling that brings any quartic double well to it.

F = ∫ height (φ − a)² (φ − b)² + (kappa / 2) |∇φ|²   becomes   ∫ (φ² − 1)² / 4 + |∇φ|² / 2
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from hpc_coarsen.models.model import Units

TENSION = 2 * math.sqrt(2) / 3


def potential(phi: float) -> float:
    return 0.25 * (phi * phi - 1) ** 2


def force(phi: float) -> float:
    return phi * phi * phi - phi


def scaling(mobility: float, kappa: float, wells: Sequence[float], height: float, conserved: bool) -> Units:
    field = (wells[1] - wells[0]) / 2
    energy = 4 * height * field**4
    length = field * math.sqrt(kappa / energy)
    time = field**2 / (mobility * energy) * (length**2 if conserved else 1)
    return Units((wells[0] + wells[1]) / 2, field, length, time, energy)
