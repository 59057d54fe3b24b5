"""Eyre's first-order family, as in M. Cheng, "Error analysis in unconditionally stable coarsening algorithms".

    φ̂ ← φ̂ − M μ̂ / (1/dt + M [(a1 − 1) + (1 − a2) L]),    μ̂ = L φ̂ + FT f′(φ)

a1 = 1, a2 = 0 is the classic semi-implicit step, and a1 = a2 = 1 is Euler's.
"""

from __future__ import annotations

import numpy as np

from hpc_coarsen.models.model import Model
from hpc_coarsen.parallel.kernels import Doubles, Kernel, Real, Reals
from hpc_coarsen.parallel.sweeps import Sweeps
from hpc_coarsen.schemes.scheme import QUADRATIC, Scheme

SMALLEST_RATE = 1e-30  # stands for 1/dt when dt = ∞, so that a conserved mean does not meet 0/0


class Eyre(Scheme):
    order = 1

    def __init__(self, model: Model, sweeps: Sweeps, a1: float | None, a2: float) -> None:
        """With no a1, a1 − 1 follows the largest f″, which is twice what a falling energy needs."""
        super().__init__(model, sweeps)
        self._a1, self._a2 = a1, a2

    def coefficients(self, dt: float, previous_dt: float, curvature: float) -> tuple[float, ...]:
        stabiliser = max(curvature, 0.0) if self._a1 is None else self._a1 - 1
        return max(1 / dt, SMALLEST_RATE), stabiliser, 1 - self._a2

    def kernel(self, model: Model, real: np.dtype) -> Kernel:
        mobility, linear, rounded = model.mobility, model.linear, real.type

        def update(
            first: int, stop: int, n: int, offset: Reals, slope: Reals, along: Reals, weights: Doubles,
            block: Reals, new: Reals, now: Reals, sums: Doubles,
            normalisation: Real, rate: Real, stabiliser: Real, implicit: Real,
        ) -> None:  # fmt: skip
            for line in range(first, stop):
                in_block, in_state = (line - first) * n, line * n
                k2_offset, k2_slope = offset[line], slope[line]
                quadratic = 0.0
                for i in range(n):
                    k2 = k2_offset + k2_slope * along[i]
                    m, ell = rounded(mobility(k2)), rounded(linear(k2))
                    phi = now[in_state + i]
                    mu = ell * phi + normalisation * block[in_block + i]
                    phi -= m * mu / (rate + m * (stabiliser + implicit * ell))
                    new[in_state + i] = block[in_block + i] = phi
                    quadratic += ell * phi * phi
                sums[QUADRATIC] += weights[line] * quadratic

        return update
