"""Whether rounding errors grow until they decide the result."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.linear_stability import eigenvalues, growth_matrices, sample_waves
from hpc_coarsen.monitors.check import Check, Finding, Observation, Stop
from hpc_coarsen.stepping.stepper import Stepper

FLAT = 64  # last places of the field; neighbours this close differ by rounding alone
SEED = 8  # last places; a larger difference between neighbours outweighs rounding as the seed of what grows
LET_GO = 0.01  # of a field's `settled` scale; smaller changes are not followed accurately
E_FOLDS = 2.0  # of growth, at most, from one observation to the next
TIME_GROWTH = 1.05  # from one observation to the next, at most, if the rates may change with the time
MOST_RIPPLE = 1e-3  # of the field
MOST_UNSEEN = 1e4  # how many times the differences at a probe its bound may be
REMNANT = 1000  # last places of a field's widest range, under which much of what is left of it is rounding
REGROWN = 0.01  # of its earlier range
VISIBLE = 1e-5  # of the field; a difference so large has grown from rounding, and is not rounding itself


def amplified_in(name: str) -> str:
    """The headline of a finding that rounding errors grow in a field."""
    return f"rounding errors are being amplified in {name}"


class Amplification(Check):
    """The check for rounding errors that grow.

    Where a field is flat to rounding and that state is unstable, the rounding errors grow at its linear rate.

    Each probe carries a bound on what they can have become. A real signal that arrives soon passes the bound, and ends
    the suspicion. The first row of bounds is on the differences between neighbours. The second is on the changes in
    time, of a field that has become so nearly uniform and still that what was left of its motion is lost. That
    remainder goes on decaying unseen, which puts off the time at which it could matter.
    """

    def __init__(self, equation: Equation, stepper: Stepper, box: Box, points: NDArray) -> None:
        super().__init__(equation, stepper)
        self._points = points
        self._waves = sample_waves(box, 16)
        self._positions = np.pad((points * stepper.backend.pencils.grid.spacing), ((0, 0), (0, 3 - points.shape[1])))

    def __call__(self, seen: Observation) -> Iterator[Stop]:
        if seen.probes is None:
            return
        stepper = self._stepper
        values = seen.probes[:, 0]
        sizes, spreads = np.array(
            [[[r.size], [r.high - r.low]] for r in stepper.history.levels[0].summary.ranges]
        ).swapaxes(0, 1)
        peaks, paths = (np.array([[getattr(past, key)] for past in stepper.meter.records]) for key in ("peak", "path"))
        rounding = FLAT * stepper.epsilon * sizes
        floors = np.array(
            [SEED / FLAT * rounding, np.maximum(rounding, [[LET_GO * each.settled] for each in stepper.motions])]
        )
        differences = _smooth_differences(seen.probes, sizes)
        changes = np.abs(values - self.memory["values"]) if self.memory else np.full(values.shape, np.inf)
        signals = np.array([differences, np.where(paths > 1e3 * floors[1], np.maximum(changes, spreads), np.inf)])

        bounds = np.broadcast_to(floors, signals.shape)
        memory = self.memory
        duration = min(seen.time - memory.get("time", 0.0), 1e100)
        if "bounds" in memory:
            e_folds = np.array(memory["rates"]) * duration
            bounds = np.array(memory["bounds"]) * np.exp(np.clip(e_folds, 0, 200))
            # A field that dies out takes its errors with it. They have not grown just because it has shrunk below them.
            earlier_sizes = np.array(memory.get("sizes", sizes))
            shrinkage = np.divide(sizes, earlier_sizes, out=np.ones_like(sizes), where=sizes < earlier_sizes)
            bounds[0] *= np.where(e_folds > 0, 1.0, shrinkage)
            bounds = np.maximum(bounds, floors)
            # Errors that grow must show. If they don't, the linearisation has left out what holds them down.
            seen_differences = np.abs(seen.probes - seen.probes[:, :1]).max(axis=1)
            bounds[0] = np.minimum(bounds[0], MOST_UNSEEN * np.maximum(seen_differences, floors[0]))
        is_quiet = signals <= bounds
        rates = self._rates(seen, values, is_quiet, peaks)
        # In e-folds, what the bounds leave out: any decay, and a rise of the rate since the last observation.
        before = np.array(memory.get("rates", 0.0))
        left_out = (np.maximum(rates, before) - np.maximum(before, 0)) * duration if "rates" in memory else 0.0
        faded = np.where(is_quiet[1], np.minimum(memory.get("faded", 0.0) + np.asarray(left_out), 200), 0.0)

        has_grown = is_quiet[0] & (bounds[0] > 0.02 * sizes) & (differences > VISIBLE * sizes)
        remainder = bounds[1] * np.where(signals[1] > np.maximum(VISIBLE * sizes, floors[1]), 1.0, np.exp(faded))
        is_lost = is_quiet[1] & (remainder > 1e-3 * peaks)
        for i in np.flatnonzero((has_grown | is_lost).any(axis=1)):
            yield Stop("rounding", self._finding(int(i), has_grown[i], seen.time), is_state_sound=True)

        due = seen.time + E_FOLDS / rates.max() if rates.max() > 0 else math.inf
        if self._equation.is_timed:
            due = min(due, TIME_GROWTH * max(seen.time, stepper.estimate.scales.time))
        self.memory = {"time": seen.time, "due": due, "values": values.tolist()}
        if rates.any():
            kept = {"rates": rates, "bounds": np.where(is_quiet, bounds, 0.0), "faded": faded, "sizes": sizes}
            self.memory |= {key: each.tolist() for key, each in kept.items()}

    def _finding(self, field: int, has_grown: NDArray, time: float) -> Finding:
        where = f"near {self._place(self._points[has_grown.argmax()])} " if has_grown.any() else ""
        precision = ", use double precision" if self._is_single else ""
        return Finding(
            amplified_in(self._equation.names[field]),
            f"{where}it has rested on an "
            f"unstable state, from which they grow. From about t = {self._time(time)} they decide what happens there. "
            f"Stop sooner{precision}, or give the disturbance a size that you choose, with initial.amplitude or "
            "model.temperature",
        )

    def _rates(self, seen: Observation, values: NDArray, by_row: NDArray, peaks: NDArray) -> NDArray:
        """The growth rate of each field at each probe where it is quiet. It shares the rate of the quiet fields that it
        acts on, and that act on it in turn.
        """
        is_quiet = by_row[0] | by_row[1]
        is_stable = all(each.is_convex and not each.reaction for each in seen.stiffnesses)
        may_return = self._equation.is_driven and by_row[1].any()
        if not is_quiet.any() or (is_stable and not may_return):
            return np.zeros(values.shape)
        count = len(values)
        step = 1e-4 * np.where(peaks > 0, peaks, 1.0)  # so that probes in one phase are alike
        table = np.vstack([np.round(values / step), is_quiet, self._positions.T * self._equation.is_placed])
        columns = np.ascontiguousarray(np.where(is_quiet.any(axis=0), table, 0.0).T)
        _, distinct, alike = np.unique(columns.view(f"V{columns[0].nbytes}"), return_index=True, return_inverse=True)
        (x, y, z) = self._positions[distinct].T
        quiet = is_quiet[:, distinct].T
        matrices = growth_matrices(self._equation, values[:, distinct], (x, y, z, min(seen.time, 1e100)), self._waves)
        acts = ((matrices != 0).any(axis=1) & quiet[:, None] & quiet[:, :, None]) | np.eye(count, dtype=bool)
        reaches = np.linalg.matrix_power(acts, count)
        joined = reaches & reaches.transpose(0, 2, 1) & quiet[:, None]
        rates = np.zeros(quiet.shape)
        for group in np.unique(joined[quiet], axis=0):
            states = (joined[:, group.argmax()] == group).all(axis=1)
            fastest = eigenvalues(matrices[states][:, :, group][..., group]).real.max(axis=(1, 2))
            rates[np.ix_(states, group)] = np.nan_to_num(fastest)[:, None]
        return rates[alike.ravel()].T


def _smooth_differences(probes: NDArray, sizes: NDArray) -> NDArray:
    """The largest difference between neighbours at each probe, less any faint ripple that changes sign from point to
    point. A series of waves has one far from every interface, and it is no signal that has arrived.
    """
    centres, *lines = probes[:, :1], *np.split(probes[:, 1:], 3, axis=1)
    steps = np.diff(np.broadcast_arrays(centres, *lines), axis=0)  # by [step, field, axis, probe]
    alternates = (steps[0] * steps[1] < 0) & (steps[1] * steps[2] < 0)
    ripples = np.where(alternates, np.abs(steps).min(axis=0), 0.0).max(axis=1)
    differences = np.abs(steps[0]).max(axis=1)
    is_far = (differences <= MOST_RIPPLE * sizes).all(axis=0)  # from the interfaces of every field
    return differences - np.where(is_far, 3 * ripples, 0.0)


class Regrowth(Check):
    """The check for a pattern that has grown back from the size of its own rounding errors.

    A conserved field's longest waves hardly decay, so they keep the errors that were made while the field was large.
    """

    def __call__(self, seen: Observation) -> Iterator[Stop]:
        stepper = self._stepper
        for i, (field, past) in enumerate(zip(self._equation.fields, stepper.meter.records, strict=True)):
            now = stepper.history.levels[0].summary.ranges[i]
            widest = past.high - past.low
            if not (field.is_conserved and widest):
                continue
            spread = now.high - now.low
            least, before = self.memory[field.name] = min(
                self.memory.get(field.name, [1.0, 1.0]), [spread, widest], key=lambda pair: pair[0] / pair[1]
            )
            if least < REMNANT * stepper.epsilon * before and spread > max(30 * least, REGROWN * before):
                advice = "Use double precision, or give" if self._is_single else "Give"
                finding = Finding(
                    amplified_in(field.name),
                    f"its pattern had faded to "
                    f"{least / before:.1g} of its size, and by t = {self._time(seen.time)} it has grown back, in part "
                    f"from them. {advice} it noise, with model.temperature",
                )
                yield Stop("rounding", finding, is_state_sound=True)
