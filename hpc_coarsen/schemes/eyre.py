"""Eyre's first-order family, as in M. Cheng, "Error analysis in unconditionally stable coarsening algorithms".

    φ̂ ← φ̂ − M μ̂ / (1/dt + M [(a1 − 1) + (1 − a2) L]),    μ̂ = L φ̂ + FT f′(φ)

a1 = 1, a2 = 0 is the classic semi-implicit step, and a1 = a2 = 1 is Euler's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Kernel, Real
from hpc_coarsen.models.equation import Field, Stiffness
from hpc_coarsen.schemes.scheme import QUADRATIC, History, Scheme
from hpc_coarsen.spectral.modes import Lines, Modes, across_line, wave

SMALLEST_RATE = 1e-30  # stands for 1/dt when dt = ∞, so that a conserved mean does not meet 0/0


class Coefficients(NamedTuple):
    normalisation: Real
    rate: Real
    stabiliser: Real
    implicit: Real


class Eyre(Scheme):
    order = 1

    def __init__(self, a1: float | None, a2: float) -> None:
        """With no a1, a1 − 1 follows the largest f″, which is twice what a falling energy needs."""
        self._a1, self._a2 = a1, a2

    def coefficients(self, dt: float, previous_dt: float, stiffness: Stiffness, normalisation: float) -> Coefficients:
        stabiliser = max(stiffness.most, 0.0) if self._a1 is None else self._a1 - 1
        reaction = stiffness.reaction if self._a1 is None else 0.0
        return Coefficients(normalisation, max(1 / dt, SMALLEST_RATE) + reaction, stabiliser, 1 - self._a2)

    def kernel(self, field: Field, real: np.dtype) -> Kernel:
        symbols, rounded = field.symbols, real.type
        has_source, source_array = field.source is not None, field.source or 0

        def update(block: Lines, modes: Modes, history: History, coefficients: Coefficients) -> None:
            normalisation, rate, stabiliser, implicit = coefficients
            values, new, now = block.values, history.new, history.now
            to_source = (source_array - history.array) * block.array_size
            for line in range(block.first, block.stop):
                in_block, in_state = history.array * block.array_size + (line - block.first) * modes.n, line * modes.n
                across, quadratic = across_line(modes, line), 0.0
                for i in range(modes.n):
                    mobility, linear = symbols(*wave(modes, across, i))
                    m, ell, phi = rounded(mobility), rounded(linear), now[in_state + i]
                    pull = m * (ell * phi + normalisation * values[in_block + i])
                    if has_source:
                        pull -= normalisation * values[to_source + in_block + i]
                    phi -= pull / (rate + m * (stabiliser + implicit * ell))
                    new[in_state + i] = values[in_block + i] = phi
                    quadratic += ell * phi * phi
                history.sums[QUADRATIC] += modes.weights[line] * quadratic

        return update
