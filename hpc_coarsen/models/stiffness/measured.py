"""The stiffness of an equation that can't be explored in advance. Its bounds are measured on the grid in every step."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.operators import IDENTITY
from hpc_coarsen.formulas.tree import names_in
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.mechanics.flow_graph import BOUNDS
from hpc_coarsen.models.stiffness.linear_stability import wave_directions
from hpc_coarsen.models.stiffness_estimate import FieldRates, Scales, Stiffness, StiffnessEstimate
from hpc_coarsen.models.summary import Span, Statistic, Summary
from hpc_coarsen.models.thermodynamics.double_well import lever_rule

# The kinds of `Statistic`. The first two are means over the grid.
WALL_ENERGY = Statistic("the walls' share of the energy")
WATCHED = Statistic("the sum of the sources and mobilities")  # a NaN shows in it, where a maximum would pass it over
# The others are maxima, for each field.
CURVATURE = "the size of ∂μ/∂φ"
SOFTNESS = "minus the least eigenvalue of ∂μ/∂φ"
REACTION = "the size of ∂source/∂φ"
COUPLING = "the effect of the other fields"
MOBILITY, MINUS_MOBILITY = "M", "−M"  # if that varies
COEFFICIENT, MINUS_COEFFICIENT = "a coefficient", "minus a coefficient"  # for each kind of term with derivatives

FAINT = 1e-3  # of a push that is to come


class _Table(NamedTuple):
    """A field's symbols for each of some k², in the direction in which they are least."""

    mobility: list[float]
    linear: list[float]  # the largest Λ that its terms with derivatives amount to. It rises with k
    excess: list[float]  # the middle of that Λ's range, less half of the distance to its ends. It rises too
    least: float  # that Λ can be, for any wave


class MeasuredStiffness(StiffnessEstimate):
    """`lengths` are the box's, and `energies` are f in the phases, if this is a double well in its scaled form."""

    def __init__(
        self, equation: Equation, start: Summary, k2: Span, lengths: Sequence[float], energies: Span | None
    ) -> None:
        self._equation = equation
        self._fields = equation.fields
        self._start = start
        self._energies = energies
        self._places = _places(equation, lengths) if equation.is_timed else []
        self._latest: tuple[Summary | None, list[Stiffness]] = (None, [])
        self._pushes: dict[int, list[float]] = {}
        self._k2 = np.geomspace(*k2, 200).tolist()
        self._grid_wave = max(k2[1] / 16, k2[0])
        k = np.sqrt(self._k2)
        is_isotropic = names_in(*(field.linear for field in self._fields)) <= {"k2"}
        directions = np.eye(len(lengths)) if is_isotropic else wave_directions(len(lengths))
        along = np.pad(directions.T, ((0, 3 - len(lengths)), (0, 0)))
        self._waves = (k**2, *(k * along[..., None]))  # by [direction, k]
        self._tables = lru_cache(maxsize=4 * len(self._fields))(self._tabulate)
        self._scales_of = lru_cache(maxsize=4 * len(self._fields))(self._find_scales)
        active = self._soonest_active()
        moving = [i for i, field in enumerate(self._fields) if not field.is_frozen] or [0]
        found = [self.scales_at(i, active) for i in moving]
        self.scales = Scales(1.0, 1.0)
        if energies is None:
            self.scales = Scales(*(float(f"{min(each):.7g}") for each in zip(*found, strict=True)))

    def stiffnesses(self, summary: Summary | None = None) -> list[Stiffness]:
        summary = summary or self._start
        if summary is not self._latest[0]:  # a state is asked about many times, in its own step and in the next
            self._latest = summary, [self._stiffness(field, summary) for field in range(len(self._fields))]
        return self._latest[1]

    def scales_at(self, field: int, summary: Summary) -> Scales:
        return Scales(*self._scales_of(field, self.stiffnesses(summary)[field])[:2])

    def error_scale(self, field: int, summary: Summary, rates: FieldRates) -> float:
        """A uniform field may begin to move here, so its speed counts too. Where f is nearly flat the length and the
        time are no guide, and the field's own range bounds what they give.
        """
        stiffness = self.stiffnesses(summary)[field]
        length, time, briefest = self._scales_of(field, stiffness)
        spread = summary.ranges[field].high - summary.ranges[field].low
        moving = max(briefest * rates.speed, min(time * rates.speed, max(rates.travelled, spread) / 2))
        coming = max(FAINT * self._coming_pushes(rates.time)[field] - rates.path, 0.0)
        return math.hypot(min(length * rates.gradient, spread / 2), moving, coming)

    def bulk_energy(self, summary: Summary) -> float:
        of_phases = lever_rule(self._energies, summary.ranges[0].mean) if self._energies else 0.0
        return summary.statistics[WALL_ENERGY] + of_phases

    def pushes(self, times: NDArray) -> list[float]:
        found = [0.0] * len(self._fields)
        for i, rate in enumerate(self._rates(self._start, times) if self._equation.is_timed else ()):
            push = rate - rate[..., :1]
            unresisted = _largest((np.diff(times) * push[..., :-1]).cumsum(axis=-1))
            if not self._fields[i].keeps_zero:
                found[i] = min(self.scales.time * _largest(push), unresisted)
        return found

    def _coming_pushes(self, time: float) -> list[float]:
        """The `pushes` up to a few times this time."""
        octave = math.floor(math.log2(max(time / self.scales.time, 1)))
        if octave not in self._pushes:
            times = self.scales.time * 2.0**octave * np.linspace(0.5 * bool(octave), 4, 4000)
            self._pushes[octave] = self.pushes(times)
        return self._pushes[octave]

    def _soonest_active(self) -> Summary:
        """The start, with the stiffest parameters up to the first time by which they could have changed it. An
        equation that is switched on slowly has no scales of its own at t = 0.
        """
        start = self._start
        if not self._equation.is_timed:
            return start
        times = np.geomspace(1e-40, 1e40, 641)
        _, values = self._equation.statistic_values(_typical_values(start), *self._places, times)
        table = np.array([np.fmax.reduce((each + 0 * times).reshape(-1, len(times)), axis=0) for each in values])
        names = list(self._equation.maxima)
        at_start = [start.statistics[name] for name in names]
        table = np.fmax.accumulate(np.fmax(np.where(np.isfinite(table), table, np.nan).T, at_start))

        def by(index: int) -> Summary:
            return start._replace(
                statistics={**start.statistics, **dict(zip(names, table[index].tolist(), strict=True))}
            )

        def has_acted(index: int) -> bool:
            summary = by(index)
            return times[index] >= min(
                self.scales_at(i, summary).time if stiffness.mobility or stiffness.reaction else math.inf
                for i, stiffness in enumerate(self.stiffnesses(summary))
            )

        first = bisect.bisect_left(range(len(times)), True, key=has_acted)
        return by(first) if first < len(times) else start

    def _rates(self, summary: Summary, times: NDArray) -> list[NDArray]:
        """Roughly each ∂φ/∂t, by [value of the fields, place, time]."""
        terms = self._equation.local_terms(_typical_values(summary), *self._places, times)
        rates = []
        for i, (field, (force, source, factor)) in enumerate(zip(self._fields, terms, strict=True)):
            stiffness = self.stiffnesses(summary)[i]
            length = self._scales_of(i, stiffness)[0]
            if field.has_variable_mobility and field.is_conserved:  # M then acts on the differences of μ alone
                spread = summary.ranges[i].high - summary.ranges[i].low
                force = stiffness.mobility * force + factor * stiffness.curvature * spread
            else:
                force = factor * force
            mobility = _interpolated(
                length**-2, self._k2, self._table(i, stiffness.mobility, stiffness.derivative_bounds).mobility
            )
            rate = source - mobility * force + 0 * times + self._by_derivatives(i, summary, times, 1 / length)
            rates.append(np.where(np.isfinite(rate), rate, np.nan))
        return rates

    def _by_derivatives(self, field: int, summary: Summary, times: NDArray, k: float) -> Any:
        """Roughly what the terms with derivatives add to ∂φ/∂t, if they depend on the time."""
        equation = self._equation
        slopes = [] if equation.is_plain else equation.slopes[field]
        timed = [
            (n, each)
            for n, each in enumerate(slopes)
            if each.operator != IDENTITY and "t" in names_in(each.coefficient)
        ]
        if not timed:
            return 0.0
        values = equation.slope_values(_typical_values(summary), *self._places, times)[field]
        spreads = [each.high - each.low for each in summary.ranges]
        # Unequal weights keep one term from hiding another, as those along x and y of a velocity that turns might.
        return sum(
            values[n] * abs(s.operator.symbol(k * k, k, k, k)) * spreads[s.field] / math.sqrt(1 + n) for n, s in timed
        )

    def _table(self, field: int, factor: float, bounds: tuple[float, ...]) -> _Table:
        """The symbols of a field whose mobility has this largest factor, and whose `derivative_bounds` are these."""
        return self._tables(field, *(factor, bounds) if self._fields[field].has_derivative_rates else (1.0, ()))

    def _tabulate(self, index: int, factor: float, bounds: tuple[float, ...]) -> _Table:
        field = self._fields[index]
        stiffness = Stiffness(0.0, 0.0, False, mobility=factor, derivative_bounds=bounds)
        *symbols, _ = np.broadcast_arrays(*field.bounded_symbols(stiffness, *self._waves), self._waves[1])
        mobility, most, least = (each.min(axis=0) for each in symbols)
        linear, excess = (np.minimum.accumulate(each[::-1])[::-1] for each in (most, least + (most - least) / 4))
        at_zero = math.inf if field.is_conserved else field.symbols(0.0, 0.0, 0.0, 0.0)[1]
        return _Table(mobility.tolist(), linear.tolist(), excess.tolist(), min(least.min(), at_zero))

    def _stiffness(self, field: int, summary: Summary) -> Stiffness:
        statistics = summary.statistics
        curvature = statistics[Statistic(CURVATURE, field)]
        if self._energies is not None:
            curvature = max(curvature, 2.0)  # which a scaled double well has in its phases
        least = most = 1.0
        if self._fields[field].has_variable_mobility:
            least = -statistics[Statistic(MINUS_MOBILITY, field)]
            most = max(statistics[Statistic(MOBILITY, field)], 0.0)
        bounds = self._bounds(field, summary)
        restoring = float(self._table(field, most, bounds).least - statistics[Statistic(SOFTNESS, field)])
        return Stiffness(
            highest_curvature=curvature,
            curvature=curvature,
            is_convex=restoring >= 0,
            reaction=statistics[Statistic(REACTION, field)],
            mobility=most,
            least_mobility=least,
            restoring=max(restoring, 0.0),
            coupling=statistics[Statistic(COUPLING, field)],
            derivative_bounds=bounds,
            flow_bounds=self._flow_bounds(field, summary),
        )

    def _flow_bounds(self, field: int, summary: Summary) -> tuple[float, ...]:
        if not (self._equation.flow and field in self._equation.flow.advected):
            return ()
        *others, buoyancy = (summary.mechanics.get(f"{key} of {self._fields[field].name}", 0.0) for key in BOUNDS)
        return *others, buoyancy * (summary.ranges[field].high - summary.ranges[field].low)

    def _bounds(self, field: int, summary: Summary) -> tuple[float, ...]:
        """For each kind of term with derivatives, the middle of its coefficient's range if that damps, and the distance
        from there to the further end.
        """
        found = []
        for term in range(len(self._fields[field].derivative_rates.bounds) // 2):
            upper = summary.statistics[Statistic(COEFFICIENT, field, term)]
            minus_lower = summary.statistics[Statistic(MINUS_COEFFICIENT, field, term)]
            middle = max((upper - minus_lower) / 2, 0.0)
            found += [middle, max(middle + minus_lower, 0.0)]
        return tuple(found)

    def _find_scales(self, field: int, stiffness: Stiffness) -> tuple[float, float, float]:
        """The length and the time of the wave whose Λ is half of the explicit terms' slope, which is most often just
        |f″|, and a time no longer than the grid's.
        """
        mobilities, linear, excess, _ = self._table(field, stiffness.mobility, stiffness.derivative_bounds)
        k2 = _interpolated(stiffness.curvature / 2, excess, self._k2) if excess[-1] > 0 else math.inf
        k2 = min(k2, 4 * self._grid_wave)

        def time_at(k2: float) -> float:
            mobility = _interpolated(k2, self._k2, mobilities)
            ell = _interpolated(k2, self._k2, linear)
            return 1 / (stiffness.relaxation_rate(mobility, ell) or 1.0)

        return k2**-0.5, time_at(k2), time_at(max(k2, self._grid_wave))


def _interpolated(x: float, xs: list[float], ys: list[float]) -> float:
    """As `np.interp`, which takes several times as long for one number. Each step needs a few for each field."""
    i = bisect.bisect_right(xs, x)
    if i in (0, len(xs)):
        return ys[max(i - 1, 0)]
    return ys[i - 1] + (ys[i] - ys[i - 1]) * (x - xs[i - 1]) / (xs[i] - xs[i - 1])


def _typical_values(summary: Summary) -> list[NDArray]:
    """Each field's mean, least and largest value, shaped to broadcast against places and times."""
    return [np.array(each)[:, None, None] for each in summary.ranges]


def _places(equation: Equation, lengths: Sequence[float]) -> list[NDArray | float]:
    """x, y and z of some points, spread over the axes that matter."""
    used = names_in(*(tree for each in equation.fields for tree in (each.force, each.source, each.mobility.factor)))
    axes = [axis for axis in range(len(lengths)) if "xyz"[axis] in used]
    shares = np.linspace(0, 1, (1, 33, 9, 5)[len(axes)]).clip(1e-9, 1 - 1e-9)
    table = np.array(list(itertools.product(shares, repeat=len(axes))))
    return [table[:, axes.index(axis), None] * lengths[axis] if axis in axes else 0.0 for axis in range(3)]


def _largest(values: NDArray) -> float:
    """The largest finite size. The typical values need not occur together, so some may be outside the range of f."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
