"""The default step of a run with noise. It is fixed, so it must suit all that the run will meet."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.tables.schema import DEFAULT_STOP, Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import Tree, evaluate
from hpc_coarsen.grid.derivatives import diagonal
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation, estimate_stiffness
from hpc_coarsen.models.field import Field
from hpc_coarsen.models.stiffness import linear_stability
from hpc_coarsen.models.stiffness_estimate import Stiffness, StiffnessEstimate
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.models.timetable import Piece, Timetable
from hpc_coarsen.planning.equation import box_of
from hpc_coarsen.planning.initial_estimates import expected_start, stability_limit, summary_of

REACH = 2.0  # standard deviations
SHARE = 0.1  # of the time in which the wave of an interface relaxes; twice that for a conserved field
EDDY_SHARE = 0.015  # of the time in which thermal eddies diffuse a field across a cell. S(k) is then within about 1%
DAMPING_ERROR = 0.25  # relative, of an oscillation's
LEAST_DAMPING = 0.002  # of its frequency
# Noise under this share of a field's range leaves its path as it was. No scatter then hides the step's error.
FAINT = 1e-3
FAINT_ERROR = 0.01  # is then the aim, over some e-folds of growth or decay
USUAL_E_FOLDS = 4.0
FEWEST_STEPS = 200
MOST_PIECES = 2000  # of the timetable, at which the stiffness is looked at. Only a wave has more, and it repeats
USUAL_DURATION = 1e4  # of the equation's times, if the stop does not say


class StepLimits:
    """The largest fixed steps that a first-order scheme can take, in the model's units, for a run of some duration."""

    def __init__(self, equation: Equation, box: Box, estimate: StiffnessEstimate, duration: float) -> None:
        self._equation = equation
        self._box = box
        self._estimate = estimate
        self._duration = duration
        self.tables = list(map(partial(_tabulated, box), equation.fields, estimate.stiffnesses()))

    def of_relaxation(self, stiffnesses: list[Stiffness]) -> float:
        """The limit that the relaxation of an interface sets."""
        return min(
            SHARE * (1 + field.is_conserved) * _relaxation_time(table, stiffness)
            for field, table, stiffness in zip(self._equation.fields, self.tables, stiffnesses, strict=True)
        )

    def of_flow(self, stiffnesses: list[Stiffness], summary: Summary, times: Sequence[float] | NDArray) -> float:
        """The limit that a flow sets at some times. Its noise must move a point by a small share of a cell in a step,
        and so must its walls and its forces. The step must also follow an interface that it relaxes.
        """
        if (flow := self._equation.flow) is None:
            return math.inf
        box = self._box
        cell = min(self._box.spacing)
        k2 = np.geomspace(*box.k2, 200)
        fluidities = 1 / (flow.typical_viscosity * k2 + flow.friction)
        fluidity = np.average(fluidities, weights=k2 ** (box.dimension / 2) * (k2 < (math.pi / cell) ** 2) + 1e-300)
        rates = [self._equation.temperature / math.prod(box.spacing) * fluidity / cell**2 / EDDY_SHARE]
        values = {
            name: np.array(each)[:, None] for name, each in zip(self._equation.names, summary.ranges, strict=True)
        }
        values |= {name: np.linspace(0, side, 17) for name, side in zip("xyz", box.lengths, strict=False)}

        def sizes(tree: Tree) -> NDArray:
            return np.nan_to_num(evaluate(tree, {**values, "t": np.reshape(times, (-1, 1, 1))}))

        speeds = [np.abs(sizes(each)).max() for wall in flow.wall_velocities for each in wall]
        is_resisted = flow.friction > 0 or flow.no_slip_axis is not None
        speeds += [
            fluidities[0] * (np.abs(each).max() if is_resisted else np.ptp(each) / 2) for each in map(sizes, flow.force)
        ]
        rates.append(max(speeds) / cell / SHARE)
        for i in flow.advected:
            size = self._equation.fields[i].amplitude or (summary.ranges[i].high - summary.ranges[i].low) / 2
            rates.append(flow.rate(stiffnesses[i].curvature * size**2 / 4, box.grid_wave()[0]) / SHARE / 2)
        return 1 / max(rates) if any(rates) else math.inf

    def of_oscillation(self, values: Sequence[float], time: float) -> float:
        """The limit that oscillations about uniform fields with these values set. A step adds ω² dt / 2 to the growth
        rate of an oscillation, which may be far more than its damping.
        """
        if not _can_oscillate(self._equation):
            return math.inf
        rates = self._rates(values, time)
        rates = rates[np.abs(rates.imag) > 1e-3 * np.abs(rates.real)]
        dampings = np.maximum(np.abs(rates.real), np.maximum(LEAST_DAMPING * np.abs(rates.imag), 1 / self._duration))
        return float((2 * DAMPING_ERROR * dampings / rates.imag**2).min(initial=math.inf))

    def of_growth(self, values: Sequence[float]) -> float:
        """The limit that the growth of small waves sets, on uniform fields with these values at the start."""
        fastest = self._rates(values, 0.0).real.max()
        return SHARE / fastest if fastest > 0 else math.inf

    def of_regrowth(self, means: Sequence[float], most_e_folds: float) -> float:
        """The limit for a field that decays towards 0 and grows back, and must be followed through every e-fold of
        both. At the rate λ, a step adds λ² dt² / 2 to its relative error. One that decays into its noise needs no such
        care.
        """
        step = math.inf
        interval = self._duration / 40
        for i, field in enumerate(self._equation.fields if self._equation.is_timed else ()):
            if field.keeps_zero:
                values = [*means[:i], 0.0, *means[i + 1 :]]
                rates = np.array(
                    [self._matrices(values, interval * (n + 0.5))[..., i, i].real.max() for n in range(40)]
                )
                decay = -interval * rates.cumsum()
                if 1 < decay.max() < most_e_folds and decay[-1] < decay.max():
                    step = min(step, 2 * FAINT_ERROR / (interval * np.sum(rates[decay > -1] ** 2)))
        return step

    def _rates(self, values: Sequence[float], time: float) -> NDArray:
        return linear_stability.eigenvalues(self._matrices(values, time))

    def _matrices(self, values: Sequence[float], time: float) -> NDArray:
        where = (*linear_stability.middle_of(self._box)[:3], time)
        return linear_stability.growth_matrices(
            self._equation, values, where, linear_stability.sample_waves(self._box, 16)
        )


def thermal_step(case: Case, equation: Equation) -> float:
    """The default dt in the user's units: 1, 2 or 5 times a power of ten, so that round times are whole steps."""
    grid = case.grid.build().in_units_of(equation.units.length)
    units = equation.units
    start = expected_start(case, equation) or _guessed_start(case, equation)
    box = box_of(grid)
    estimate = estimate_stiffness(equation, start, grid.k2_range())
    end = case.stop.time if case.stop.goals() else DEFAULT_STOP
    duration = end / units.time if end else USUAL_DURATION * estimate.scales.time
    limits = StepLimits(equation, box, estimate, duration)
    times = duration * np.concatenate([np.linspace(0, 1, 41), np.geomspace(1e-6, 1, 23)]) * equation.is_timed
    pieces = list(islice(Timetable(equation, start, box.lengths, box.spacing).pieces(0.0, duration), MOST_PIECES))
    moments = np.unique([*times, *(piece.end for piece in pieces if piece.end < duration)])  # however brief a pulse is
    stiffnesses, swings = _heated(case, equation, estimate, start, limits.tables, moments, duration)

    relaxation = min(limits.of_relaxation(stiffnesses), limits.of_flow(stiffnesses, start, moments))
    parameters = _limit_of_parameters(pieces, duration)
    oscillation = math.inf
    means = [each.mean for each in start.ranges]
    if _can_oscillate(equation):
        for time in np.unique(times[::10]):
            for values in (means, _nearest_rest(equation, start, (*linear_stability.middle_of(box)[:3], time))):
                oscillation = min(oscillation, limits.of_oscillation(values, time))
    step = min(relaxation, parameters, oscillation)

    by_field = zip(equation.fields, start.ranges, estimate.pushes(np.append(moments, duration)), strict=True)
    sizes = [field.amplitude or each.high - each.low or each.size or coming for field, each, coming in by_field]
    loudest = max((swing / size for swing, size in zip(swings, sizes, strict=True) if size), default=1.0)
    if loudest < FAINT:
        step = min(relaxation / SHARE * 2 * FAINT_ERROR / USUAL_E_FOLDS, parameters / 6, oscillation / 10)
        step = min(step, duration / FEWEST_STEPS)  # the waves of the start may be faster than any interface's
        step = min(step, limits.of_regrowth(means, most_e_folds=-math.log(max(loudest, 1e-30))))
    if case.scheme.name == "euler":
        step = min(step, 0.6 * stability_limit(equation, grid, stiffnesses, step / SHARE))
    step *= units.time * (1 + 1e-5)
    power = math.floor(math.log10(step))
    return max(each for digit in (0.5, 1, 2, 5) if (each := float(f"{digit}e{power}")) <= step)


def _limit_of_parameters(pieces: Sequence[Piece], duration: float) -> float:
    """The step that follows the parameters at their mean rate of change. One that meets a pulse is cut up there."""
    change = sum(each.rate * (min(each.end, duration) - each.start) for each in pieces if each.rate < math.inf)
    return SHARE * min(pieces[-1].end, duration) / change if change else math.inf


def _can_oscillate(equation: Equation) -> bool:
    """What only relaxes can't, and one field can only as a wave that travels."""
    return not equation.is_plain or (equation.has_sources and len(equation.fields) > 1)


def _tabulated(box: Box, field: Field, stiffness: Stiffness) -> NDArray:
    """Rows of k², M and Λ, along the diagonal."""
    direction = [len(box.lengths) ** -0.5 * (axis < len(box.lengths)) for axis in range(3)]
    waves = np.geomspace(*box.k2, 200)
    return np.array(
        np.broadcast_arrays(waves, *field.bounded_symbols(stiffness, waves, *np.outer(direction, waves**0.5))[:2])
    )


def _relaxation_time(table: NDArray, stiffness: Stiffness) -> float:
    """The time of the shortest wave whose Λ is under |f″|/2, or if f is too flat for that, of one near the grid's."""
    k2, mobility, linear = table
    half = stiffness.curvature / 2
    softer = np.flatnonzero((linear <= half) & (k2 <= k2[-1] / 4))
    wave = softer[-1] if len(softer) else np.searchsorted(k2, k2[-1] / 16)
    rate = stiffness._replace(mobility=stiffness.mobility or 1.0).relaxation_rate(mobility[wave], linear[wave])
    return 1 / (rate or 1.0)


def _heated(
    case: Case,
    equation: Equation,
    estimate: StiffnessEstimate,
    start: Summary,
    tables: list[NDArray],
    times: NDArray,
    duration: float,
) -> tuple[list[Stiffness], NDArray]:
    """The stiffness about the start and the phases, at the worst of some times, and each field's thermal swing. That
    grows until it is the swing of a Gaussian with this stiffness.
    """
    units = equation.units
    grid = case.grid.build().in_units_of(equation.units.length)
    phases = [(each - units.offset) / units.field for each in equation.wells.phases] if equation.wells else []
    centres = [np.reshape([*each, *phases], (-1, *[1] * grid.dimension)) for each in start.ranges]

    def gaussian_swing(field: Field, table: NDArray, stiffness: Stiffness) -> float:
        softness = 1 / np.maximum(stiffness.curvature + table[2], 1e-100)
        # A wave that relaxes too slowly to settle in the run only diffuses. One with no mobility has no noise.
        mobility = 0.0 if field.mobility.is_zero else (stiffness.mobility or 1.0) * table[1]
        softness = np.minimum(softness, 2 * mobility * duration)
        mean = diagonal(grid, None, lambda k2, *_: np.interp(k2, table[0], softness))
        return REACH * math.sqrt(equation.temperature / math.prod(grid.spacing) * mean)

    def summary_with(swings: NDArray, times: NDArray) -> Summary:
        return summary_of(
            centres, swings.tolist(), equation, case.grid.build(), times.reshape(-1, 1, *[1] * grid.dimension)
        )

    stiffnesses = estimate.stiffnesses()
    swings = np.zeros(len(tables))
    if len(times) > 1:  # each statistic's worst time is enough for the rest
        statistics = np.array([list(summary_with(swings, each).statistics.values()) for each in times[:, None]])
        times = times[np.unique(np.nan_to_num(statistics, nan=-math.inf).argmax(axis=0))]
    for _ in range(24):
        wanted = np.array(list(map(gaussian_swing, equation.fields, tables, stiffnesses)))
        swings = np.clip(wanted, swings, np.maximum(1.25 * swings, wanted / 100))
        summary = summary_with(swings, times)
        if not math.isfinite(sum(summary.flat())):  # the edge of the energy's range
            break
        stiffnesses = estimate.stiffnesses(summary)
    return stiffnesses, wanted


def _nearest_rest(equation: Equation, start: Summary, where: linear_stability.Where) -> list[float]:
    """A uniform state at rest, about which the fields may circle. If none is found, it is the start's means."""
    from scipy.optimize import root  # slow to load

    means, sizes = np.array([[each.mean, each.size or 1.0] for each in start.ranges]).T
    found = root(
        lambda u: linear_stability.uniform_rates(equation, u * sizes, where) / sizes, means / sizes, method="lm"
    )
    return (found.x * sizes if found.success else means).tolist()


def _guessed_start(case: Case, equation: Equation) -> Summary:
    """A uniform stand-in for a start from a file or from Python."""
    units = equation.units
    means = [0.0 if each.mean is None else (each.mean - units.offset) / units.field for each in case.starts().values()]
    start = summary_of(list(map(np.array, means)), [0.0] * len(means), equation, case.grid.build())
    if not math.isfinite(sum(start.flat())):
        raise InputError("give scheme.dt: with noise, its default depends on where this equation's fields start")
    return start
