"""Whether rounding errors decide the result: by growing, or by hiding the motion."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.linear_stability import eigenvalues, growth_matrices, sample_waves
from hpc_coarsen.monitors.check import Check, Observation
from hpc_coarsen.stepping.stepper import Stepper

FLAT = 64  # last places of the field; neighbours this close differ by rounding alone
LET_GO = 0.01  # of a field's `settled` scale; smaller changes are not followed accurately
E_FOLDS = 2.0  # of growth, at most, from one observation to the next
EXPECTED_CHANGE = 0.1  # of a field's range. Until the end of a run, it may yet move this far
LEAST_CHANGE = 1e-7  # of its range; a field that has moved less is at rest
UNSEEN = 40  # last places; error control can't hold a run to less
REMNANT = 1000  # last places of a field's widest range, under which much of what is left of it is rounding
MOST_HIDDEN = 0.01  # of the distance that a field has moved


class Amplification(Check):
    """It warns of rounding errors that grow. Where a field is flat to rounding and that state is unstable, the rounding
    errors grow at its linear rate.

    Each probe carries a bound on what they can have become. A real signal that arrives soon passes the bound, and ends
    the suspicion. The first row of bounds is on the differences between neighbours. The second is on the changes in
    time, of a field that has become so nearly uniform and still that what was left of its motion is lost.
    """

    def __init__(self, equation: Equation, stepper: Stepper, box: Box, points: NDArray) -> None:
        super().__init__(equation, stepper)
        self._points, self._waves = points, sample_waves(box, 16)
        self._positions = np.pad((points * stepper.trip.pencils.grid.spacing), ((0, 0), (0, 3 - points.shape[1])))

    def next_time(self) -> float:
        """The time by which the probes should be read again."""
        return self.memory.get("due", math.inf)

    def __call__(self, seen: Observation) -> Iterator[str]:
        if seen.probes is None:
            return
        stepper, values = self._stepper, seen.probes[:, 0]
        sizes, spreads = np.array(
            [[[r.size], [r.high - r.low]] for r in stepper.history.levels[0].summary.ranges]
        ).swapaxes(0, 1)
        peaks, paths = (np.array([[getattr(past, key)] for past in stepper.meter.pasts]) for key in ("peak", "path"))
        rounding = FLAT * stepper.epsilon * sizes
        floors = np.array([rounding, np.maximum(rounding, [[LET_GO * each.settled] for each in stepper.motions])])
        differences = np.abs(seen.probes - seen.probes[:, :1]).max(axis=1)
        changes = np.abs(values - self.memory["values"]) if self.memory else np.full(values.shape, np.inf)
        signals = np.array([differences, np.where(paths > 1e3 * floors[1], np.maximum(changes, spreads), np.inf)])

        bounds = np.broadcast_to(floors, signals.shape)
        if self.memory and self.memory["due"] < math.inf:
            e_folds = np.array(self.memory["rates"]) * min(seen.time - self.memory["time"], 1e100)
            bounds = np.maximum(np.array(self.memory["bounds"]) * np.exp(np.minimum(e_folds, 200)), floors)
        is_quiet = signals <= bounds
        has_grown = is_quiet[0] & (bounds[0] > 0.1 * sizes) & (differences > 1e-5 * sizes)
        is_lost = is_quiet[1] & (bounds[1] > 1e-3 * peaks)
        for i in np.flatnonzero((has_grown | is_lost).any(axis=1)):
            yield self._warning(int(i), has_grown[i], seen.time)

        rates = self._rates(seen, values, is_quiet[0] | is_quiet[1], peaks)
        due = seen.time + E_FOLDS / rates.max() if rates.max() > 0 else math.inf
        self.memory = {"time": seen.time, "due": due, "values": values.tolist()}
        if due < math.inf:
            self.memory |= {"rates": rates.tolist(), "bounds": np.where(is_quiet, bounds, 0.0).tolist()}

    def _warning(self, field: int, has_grown: NDArray, time: float) -> str:
        where = f"near {self._place(self._points[has_grown.argmax()])} " * bool(has_grown.any())
        return (
            f"rounding errors are being amplified in {self._equation.names[field]}: {where}it has rested on an "
            f"unstable state, from which they grow. From about t = {self._time(time)} they decide what happens there. "
            f"Stop sooner{', use double precision' * self._is_single}, or give the disturbance a size that you choose, "
            "with initial.amplitude or model.temperature"
        )

    def _rates(self, seen: Observation, values: NDArray, is_quiet: NDArray, peaks: NDArray) -> NDArray:
        """The growth rate of each field at each probe where it is quiet. It shares the rate of the quiet fields that it
        acts on, and that act on it in turn.
        """
        if not is_quiet.any() or all(each.is_convex and not each.reaction for each in seen.stiffnesses):
            return np.zeros(values.shape)
        count, step = len(values), 1e-4 * np.where(peaks > 0, peaks, 1.0)  # so that probes in one phase are alike
        table = np.vstack([np.round(values / step), is_quiet, self._positions.T * self._equation.is_placed])
        _, distinct, alike = np.unique(table, axis=1, return_index=True, return_inverse=True)
        (x, y, z), quiet = self._positions[distinct].T, is_quiet[:, distinct].T
        matrices = growth_matrices(self._equation, values[:, distinct], (x, y, z, min(seen.time, 1e100)), self._waves)
        acts = ((matrices != 0).any(axis=1) & quiet[:, None] & quiet[:, :, None]) | np.eye(count, dtype=bool)
        reaches = np.linalg.matrix_power(acts, count)
        joined, rates = reaches & reaches.transpose(0, 2, 1) & quiet[:, None], np.zeros(quiet.shape)
        for group in np.unique(joined[quiet], axis=0):
            states = (joined[:, group.argmax()] == group).all(axis=1)
            fastest = eigenvalues(matrices[states][:, :, group][..., group]).real.max(axis=(1, 2))
            rates[np.ix_(states, group)] = np.nan_to_num(fastest)[:, None]
        return rates[alike.ravel()].T


class Regrowth(Check):
    """It warns of a pattern that has grown back from the size of its own rounding errors. A conserved field's longest
    waves hardly decay, so they keep the errors that were made while the field was large.
    """

    def __call__(self, seen: Observation) -> Iterator[str]:
        stepper = self._stepper
        for i, (field, past) in enumerate(zip(self._equation.fields, stepper.meter.pasts, strict=True)):
            now, widest = stepper.history.levels[0].summary.ranges[i], past.high - past.low
            if not (field.is_conserved and widest):
                continue
            spread = now.high - now.low
            least, before = self.memory[field.name] = min(
                self.memory.get(field.name, [1.0, 1.0]), [spread, widest], key=lambda pair: pair[0] / pair[1]
            )
            if least < REMNANT * stepper.epsilon * before and spread > max(30 * least, MOST_HIDDEN * before):
                advice = "Use double precision, or give" if self._is_single else "Give"
                yield (
                    f"rounding errors are being amplified in {field.name}: its pattern had faded to "
                    f"{least / before:.1g} of its size, and by t = {self._time(seen.time)} it has grown back, in part "
                    f"from them. {advice} it noise, with model.temperature"
                )


class Freezing(Check):
    """It warns of motion that rounding hides. A step loses a change that is under the field's last place, and can't
    feel a force that is under the force's.

    This adds up the motion that may have been lost in either way, and compares it with the motion that was seen.
    """

    def __call__(self, seen: Observation) -> Iterator[str]:
        stepper, count = self._stepper, len(self._equation.fields)
        memory = self.memory = self.memory or {
            "step": 0,
            "time": 0.0,
            **{key: [0.0] * count for key in ("hidden", "paths", "furthest")},
        }
        if seen.probes is not None:
            moved = np.sqrt(
                np.mean((seen.probes[:, 0] - memory.setdefault("first", seen.probes[:, 0].tolist())) ** 2, axis=1)
            )
            memory["furthest"] = np.maximum(memory["furthest"], moved).tolist()
        if stepper.order > 1:
            memory["changes"] = [each.change for each in stepper.motions]
        elif seen.spectra is not None and seen.spectra.change is not None:  # a first-order step does not sum its change
            memory["changes"] = np.sqrt(seen.spectra.change.sum(axis=1)).tolist()
        elif "changes" not in memory:
            return
        steps, duration = seen.step - memory["step"], (seen.time - memory["time"] if seen.dt < math.inf else 0.0)
        memory.update(step=seen.step, time=seen.time)
        for i, name in enumerate(self._equation.names):
            now = stepper.history.levels[0].summary.ranges[i]
            last_place = stepper.epsilon * math.hypot(now.mean, (now.high - now.low) / 4) / 2
            self._add_hidden(i, seen, steps, duration, last_place)
            memory["paths"][i] += steps * memory["changes"][i]
            share, distance = LEAST_CHANGE if seen.probes is None else EXPECTED_CHANGE, self._distance(i)
            expected = max(distance, share * max(now.high - now.low, now.size / 10))
            is_noise = now.size < UNSEEN * stepper.motions[i].rounding  # from the fields that act on it
            if (
                distance
                and not is_noise
                and memory["hidden"][i] + UNSEEN * stepper.epsilon * now.size > MOST_HIDDEN * expected
            ):
                advice = "Use double precision" if self._is_single else "Start nearer to the change that you study"
                yield (
                    f"rounding may have frozen {name}: by t = {self._time(seen.time)} it changes so little in a step "
                    f"that its true motion can't be told from rest. {advice}"
                )

    def _add_hidden(self, field: int, seen: Observation, steps: int, duration: float, last_place: float) -> None:
        """Errors fade in a field that is held in its place by a restoring force."""
        stepper, stiffness, time = self._stepper, seen.stiffnesses[field], seen.scales[field].time
        now, change = stepper.history.levels[0].summary.ranges[field], self.memory["changes"][field]
        # A first-order step's change is measured after it was rounded, and so does not show what was lost.
        lost = (
            steps * (min(change, last_place) if stepper.order > 1 else last_place) * _share_hidden(last_place, change)
        )
        if not stiffness.is_convex and now.high - now.low > FLAT * stepper.epsilon * now.size:
            lost += duration * last_place / time * _share_hidden(last_place / time, change / seen.dt)
        if (motion := stepper.motions[field]).dissipation > 0:  # error control allows what rounding could fake
            faked = min(abs(motion.speed_error), motion.curvature * motion.rounding**2 / motion.dissipation)
            lost += steps * motion.forced_change * faked
        fading = duration / time * stiffness.restoring / (stiffness.restoring + stiffness.curvature or 1.0)
        kept = -math.expm1(-fading) / fading if fading else 1.0
        self.memory["hidden"][field] = self.memory["hidden"][field] * math.exp(-fading) + lost * kept

    def _distance(self, field: int) -> float:
        """How far the field has moved. Its path overstates that if it goes to and fro, and the probes may miss it."""
        stepper = self._stepper
        path = stepper.meter.pasts[field].path
        if stepper.order == 1:
            now, then = stepper.history.levels[0].summary.ranges[field], stepper.origin.ranges[field]
            path = max(self.memory["paths"][field], *(abs(a - b) for a, b in zip(now, then, strict=True)))
        return min(max(2 * self.memory["furthest"][field], path / 10), path)


def _share_hidden(noise: float, signal: float) -> float:
    """Rounding averages out of a change that is far above it."""
    return noise and 1 / (1 + min(signal / noise / 8, 1e100) ** 2)
