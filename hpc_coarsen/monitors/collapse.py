"""Whether a step that chooses itself has collapsed, and why."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.monitors.check import Check, Observation
from hpc_coarsen.spectral.blocks import RealBlock
from hpc_coarsen.stepping.error_control import ErrorControl

CRAWL_STEPS = 1024
CRAWL_DT = 0.01  # of the equation's time, and of the largest step so far
CRAWL_CHANGE = 1e-4  # of a field's scale in a step; a hundredth is usual
AT_BOUND = 1e-3  # of the field's span


class Collapse(Check):
    """It warns if the step has stayed far below what it was, while the field that holds it there has hardly moved."""

    def __call__(self, seen: Observation) -> Iterator[str]:
        stepper, memory, control = self._stepper, self.memory, self._stepper.control
        assert isinstance(control, ErrorControl)
        field, motion = control.limiting_field, stepper.motions[control.limiting_field]
        memory["largest"] = max(memory.get("largest", control.first_dt), seen.dt)
        is_small = seen.dt < CRAWL_DT * min(memory["largest"], stepper.estimate.scales.time)
        size = min(motion.scale, stepper.history.levels[0].summary.ranges[field].size)
        if control.is_following_time or not (is_small and motion.change < CRAWL_CHANGE * size):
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
