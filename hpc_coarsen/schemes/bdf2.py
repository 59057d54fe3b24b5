"""Stabilised, semi-implicit BDF2 with variable steps.

With ω = dt / dt_previous, the state and the force are extrapolated to the new time,

    e = φ̂ⁿ + ω (φ̂ⁿ − φ̂ⁿ⁻¹),    g = f̂′ⁿ + ω (f̂′ⁿ − f̂′ⁿ⁻¹),

and the new state is e + d, where

    [(1 + 2ω) / ((1 + ω) dt) + M (S + L)] d = −(e − φ̂ⁿ) / dt − M (L e + g).

S is the least that keeps each mode stable: max(0, 3 max f″ / 4 − L / 4 − 1 / (M dt)). It is zero for small steps,
where it would only add error. ω = 0 gives the first step. A source is extrapolated as the force is.
With a mobility that varies, so is the whole right-hand side, and M on the left is its largest value.
docs/method.md has the derivation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Kernel, Real
from hpc_coarsen.models.equation import Field, Stiffness
from hpc_coarsen.schemes.scheme import DEVIATION, FRICTION, GRADIENT, MOMENTUM, QUADRATIC, STRIDE, WORK, History, Scheme
from hpc_coarsen.spectral.modes import Lines, Modes, across_line, wave

STABILITY_MARGIN = 1.1  # with less, the stiffest modes are so weakly damped that their rounding noise limits dt
MOST_FRICTION = 0.2  # the share of its speed that a stiff mode loses in each step, where M vanishes somewhere
STIFF = 1000.0  # dt times the rate of a mode that gets half of that


class Coefficients(NamedTuple):
    normalisation: Real
    omega: Real
    rate: Real
    leading_rate: Real
    stabiliser: Real
    slack: Real
    bound: Real
    friction: Real
    onset: Real


class BDF2(Scheme):
    order = 2

    def coefficients(self, dt: float, previous_dt: float, stiffness: Stiffness, normalisation: float) -> Coefficients:
        omega = dt / previous_dt if previous_dt else 0.0
        leading_rate = (1 + 2 * omega) / ((1 + omega) * dt)
        stabiliser, reaction = (STABILITY_MARGIN * 0.75 * each for each in (stiffness.most, stiffness.reaction))
        bound = stiffness.mobility
        contrast = 1 - max(stiffness.least_mobility, 0.0) / bound if bound else 0.0
        variation = (bound, MOST_FRICTION * contrast**2, STIFF / dt)
        return Coefficients(normalisation, omega, 1 / dt, leading_rate, stabiliser, 1 / dt - reaction, *variation)

    def kernel(self, field: Field, real: np.dtype) -> Kernel:
        symbols, rounded = field.symbols, real.type
        has_source, source_array = field.source is not None, field.source or 0
        varies = field.mobility is not None

        def update(block: Lines, modes: Modes, history: History, coefficients: Coefficients) -> None:
            normalisation, omega, rate, leading_rate, stabiliser, slack, bound, friction, onset = coefficients
            array, _, new, now, before, past_force, past_source, sums = history
            values, zero, quarter = block.values, rounded(0), rounded(0.25)
            to_source = (source_array - array) * block.array_size
            for line in range(block.first, block.stop):
                in_block, in_state = array * block.array_size + (line - block.first) * modes.n, line * modes.n
                across, weight = across_line(modes, line), modes.weights[line]
                quadratic = gradient = deviation = work = momentum = stride = lost = 0.0
                for i in range(modes.n):
                    k2, kx, ky, kz = wave(modes, across, i)
                    mobility, linear = symbols(k2, kx, ky, kz)
                    m, ell, force = rounded(mobility), rounded(linear), values[in_block + i]
                    if varies:
                        m *= bound
                    g = normalisation * (force + omega * (force - past_force[in_state + i]))
                    past_force[in_state + i] = force
                    drift = omega * (now[in_state + i] - before[in_state + i])
                    e = now[in_state + i] + drift
                    damping = m * (stabiliser - quarter * ell) - slack
                    damping = damping if damping > zero else zero
                    mu = ell * e + g
                    pull = g if varies else m * mu
                    if has_source:
                        source = values[to_source + in_block + i]
                        pull -= normalisation * (source + omega * (source - past_source[in_state + i]))
                        past_source[in_state + i] = source
                    if has_source or varies:  # the μ that would pull as hard
                        mu = pull / m if m > zero else zero
                    if varies:
                        stiff = damping + m * ell
                        brake = friction * stiff * (stiff / (stiff + onset)) * drift
                        pull += brake
                        lost += np.float64(brake / m if m > zero else zero) * drift
                    d = -(rate * drift + pull) / (leading_rate + damping + m * ell)
                    phi = e + d
                    new[in_state + i] = values[in_block + i] = phi
                    if (has_source or varies) and m <= zero:  # no force acts on this mode, so it has no inertia
                        d = drift = zero
                    # Squares are taken in double precision, as in some units they are beyond the range of single.
                    square, error, change = np.float64(phi) ** 2, np.float64(d), np.float64(drift + d)
                    quadratic += ell * square
                    gradient += k2 * square
                    deviation += error * error
                    work += mu * change
                    momentum += error * change
                    stride += change * change
                sums[QUADRATIC] += weight * quadratic
                sums[GRADIENT] += weight * gradient
                sums[DEVIATION] += weight * deviation
                sums[WORK] += weight * work
                sums[MOMENTUM] += weight * momentum
                sums[STRIDE] += weight * stride
                sums[FRICTION] += weight * lost

        return update
