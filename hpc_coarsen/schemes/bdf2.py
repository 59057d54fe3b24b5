"""Stabilised, semi-implicit BDF2 with variable steps.

With ω = dt / dt_previous, the state and the force are extrapolated to the new time,

    e = φ̂ⁿ + ω (φ̂ⁿ − φ̂ⁿ⁻¹),    g = f̂′ⁿ + ω (f̂′ⁿ − f̂′ⁿ⁻¹),

and the new state is e + d, where

    [(1 + 2ω) / ((1 + ω) dt) + M (S + L)] d = −(e − φ̂ⁿ) / dt − M (L e + g).

S is the least that keeps each mode stable: max(0, 3 max f″ / 4 − L / 4 − 1 / (M dt)). It is zero for small steps,
where it would only add error. ω = 0 gives the first step. docs/method.md has the derivation.
"""

from __future__ import annotations

import numpy as np

from hpc_coarsen.models.model import Model
from hpc_coarsen.parallel.kernels import Doubles, Kernel, Real, Reals
from hpc_coarsen.schemes.scheme import DEVIATION, GRADIENT, MOMENTUM, QUADRATIC, STRIDE, WORK, Scheme

STABILITY_MARGIN = 1.1  # with less, the stiffest modes are so weakly damped that their rounding noise limits dt


class BDF2(Scheme):
    order = 2

    def coefficients(self, dt: float, previous_dt: float, curvature: float) -> tuple[float, ...]:
        omega = dt / previous_dt if previous_dt else 0.0
        return omega, 1 / dt, (1 + 2 * omega) / ((1 + omega) * dt), STABILITY_MARGIN * 0.75 * curvature

    def kernel(self, model: Model, real: np.dtype) -> Kernel:
        mobility, linear, rounded = model.mobility, model.linear, real.type

        def update(
            first: int, stop: int, n: int, offset: Reals, slope: Reals, along: Reals, weights: Doubles,
            block: Reals, new: Reals, now: Reals, before: Reals, past_force: Reals, sums: Doubles,
            normalisation: Real, omega: Real, rate: Real, leading_rate: Real, stabiliser: Real,
        ) -> None:  # fmt: skip
            zero, quarter = rounded(0), rounded(0.25)
            for line in range(first, stop):
                in_block, in_state = (line - first) * n, line * n
                k2_offset, k2_slope = offset[line], slope[line]
                quadratic = gradient = deviation = work = momentum = stride = 0.0
                for i in range(n):
                    k2 = k2_offset + k2_slope * along[i]
                    m, ell = rounded(mobility(k2)), rounded(linear(k2))
                    force = block[in_block + i]
                    g = normalisation * (force + omega * (force - past_force[in_state + i]))
                    past_force[in_state + i] = force
                    drift = omega * (now[in_state + i] - before[in_state + i])
                    e = now[in_state + i] + drift
                    damping = m * (stabiliser - quarter * ell) - rate
                    damping = damping if damping > zero else zero
                    mu = ell * e + g
                    d = -(rate * drift + m * mu) / (leading_rate + damping + m * ell)
                    phi = e + d
                    new[in_state + i] = block[in_block + i] = phi
                    quadratic += ell * phi * phi
                    gradient += k2 * phi * phi
                    deviation += d * d
                    work += mu * (drift + d)
                    momentum += d * (drift + d)
                    stride += (drift + d) * (drift + d)
                sums[QUADRATIC] += weights[line] * quadratic
                sums[GRADIENT] += weights[line] * gradient
                sums[DEVIATION] += weights[line] * deviation
                sums[WORK] += weights[line] * work
                sums[MOMENTUM] += weights[line] * momentum
                sums[STRIDE] += weights[line] * stride

        return update
