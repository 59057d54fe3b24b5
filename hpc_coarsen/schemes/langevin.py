"""The default step for thermal noise. It is Eyre's, with

    h = dt / √(1 + x²),    x = dt M (0.55 max f″ + L).

Any h below 2 / (M (f″ + L)) gives the right equilibrium, but h/dt slows a mode down. This h slows the modes that an
explicit step could follow by O(dt²), where Eyre's slows them by O(dt).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_coarsen.models.equation import Stiffness
from hpc_coarsen.schemes.eyre import Eyre
from hpc_coarsen.schemes.scheme import Pacing

MARGIN = 0.55  # 0.5 is the edge of stability


def _langevin_rate(m: Any, ell: Any, pacing: Pacing) -> Any:
    x = m * (pacing.stabiliser + ell) / pacing.rate
    return pacing.rate * np.sqrt(np.float32(1) + x * x)


class Langevin(Eyre):
    mode_rate = staticmethod(_langevin_rate)

    def __init__(self, is_noisy: bool) -> None:
        super().__init__(None, 0.0, is_noisy)

    def pacing(self, dt: float, stiffness: Stiffness) -> Pacing:
        rate = max(1 / dt, stiffness.reaction)
        return Pacing(stiffness.mobility, rate, MARGIN * max(stiffness.most, 0.0))
