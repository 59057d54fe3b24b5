"""Whether a fixed step is too large for the motion, and whether one that chooses itself has collapsed."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.case.estimates.noisy_step import StepLimits
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.right_hand_side import LinearPart
from hpc_coarsen.models.stiffness.linear_stability import symbols_at
from hpc_coarsen.monitors.check import Check, Observation
from hpc_coarsen.spectral.blocks import RealBlock
from hpc_coarsen.stepping.error_control import ErrorControl
from hpc_coarsen.stepping.stepper import Stepper

MOST_SPEED_ERROR = 0.2
MOST_OVER_DEFAULT = 5.0  # how many times the default of a run with noise a step may be
GROWN = 3.0  # times its range at the start
CRAWL_STEPS = 1024
CRAWL_DT = 0.01  # of the equation's time, and of the largest step so far
CRAWL_CHANGE = 1e-4  # of a field's scale in a step; a hundredth is usual
AT_BOUND = 1e-3  # of the field's span


class FixedStepSize(Check):
    """It warns of a fixed step that is too large. It estimates the relative error of each field's speed: the damping
    that the scheme adds to the modes which move, and the share of its own scale by which the field changes in a step.
    """

    def __init__(self, equation: Equation, stepper: Stepper, box: Box) -> None:
        super().__init__(equation, stepper)
        self._box = box

    def __call__(self, seen: Observation) -> Iterator[str]:
        if seen.spectra is None or seen.step < 2:
            return
        equation, summary = self._equation, self._stepper.history.levels[0].summary
        limits = StepLimits(equation, self._box, self._stepper.estimate, duration=seen.time)
        advice = "Use a smaller scheme.dt, or leave [scheme] out to have the step chosen for you"
        needs = {"the change of the parameters in time": limits.of_parameters(briefest=0.1)}
        if equation.temperature:
            needs["the stiffness of the energy"] = limits.of_relaxation(seen.stiffnesses)
            needs["the flow"] = limits.of_flow(seen.stiffnesses, summary, seen.time)
        if self._stepper.order == 1:
            needs["an oscillation"] = limits.of_oscillation([each.mean for each in summary.ranges], seen.time)
        origin = self._stepper.origin.ranges
        if any(
            now.high - now.low > GROWN * (then.high - then.low)
            for now, then in zip(summary.ranges, origin, strict=True)
        ):
            needs["the growth of the first waves"] = limits.of_growth([each.mean for each in origin])
        for cause, dt in needs.items():
            if seen.dt > MOST_OVER_DEFAULT * dt:
                yield f"the step is too large: {cause} needs one of about {self._time(dt)}. {advice}"
        for i, name in enumerate(
            () if equation.temperature else equation.names
        ):  # with noise, the change is mostly that
            # What decays from a rough start changes by about 1/n of itself in step n, whatever the step.
            if (error := self._speed_error(i, seen)) > MOST_SPEED_ERROR + 1 / seen.step:
                size = f"about {error:.0%} wrong" if error < 1 else "wrong by more than its own size"
                yield (
                    f"the step is too large: at t = {self._time(seen.time)} it makes the speed of {name} {size}, so "
                    f"the run's times are not the true ones. {advice}"
                )

    def _speed_error(self, field: int, seen: Observation) -> float:
        assert seen.spectra is not None and seen.spectra.change is not None
        stepper, stiffness, power = self._stepper, seen.stiffnesses[field], seen.spectra.change[field]
        now, change = stepper.history.levels[0].summary.ranges[field], math.sqrt(power.sum())
        if change < 100 * stepper.epsilon * max(now.size, stepper.meter.pasts[field].peak):
            return 0.0
        if stepper.order > 1:
            last = stepper.flow_meter.last if stepper.flow_meter else None
            return stepper.motions[field].speed_error
        k = np.arange(len(power)) * stepper.trip.pencils.grid.shell_width()
        mobility, linear = symbols_at(self._equation, np.outer(k, [1, 0, 0]), seen.stiffnesses)[:, :, field]
        part = LinearPart(stiffness.mobility * mobility, linear, stiffness.highest_curvature, stiffness.reaction)
        if flow := self._equation.flow:
            stress = sum(stiffness.flow_bounds[:1]) * linear / np.maximum(k**2, 1e-300)
            part = part._replace(carried=flow.rate(stress, np.maximum(k, k[1]) ** 2))
        rates = 1 / stepper.scheme.mode_step(seen.dt, part)
        spread = math.sqrt(seen.spectra.state[field, 1:].sum())
        return float((rates * seen.dt - 1) @ power / power.sum()) + change / (spread or now.size or change) / 2


class Collapse(Check):
    """It warns if the step has stayed far below what it was, while the field that holds it there has hardly moved."""

    def __call__(self, seen: Observation) -> Iterator[str]:
        stepper, memory, control = self._stepper, self.memory, self._stepper.control
        assert isinstance(control, ErrorControl)
        field, motion = control.limiting_field, stepper.motions[control.limiting_field]
        memory["largest"] = max(memory.get("largest", control.first_dt), seen.dt)
        is_small = seen.dt < CRAWL_DT * min(memory["largest"], stepper.estimate.scales.time)
        if not (is_small and motion.change < CRAWL_CHANGE * motion.scale):
            memory["since"] = seen.step
        elif seen.step - memory.setdefault("since", seen.step) >= CRAWL_STEPS and not memory.get("said"):
            memory["said"] = True  # finding the place costs a transform
            yield (
                f"the step has collapsed: at t = {self._time(seen.time)} it is {self._time(seen.dt)}, down from "
                f"{self._time(memory['largest'])}, and the run hardly advances. {self._cause(field)}"
            )

    def _cause(self, field: int) -> str:
        equation, stepper = self._equation, self._stepper
        name, units, state = equation.names[field], equation.units, stepper.history.states[0][field]
        low, high = (units.offset + units.field * end for end in stepper.history.levels[0].summary.ranges[field][1:])
        least, most = equation.bounds[field] if equation.bounds else (-math.inf, math.inf)
        if min(low - least, most - high) < AT_BOUND * (high - low):
            bound, sign = (most, 1) if most - high < low - least else (least, -1)
            return (
                f"{name} is at its bound {bound:g} near {self._place(self._highest(sign * state))}, where the energy "
                "is very stiff. See that no source drives it there, or use a finer grid or a shallower quench"
            )
        change = state - stepper.history.states[1][field]
        or_rounding = '. If there is none, rounding may hold it: try grid.precision = "double"'
        return (
            f"It is held by {name}, which changes fastest near {self._place(self._highest(change, absolute=True))}. "
            "Look there for a jump, a kink or a singularity in the equation, and smooth it"
        ) + or_rounding * self._is_single

    def _highest(self, modes: NDArray, absolute: bool = False) -> NDArray:
        """The indices of the point at which the field with these modes is largest. Collective."""
        best: list[tuple[float, list[int]]] = [(-math.inf, [])]

        def look(block: RealBlock) -> None:
            values = np.abs(block.read(0)) if absolute else block.read(0)
            index = np.unravel_index(values.argmax(), values.shape)
            best.append(
                (float(values.max()), [part.start + int(i) for part, i in zip(block.region, index, strict=True)])
            )

        self._stepper.evaluator.visit_array(modes, look)
        return np.array(self._stepper.trip.pencils.comm.allreduce(max(best), MPI.MAXLOC)[1])
