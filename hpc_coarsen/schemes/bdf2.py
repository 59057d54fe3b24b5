"""Stabilised, semi-implicit BDF2 with variable steps.

With ω = dt / dt_previous, the state and the right-hand side ∂u/∂t are extrapolated to the new time,

    u* = uⁿ + ω (uⁿ − uⁿ⁻¹),    rhs* = rhsⁿ + ω (rhsⁿ − rhsⁿ⁻¹),

and the new state is u* + d, where

    [(1 + 2ω) / ((1 + ω) dt) + M (s + Λ)] d = rhs* − (u* − uⁿ) / dt.

The stabiliser s is the least that keeps each mode stable: max(0, 3 max f″ / 4 − Λ / 4 − 1 / (M dt)). It is zero for
small steps, where it would only add error. ω = 0 gives the first step. If linear terms couple some fields, M and Λ are
matrices, and each mode's equations are solved together. docs/method.md has the derivation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from hpc_coarsen.formulas.expression import Expression, double, tree_of, where
from hpc_coarsen.formulas.matrices import solve
from hpc_coarsen.program.graph import WAVEVECTOR
from hpc_coarsen.schemes.scheme import FieldStep, Scheme, StepSums, Update

STABILITY_MARGIN = 1.1  # with less, the stiffest modes are so weakly damped that their rounding noise limits dt
MOST_FRICTION = 0.2  # the share of its speed that a stiff mode loses in each step, at a contrast of 1
STIFF = 1000.0  # dt times the rate of a mode that gets half of that


class BDF2(Scheme):
    """The default scheme. Its difference d from the extrapolated state also measures its error."""

    order = 2

    def __init__(self, is_adaptive: bool) -> None:
        self.is_adaptive = is_adaptive

    def update(self, fields: Sequence[FieldStep], implicit: Callable[[list], list[list]]) -> list[Update]:
        predictions = list(map(_Prediction, fields))
        matrix = implicit([each.damping for each in predictions])
        frictions = [each.friction(matrix[i][i]) for i, each in enumerate(predictions)]
        for i, each in enumerate(predictions):
            matrix[i][i] = each.inertia + matrix[i][i]
        residuals = [-(each.speed + each.minus_rhs + more) for each, more in zip(predictions, frictions, strict=True)]
        return list(map(_Prediction.corrected, predictions, solve(matrix, residuals), frictions))


class _Prediction:
    """One field's extrapolation to the new time, and the damping M s that it needs."""

    def __init__(self, step: FieldStep) -> None:
        self._past = past = step.past
        self._part = part = step.part
        margin = 0.75 * STABILITY_MARGIN
        omega = where(past.previous_dt > 0, past.dt / past.previous_dt, 0.0)
        self._drift = omega * (past.now - past.before)
        self.speed = self._drift * (1 / past.dt)
        self.inertia = (1 + 2 * omega) / ((1 + omega) * past.dt)
        self._potential = double(step.potential)
        self._increment = step.increment
        self.minus_rhs = omega * (past.increment - step.increment) - step.increment - step.driving
        self._defect = self.speed - 0.5 * (step.increment + past.increment) - step.driving

        of_force = part.mobility * (margin * part.curvature - 0.25 * part.linear)
        damping = of_force - (1 / past.dt - margin * part.reaction)
        damping = damping + margin * (part.explicit + part.carried) - 0.25 * (part.implicit - part.cross)
        self.damping = where(damping > 0, damping, 0.0)

    def friction(self, stiff: Expression) -> Expression:
        """Where the true rate is far below its bound, the stabiliser is inertia that nothing resists, and rings."""
        share = MOST_FRICTION * self._part.contrast**2
        return share * stiff * (stiff / (stiff + STIFF / self._past.dt)) * self._drift

    def corrected(self, d: Expression, friction: Expression) -> Update:
        """The new value, from its difference d from the prediction."""
        m = self._part.mobility
        drift = self._drift
        new = (self._past.now + drift) + d
        # A mode on which no force acts has no inertia. In some units, squares are beyond the range of single precision.
        resistance = where(m > 0, 1 / m, 0.0)
        error = double(where(m > 0, d, 0.0))
        change = double(where(m > 0, drift + d, 0.0))
        false_damping = self.damping + self._part.contrast * m * self._part.linear  # Λ has the largest mobility
        sums = StepSums(
            gradient=Expression(WAVEVECTOR[0]) * double(new) ** 2,
            deviation_squared=error * error,
            work=double(self.minus_rhs * resistance) * change,
            change_dot_deviation=error * change,
            change_squared=change * change,
            friction=double(friction * resistance) * drift,
            defect=double(self._defect * resistance) * drift,
            steepness=double(self._part.explicit * resistance) * change * change,
            bias=abs(self._potential * false_damping * d) if tree_of(self._potential) else 0.0,
            power=self._potential * self._increment,
        )
        return Update(new, self.speed + self.inertia * d, sums)
