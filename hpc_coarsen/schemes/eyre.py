"""Eyre's first-order family, as in M. Cheng, "Error analysis in unconditionally stable coarsening algorithms".

    φ̂ ← φ̂ − h M μ̂,    1/h = 1/dt + M [(a1 − 1) + (1 − a2) L],    μ̂ = L φ̂ + FT f′(φ)

a1 = 1, a2 = 0 is the classic semi-implicit step, and a1 = a2 = 1 is Euler's.

A mobility that varies gets V = √h on each side. The product is then symmetric, as the energy's fall and the noise need.
Noise adds √(2 kT h M) (ξ̂ₙ + ξ̂ₙ₊₁) / 2, after Leimkuhler and Matthews, which makes S(k) of a quadratic energy exact.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Kernel, Real
from hpc_coarsen.models.equation import Field, Stiffness
from hpc_coarsen.schemes.scheme import QUADRATIC, History, Pacing, Scheme
from hpc_coarsen.spectral.modes import Lines, Modes, across_line, wave

SMALLEST_RATE = 1e-30  # stands for 1/dt when dt = ∞, so that a conserved mean does not meet 0/0


class Coefficients(NamedTuple):
    normalisation: Real
    mobility: Real
    rate: Real
    stabiliser: Real
    implicit: Real


def _eyre_rate(m: Any, ell: Any, pacing: Pacing) -> Any:
    return pacing.rate + m * (pacing.stabiliser + pacing.implicit * ell)


class Eyre(Scheme):
    order = 1
    mode_rate = staticmethod(_eyre_rate)

    def __init__(self, a1: float | None, a2: float, is_noisy: bool) -> None:
        """With no a1, a1 − 1 follows the largest f″, which is twice what a falling energy needs."""
        self._a1, self._a2, self._is_noisy = a1, a2, is_noisy

    def pacing(self, dt: float, stiffness: Stiffness) -> Pacing:
        stabiliser = max(stiffness.most, 0.0) if self._a1 is None else self._a1 - 1
        reaction = stiffness.reaction if self._a1 is None else 0.0
        return Pacing(stiffness.mobility, max(1 / dt, SMALLEST_RATE) + reaction, stabiliser, 1 - self._a2)

    def coefficients(self, dt: float, previous_dt: float, stiffness: Stiffness, normalisation: float) -> Coefficients:
        return Coefficients(normalisation, *self.pacing(dt, stiffness))

    def kernel(self, field: Field, real: np.dtype) -> Kernel:
        symbols, rounded, mode_rate, is_noisy = field.symbols, real.type, self.mode_rate, self._is_noisy
        has_source, source_array, varies = field.source is not None, field.source or 0, field.mobility is not None

        def update(block: Lines, modes: Modes, history: History, coefficients: Coefficients) -> None:
            values, new, now, normalisation = block.values, history.new, history.now, coefficients.normalisation
            to_source = (source_array - history.array) * block.array_size
            to_noise = (history.noise - history.array) * block.array_size
            for line in range(block.first, block.stop):
                in_block, in_state = history.array * block.array_size + (line - block.first) * modes.n, line * modes.n
                across, quadratic = across_line(modes, line), 0.0
                for i in range(modes.n):
                    mobility, linear = symbols(*wave(modes, across, i))
                    m, ell, phi = rounded(mobility), rounded(linear), now[in_state + i]
                    rate = mode_rate(m * coefficients.mobility if varies else m, ell, coefficients)  # type: ignore[arg-type]
                    force = normalisation * values[in_block + i]
                    pull = force * np.sqrt(rate) if varies else m * (ell * phi + force)
                    if has_source:
                        pull -= normalisation * values[to_source + in_block + i]
                    if is_noisy and not varies:
                        h = rounded(1) / rate  # the noise has single precision, and its size needs no more
                        phi += np.sqrt(np.float32(h * m)) * values[to_noise + in_block + i] - h * pull
                    else:
                        phi -= pull / rate
                    new[in_state + i] = values[in_block + i] = phi
                    quadratic += ell * np.float64(phi) ** 2
                history.sums[QUADRATIC] += modes.weights[line] * quadratic

        return update
