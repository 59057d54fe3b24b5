"""The stiffness, phases and scales of a `Model`, found in advance by exploring its potential f(φ).

A user's f may be defined on part of the line only, and is huge where the field never goes. So nothing here assumes a
range: it walks downhill from the field's own, and takes a value at which f fails for the edge of its domain.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from hpc_coarsen.errors import InputError
from hpc_coarsen.models.model import Model, ScaledModel, checked_sample, values_of
from hpc_coarsen.models.stiffness_estimate import FieldRates, Scales, Stiffness, StiffnessEstimate
from hpc_coarsen.models.summary import Span, Summary
from hpc_coarsen.models.thermodynamics.double_well import lever_rule
from hpc_coarsen.models.thermodynamics.phases import common_tangent

RANGE_STEPS = 128  # a range of φ is rounded outward to this fraction of the amplitude
FARTHEST = 1e6  # amplitudes; an energy that falls for this far has no phase there
SAMPLES = 65


class PotentialStiffness(StiffnessEstimate):
    """The estimate for a field that starts within `start`. `k2` are the smallest and largest k² of the grid."""

    def __init__(self, model: Model, start: Span, k2: Span) -> None:
        self._model = model
        self._k2 = k2
        self._conserved = model.mobility(0.0) == 0
        self._is_defined = cache(self._evaluates)
        self._curvatures = cache(self._find_curvatures)
        self._outward = lru_cache(maxsize=4)(self._round_outward)  # each step asks again about the same `reach`
        self._phases = cache(self._find_phases)
        self._least_linear = float(values_of(model.linear, [*np.geomspace(*k2, 200), k2[0] * self._conserved]).min())

        self.reach: Span = (-model.amplitude, model.amplitude)
        """Where the field is bound to go. The stabiliser covers this from the start."""
        self.scales = Scales(1.0, 1.0)
        phases: tuple[float, ...] = self.reach
        if not isinstance(model, ScaledModel):
            checked_sample(model, "potential", np.array(start))
            checked_sample(model, "force", np.array(start))
            low, high = self._outward(*start)
            phases = self._phases(low, high)
            self.reach = (min(start[0], *phases), max(start[1], *phases)) if phases else start
            self._check_force(*self._outward(*self.reach))
            self.scales = self._find_scales(*(phases if len(phases) == 2 else self._outward(*self.reach)))
        self.starts_beyond_phases = len(phases) == 2 and (
            max(phases[0] - start[0], start[1] - phases[1]) > 0.05 * (phases[1] - phases[0])
        )

    def stiffnesses(self, summary: Summary | None = None) -> list[Stiffness]:
        low, high = self.reach if summary is None else summary.ranges[0][1:]
        least, most = self._curvatures(*self._outward(min(low, self.reach[0]), max(high, self.reach[1])))
        softest = self._curvatures(*self._outward(low, high))[0] + self._least_linear
        return [Stiffness(most, max(-least, most), softest >= 0, restoring=max(softest, 0.0))]

    def error_scale(self, field: int, summary: Summary, rates: FieldRates) -> float:
        return math.hypot(self.scales.length * rates.gradient, self.scales.time * rates.drift)

    def save(self) -> dict[str, Any]:
        return {"reach": self.reach}

    def restore(self, saved: dict[str, Any], is_adaptive: bool) -> None:
        if "reach" in saved:
            self.reach = tuple(saved["reach"])
        elif not is_adaptive:  # a step of a given size goes on with the stabiliser that version 0.1.0 gave it
            self.reach = (-self._model.amplitude, self._model.amplitude)

    def bulk_energy(self, summary: Summary) -> float:
        mean, low, high = summary.ranges[0]
        if isinstance(self._model, ScaledModel):
            return lever_rule(self._model.energies, mean)
        f = self._model.potential
        match self._phases(*self._outward(min(low, self.reach[0]), max(high, self.reach[1]))):
            case (a, b):
                return float(f(a) + (f(b) - f(a)) * (mean - a) / (b - a))
            case (phase,):
                return float(f(phase))
        return float(f(mean))

    def sample_points(self) -> dict[str, list[float]]:
        """Some values of k² and φ that the run has to do with."""
        low, high = self._outward(*self.reach)
        phi = [low + share * (high - low) for share in (0.035, 0.345, 0.585, 0.895)]
        return {"k2": [0.0, *(self._k2[1] * share for share in (0.0007, 0.019, 0.066, 0.36))], "phi": phi}

    def _evaluates(self, phi: float) -> bool:
        try:
            with np.errstate(all="ignore"):
                return math.isfinite(self._model.potential(phi)) and math.isfinite(self._model.force(phi))
        except Exception:  # the user's function, outside its domain
            return False

    def _round_outward(self, low: float, high: float) -> Span:
        """Rounded to half-odd steps, so that rounding in a field that rests at ±1 can't move it."""
        step = self._model.amplitude / RANGE_STEPS
        return self._rounded(low, -step), self._rounded(high, step)

    def _rounded(self, phi: float, step: float) -> float:
        for _ in range(20):
            index = math.floor(phi / step + 0.5) + 0.5
            if self._is_defined((index + 4) * step):
                return index * step
            step /= 4  # near the edge of the domain, where f″ changes fast
        return phi

    def _find_curvatures(self, low: float, high: float) -> Span:
        """The least and the largest f″."""
        h = 1e-5 * max(self._model.amplitude, abs(low), abs(high))
        while h > 1e-18 * (high - low) and not (self._is_defined(low - 100 * h) and self._is_defined(high + 100 * h)):
            h /= 4
        phi = np.linspace(low, high, SAMPLES)
        force = partial(values_of, self._model.force)
        slopes = (force(phi + h) - force(phi - h)) / (2 * h)
        slopes = slopes[np.isfinite(slopes)]
        return (float(slopes.min()), float(slopes.max())) if len(slopes) else (0.0, 0.0)

    def _find_phases(self, low: float, high: float) -> tuple[float, ...]:
        """The minima of f that the two ends roll into, or for a conserved field the points of the common tangent."""
        f = self._model.potential
        close = 1e-4 * self._model.amplitude

        def minima(slope: float, ends: Span) -> Span | None:
            a, b = (self._downhill(end, slope) for end in ends)
            return None if a is None or b is None or (self._conserved and b - a < close) else (a, b)

        slope = (f(high) - f(low)) / (high - low) if self._conserved and high > low else 0.0
        found = common_tangent(f, minima, slope, (low, high), 50 if self._conserved else 1, close / 1000)
        return () if found is None else found[: 1 + (found[1] - found[0] >= close)]

    def _downhill(self, phi: float, slope: float) -> float | None:
        """The first minimum of f − slope × φ below a point, or the edge of the domain."""
        force = self._model.force
        amplitude = self._model.amplitude
        if not self._evaluates(phi):
            return None
        step = math.copysign(amplitude / RANGE_STEPS, slope - force(phi))
        growth = 1.02
        while abs(step) > 1e-14 * max(amplitude, abs(phi)):
            if abs(phi) > FARTHEST * amplitude:
                return None
            if self._evaluates(phi + step) and (force(phi + step) - slope) * step < 0:
                phi = phi + step
                step = step * growth
            else:
                step = step / 2
                growth = 1.0
        return phi

    def _check_force(self, low: float, high: float) -> None:
        model = self._model
        phi = np.linspace(low, high, 22)[1:-1]
        h = 1e-5 * (high - low)
        force, above, below = (
            checked_sample(model, name, points)
            for name, points in (("force", phi), ("potential", phi + h), ("potential", phi - h))
        )
        slope = (above - below) / (2 * h)
        worst = np.abs(force - slope).argmax()
        if abs(force[worst] - slope[worst]) > 1e-5 * np.abs(force).max() + 1e-13 * np.abs(above).max() / h:
            raise InputError(
                f"the model's force is not the derivative of its potential: at phi = {phi[worst]:.3g} the force is "
                f"{force[worst]:.6g} and the derivative {slope[worst]:.6g}"
            )

    def _find_scales(self, low: float, high: float) -> Scales:
        """The wave whose Λ is half the largest |f″| sets both. Where f has one well, the grid sets the length."""
        model = self._model
        (least, most) = self._curvatures(low, high)
        half = max(-least, most) / 2
        k2 = self._k2[1] / 16
        if least < 0:
            tried = np.geomspace(*self._k2, 200)
            softer = np.flatnonzero(values_of(model.linear, tried) < half)
            below, k2 = tried[[softer[-1], min(softer[-1] + 1, len(tried) - 1)]] if len(softer) else (k2, k2)
            for _ in range(50):
                middle = (below + k2) / 2
                below, k2 = (middle, k2) if model.linear(middle) < half else (below, middle)
        rate = Stiffness(most, 2 * half, is_convex=False).relaxation_rate(model.mobility(k2), model.linear(k2))
        return Scales(float(f"{k2**-0.5:.7g}"), float(f"{1 / rate:.7g}") if rate > 0 else 1.0)
