"""Stabilised, semi-implicit BDF2 with variable steps.

With ω = dt / dt_previous, the state and the right-hand side ∂u/∂t are extrapolated to the new time,

    u* = uⁿ + ω (uⁿ − uⁿ⁻¹),    rhs* = rhsⁿ + ω (rhsⁿ − rhsⁿ⁻¹),

and the new state is u* + d, where

    [(1 + 2ω) / ((1 + ω) dt) + M (s + Λ)] d = rhs* − (u* − uⁿ) / dt.

The stabiliser s is the least that keeps each mode stable: max(0, 3 max f″ / 4 − Λ / 4 − 1 / (M dt)). It is zero for
small steps, where it would only add error. ω = 0 gives the first step. docs/method.md has the derivation.
"""

from __future__ import annotations

from hpc_coarsen.formulas.expression import Expression, double, where
from hpc_coarsen.models.right_hand_side import LinearPart
from hpc_coarsen.program.graph import WAVEVECTOR
from hpc_coarsen.schemes.scheme import Past, Scheme, StepSums

STABILITY_MARGIN = 1.1  # with less, the stiffest modes are so weakly damped that their rounding noise limits dt
MOST_FRICTION = 0.2  # the share of its speed that a stiff mode loses in each step, at a contrast of 1
STIFF = 1000.0  # dt times the rate of a mode that gets half of that


class BDF2(Scheme):
    """The default scheme. Its difference d from the extrapolated state also measures its error."""

    order = 2

    def update(self, past: Past, part: LinearPart, increment: Expression) -> tuple[Expression, StepSums]:
        dt, m, margin = past.dt, part.mobility, 0.75 * STABILITY_MARGIN
        omega = where(past.previous_dt > 0, dt / past.previous_dt, 0.0)
        drift = omega * (past.now - past.before)
        minus_rhs = omega * (past.increment - increment) - increment

        damping = m * (margin * part.curvature - 0.25 * part.linear) - (1 / dt - margin * part.reaction)
        stiff = where(damping > 0, damping, 0.0) + m * part.linear
        # Where the true rate is far below its bound, the stabiliser is inertia that nothing resists, and rings.
        friction = MOST_FRICTION * part.contrast**2 * stiff * (stiff / (stiff + STIFF / dt)) * drift
        d = -(drift * (1 / dt) + minus_rhs + friction) / ((1 + 2 * omega) / ((1 + omega) * dt) + stiff)
        new = (past.now + drift) + d

        # A mode on which no force acts has no inertia. In some units, squares are beyond the range of single precision.
        resistance = where(m > 0, 1 / m, 0.0)
        error, change = double(where(m > 0, d, 0.0)), double(where(m > 0, drift + d, 0.0))
        return new, StepSums(
            gradient=Expression(WAVEVECTOR[0]) * double(new) ** 2,
            deviation=error * error,
            work=double(minus_rhs * resistance) * change,
            momentum=error * change,
            change=change * change,
            friction=double(friction * resistance) * drift,
        )
