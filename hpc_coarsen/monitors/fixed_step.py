"""Whether a fixed step is too large for the motion."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.right_hand_side import LinearPart
from hpc_coarsen.models.stiffness.linear_stability import symbols_at
from hpc_coarsen.models.timetable import MOST_CHANGE
from hpc_coarsen.monitors.check import Check, Finding, Observation
from hpc_coarsen.planning.noisy_step import StepLimits
from hpc_coarsen.stepping.stepper import Stepper

LEAST_REPORTED = 0.02  # of the change of a field
FIRST_JUDGED = {1: 100, 2: 16}  # the step, by the order of the scheme, unless the run ends sooner
MOST_OVER_DEFAULT = 5.0  # how many times the default of a run with noise a step may be
GROWN = 3.0  # times its range at the start


class FixedStepSize(Check):
    """The check that estimates the error which a fixed step has made, and warns from 2% up.

    A step gets each field's speed wrong by some share. Those shares add up to a time by which the field is ahead or
    behind, and its error is how far it now moves in that time.
    """

    is_revised = True

    def __init__(self, equation: Equation, stepper: Stepper, box: Box) -> None:
        super().__init__(equation, stepper)
        self._box = box

    def __call__(self, seen: Observation) -> Iterator[Finding]:
        memory = self.memory
        if not self._equation.temperature:  # with noise, the change is mostly that
            for i, name in enumerate(self._equation.names):
                if (error := self._error(i, seen)) > memory.get("error", LEAST_REPORTED):
                    memory |= {"error": error, "field": name, "time": seen.time}
            self._look_for_pulses(seen)
        if seen.spectra is not None and seen.step >= 2:
            for cause, dt in self._needs(seen).items():
                if seen.dt > MOST_OVER_DEFAULT * dt:
                    memory.setdefault("cause", f"{cause} needs one of about {self._time(dt)}")

        findings = [memory["cause"]] if "cause" in memory else []
        if "error" in memory:
            size = f"about {memory['error']:.0%}" if memory["error"] < 1 else "over 100%"
            findings.insert(
                0, f"by t = {self._time(memory['time'])} its error is {size} of the change of {memory['field']}"
            )
        if findings:
            yield Finding(
                "the step is too large",
                f"{', and '.join(findings)}. Use a smaller scheme.dt, or leave [scheme] out to "
                "have the step chosen for you",
            )

    def _needs(self, seen: Observation) -> dict[str, float]:
        """The step that a run with noise would choose, for each of some causes."""
        equation = self._equation
        summary = self._stepper.history.levels[0].summary
        origin = self._stepper.origin
        limits = StepLimits(equation, self._box, self._stepper.estimate, duration=seen.time)
        needs = {}
        if equation.temperature:
            needs["the stiffness of the energy"] = limits.of_relaxation(seen.stiffnesses)
            needs["the flow"] = limits.of_flow(seen.stiffnesses, summary, np.linspace(0, seen.time, 4))
        if self._stepper.order == 1:
            needs["an oscillation"] = limits.of_oscillation([each.mean for each in summary.ranges], seen.time)
        pairs = zip(summary.ranges, origin.ranges, strict=True)
        if any(now.high - now.low > GROWN * (then.high - then.low) for now, then in pairs):
            needs["the growth of the first waves"] = limits.of_growth([each.mean for each in origin.ranges])
        return needs

    def _look_for_pulses(self, seen: Observation) -> None:
        """What happens between two steps leaves no trace in the fields, so only the timetable can show it."""
        since = self.memory.get("looked", 0.0)
        self.memory["looked"] = seen.time
        if "cause" in self.memory:
            return
        for piece in self._stepper.timetable.pieces(since, seen.time):
            if MOST_CHANGE < piece.rate * seen.dt < math.inf:
                self.memory["cause"] = (
                    f"the change of the parameters near t = {self._time(piece.start)} needs one under "
                    f"{self._time(MOST_CHANGE / piece.rate)}"
                )
                return

    def _error(self, field: int, seen: Observation) -> float:
        """A field's error, as a share of how far it has moved."""
        stepper = self._stepper
        past = self._stepper.meter.records[field]
        now = stepper.history.levels[0].summary.ranges[field]
        origin = stepper.origin.ranges[field]
        known = self.memory.setdefault(f"field {field}", dict.fromkeys(("time", "path", "lead", "slip", "speed"), 0.0))
        known["shift"] = max(known.get("shift", 0.0), abs(now.mean - origin.mean))
        if stepper.order > 1:
            known |= {"path": past.path, "lead": past.lead, "slip": past.slip}
            known["speed"] = stepper.motions[field].change / seen.dt
        elif seen.spectra is not None and seen.spectra.change is not None:  # a first-order step sums nothing
            speed = math.sqrt(seen.spectra.change[field].sum()) / seen.dt
            duration = seen.time - known["time"]
            error = self._first_order_speed_error(field, seen)
            known |= {"time": seen.time, "speed": speed, "lead": known["lead"] - error * duration}
            known["path"] = max(
                known["path"] + speed * duration, abs(now.high - now.low - origin.high + origin.low) / 4
            )
            known["slip"] += error * speed * duration

        distance = abs(known["lead"]) * known["speed"]
        if self._equation.is_timed:  # its motion is tied to the clock, so a lead does not last
            distance = min(distance, known["slip"])
        moved = min(known["path"], max((past.high - past.low) / 2, known["shift"]))  # a path may go to and fro
        # What decays from a rough start changes by about 1/n of itself in step n, whatever the step.
        if seen.probes is not None and seen.step < FIRST_JUDGED[stepper.order]:
            return 0.0
        return distance / moved if moved > 100 * stepper.epsilon * past.peak else 0.0

    def _first_order_speed_error(self, field: int, seen: Observation) -> float:
        """The share by which a step is too slow: by the damping that it adds to the modes which move, and by the share
        of its own scale by which the field changes in it.
        """
        assert seen.spectra is not None and seen.spectra.change is not None
        stepper = self._stepper
        stiffness = seen.stiffnesses[field]
        power = seen.spectra.change[field]
        now = stepper.history.levels[0].summary.ranges[field]
        change = math.sqrt(power.sum())
        if change <= 100 * stepper.epsilon * max(now.size, stepper.meter.records[field].peak):
            return 0.0
        k = np.arange(len(power)) * stepper.backend.pencils.grid.shell_width()
        mobility, linear = symbols_at(self._equation, np.outer(k, [1, 0, 0]), seen.stiffnesses)[:, :, field]
        part = LinearPart(stiffness.mobility * mobility, linear, stiffness.highest_curvature, stiffness.reaction)
        if flow := self._equation.flow:
            stress = sum(stiffness.flow_bounds[:1]) * linear / np.maximum(k**2, 1e-300)
            part = part._replace(carried=flow.rate(stress, np.maximum(k, k[1]) ** 2))
        rates = 1 / stepper.scheme.mode_step(seen.dt, part)
        # The slow modes of a conserved field decide its speed, as they dissipate most for their change.
        weights = power / np.where(mobility > 0, mobility, math.inf)
        weights = weights if weights.any() else power
        spread = math.sqrt(seen.spectra.state[field, 1:].sum())
        return float((rates * seen.dt - 1) @ weights / weights.sum()) + change / max(spread, now.size / 2, change) / 2
