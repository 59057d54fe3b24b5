"""Whether rounding hides a field's motion."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hpc_coarsen.models.equation import Equation
from hpc_coarsen.monitors.check import Check, Finding, Observation, Stop
from hpc_coarsen.monitors.precision_trial import Twin, lost_speeds
from hpc_coarsen.monitors.rounding import FLAT
from hpc_coarsen.stepping.stepper import Stepper

EXPECTED_CHANGE = 0.1  # of a field's range. Until the end of a run, it may yet move this far
LEAST_CHANGE = 1e-7  # of its range; a field that has moved less is at rest
UNSEEN = 40  # last places; error control can't hold a run to less
LEAST_LOST = 10  # last places; a smaller loss is only the precision that the user chose
MOST_HIDDEN = 0.01  # of the distance that a field has moved
TRIAL_LASTS = 1.5  # until the number of steps has grown by this factor
LOSS_LASTS = 10.0  # and if it found a loss, until the time has grown by this one


class Freezing(Check):
    """The check for motion that rounding hides.

    A step loses a change that is under the field's last place, and can't feel a force that is under the force's.

    It adds up a bound on the motion that is lost in either way. A field at rest reaches that bound too, so it only
    raises a doubt. In single precision a trial in double then measures the loss, and that can stop the run.
    """

    def __init__(self, equation: Equation, stepper: Stepper, twin: Twin) -> None:
        super().__init__(equation, stepper)
        self._twin = twin
        # The last trial is kept out of `memory`, so that the ends of many short calls can share it.
        self._trial_step = self._trial_time = -math.inf
        self._lost_speeds: list[float] | None = None

    def begin_again(self) -> None:
        self._trial_step = -math.inf

    def __call__(self, seen: Observation) -> Iterator[Finding | Stop]:
        stepper = self._stepper
        count = len(self._equation.fields)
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
        steps = seen.step - memory["step"]
        duration = seen.time - memory["time"] if seen.dt < math.inf else 0.0
        memory.update(step=seen.step, time=seen.time)
        for i, name in enumerate(self._equation.names):
            now = stepper.history.levels[0].summary.ranges[i]
            last_place = stepper.epsilon * math.hypot(now.mean, (now.high - now.low) / 4) / 2
            self._add_hidden(i, seen, steps, duration, last_place)
            memory["paths"][i] += steps * memory["changes"][i]
            share = LEAST_CHANGE if seen.probes is None else EXPECTED_CHANGE
            distance = self._distance(i)
            expected = max(distance, share * max(now.high - now.low, now.size / 10))
            is_noise = now.size < UNSEEN * stepper.motions[i].rounding  # from the fields that act on it
            most = MOST_HIDDEN * expected
            if distance and not is_noise and memory["hidden"][i] + UNSEEN * stepper.epsilon * now.size > most:
                yield from self._settle_doubt(i, seen, max(most, LEAST_LOST * stepper.epsilon * now.size))
                if self._is_single and self._equation.is_driven and UNSEEN * stepper.epsilon * now.size > most:
                    yield self._slight_motion(i, seen)
            elif seen.probes is not None and name in memory.get("lost", {}):
                memory["lost"][name][1] = seen.time

    def _settle_doubt(self, field: int, seen: Observation, most: float) -> Iterator[Finding | Stop]:
        """Stop the run if a trial shows that the field has lost more motion than `most`. It is only a warning if there
        can be no trial, or if the field is all but at rest in either precision.
        """
        name = self._equation.names[field]
        past = self._stepper.meter.records[field]
        if self.memory.get(f"{name} is frozen"):
            return
        lost = self._measured_loss(field, seen, most)
        advice = "Use double precision" if self._is_single else "Start nearer to the change that you study"
        if self._lost_speeds is None:
            yield Finding(
                f"rounding may have frozen {name}",
                f"by t = {self._time(seen.time)} it changes so little in a step that "
                f"its true motion can't be told from rest. {advice}",
            )
        elif most < lost < MOST_HIDDEN * EXPECTED_CHANGE * (past.high - past.low):
            yield self._slight_motion(field, seen)
        elif lost > most:
            self.memory[f"{name} is frozen"] = True
            finding = Finding(
                f"rounding has frozen {name}",
                f"at t = {self._time(seen.time)} it changes by less than single precision "
                f"can hold, and a trial in double shows that it should be moving. {advice}",
            )
            yield Stop("rounding", finding, is_state_sound=True)

    def _measured_loss(self, field: int, seen: Observation, most: float) -> float:
        """Add up the loss that the trials show. One is made now and then, and before the loss passes `most`."""
        name = self._equation.names[field]
        hidden = self.memory["hidden"][field]
        lost, since = self.memory.setdefault("lost", {}).get(name, (0.0, 0.0))

        def by_now() -> float:
            return min(lost + self._lost_speeds[field] * (seen.time - since), hidden) if self._lost_speeds else lost

        is_due = seen.step >= TRIAL_LASTS * self._trial_step or (lost <= most < by_now() and seen.probes is not None)
        is_due |= any(self._lost_speeds or ()) and seen.time > LOSS_LASTS * self._trial_time
        if self._is_single and seen.time < math.inf and is_due and seen.step > self._trial_step:
            self._trial_step = seen.step
            self._trial_time = seen.time
            self._lost_speeds = lost_speeds(self._twin, seen.time, seen.dt)
        self.memory["lost"][name] = [by_now(), seen.time]
        return by_now()

    def _slight_motion(self, field: int, seen: Observation) -> Finding:
        return Finding(
            f"rounding hides the slight motion of {self._equation.names[field]}",
            f"by t = {self._time(seen.time)} it has "
            f"changed by only about {self._distance(field) * self._equation.units.field:.1g}. If so small a change "
            "matters, use double precision",
        )

    def _add_hidden(self, field: int, seen: Observation, steps: int, duration: float, last_place: float) -> None:
        """Errors fade in a field that is held in its place by a restoring force."""
        stepper = self._stepper
        stiffness = seen.stiffnesses[field]
        time = seen.scales[field].time
        now = stepper.history.levels[0].summary.ranges[field]
        change = self.memory["changes"][field]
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
        path = stepper.meter.records[field].path
        if stepper.order == 1:
            now = stepper.history.levels[0].summary.ranges[field]
            then = stepper.origin.ranges[field]
            path = max(self.memory["paths"][field], *(abs(a - b) for a, b in zip(now, then, strict=True)))
        return min(max(2 * self.memory["furthest"][field], path / 10), path)


def _share_hidden(noise: float, signal: float) -> float:
    """Rounding averages out of a change that is far above it."""
    return noise and 1 / (1 + min(signal / noise / 8, 1e100) ** 2)
