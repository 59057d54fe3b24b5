"""Whether a step that chooses itself has collapsed, and why."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.measure.arrays import own_values
from hpc_coarsen.models.timetable import MOST_CHANGE
from hpc_coarsen.monitors.check import Check, Finding, Observation, Stop
from hpc_coarsen.stepping.blend import Blend
from hpc_coarsen.stepping.error_control import ErrorControl

CRAWL_STEPS = 1024
CRAWL_DT = 0.01  # of the equation's time, and of the largest step so far
CRAWL_CHANGE = 0.005  # of the change in a step that the tolerance would allow
HOPELESS = 100_000  # steps that the run would still need, at that size
AT_BOUND = 1e-3  # of the field's span


class Collapse(Check):
    """The check for a step that has stayed far below what it was, while the field that holds it there has hardly moved.

    A step that is growing again, or that will soon reach the goal or the end of a pulse, is left alone.
    """

    goal = math.inf
    """The time that the run is to reach, if that is known."""

    def __call__(self, seen: Observation) -> Iterator[Stop]:
        if seen.probes is None:  # it has reached its goal
            return
        stepper = self._stepper
        memory = self.memory
        control = self._stepper.control
        assert isinstance(control, ErrorControl)
        field = control.limiting_field
        motion = stepper.motions[control.limiting_field]
        memory["largest"] = max(memory.get("largest", control.first_dt), seen.dt)
        is_small = seen.dt < CRAWL_DT * min(memory["largest"], stepper.estimate.scales.time)
        size = min(motion.scale, stepper.history.levels[0].summary.ranges[field].size)
        is_crawling = is_small and motion.change < CRAWL_CHANGE * size * control.pace and not control.is_following_time
        if not is_crawling or seen.dt > 4 * memory.get("dt", 0.0):
            memory.update(since=seen.step, dt=seen.dt)
            return
        if seen.step - memory["since"] >= CRAWL_STEPS and self._is_hopeless(seen) and not memory.get("said"):
            memory["said"] = True  # finding the place costs a transform
            finding = Finding(
                "the step has collapsed",
                f"at t = {self._time(seen.time)} it is {self._time(seen.dt)}, down from "
                f"{self._time(memory['largest'])}, and the run hardly advances. {self._cause(field)}",
            )
            yield Stop("collapse", finding, is_state_sound=True)

    def _is_hopeless(self, seen: Observation) -> bool:
        """Whether very many such steps would reach neither the goal, nor a time at which the equation has changed."""
        reach = seen.time + HOPELESS * seen.dt
        timetable = self._stepper.timetable
        return reach < self.goal and not (timetable.is_timed and timetable.reach(seen.time, reach, MOST_CHANGE) < reach)

    def _cause(self, field: int) -> str:
        equation = self._equation
        stepper = self._stepper
        name = equation.names[field]
        units = equation.units
        values = self._own_values(field, level=0)
        low, high = (units.offset + units.field * end for end in stepper.history.levels[0].summary.ranges[field][1:])
        least, most = equation.bounds[field] if equation.bounds else (-math.inf, math.inf)
        if min(low - least, most - high) < AT_BOUND * (high - low):
            bound, sign = (most, 1) if most - high < low - least else (least, -1)
            return (
                f"{name} is at its bound {bound:g} near {self._place(self._highest(sign * values))}, where the energy "
                "is very stiff. See that no source drives it there, or use a finer grid or a shallower quench"
            )
        change = np.abs(values - self._own_values(field, level=1))
        cause = (
            f"It is held by {name}, which changes fastest near {self._place(self._highest(change))}. "
            "Look there for a jump, a kink or a singularity in the equation, and smooth it"
        )
        if self._is_single:
            cause += '. If there is none, rounding may hold it: try grid.precision = "double"'
        return cause

    def _own_values(self, field: int, level: int) -> NDArray:
        return own_values(self._stepper.backend, Blend([self._stepper.history.states[level][field]]))

    def _highest(self, values: NDArray) -> NDArray:
        """The indices of the point at which an array is largest, from each rank's values. Collective."""
        pencils = self._stepper.backend.pencils
        local = np.unravel_index(values.argmax(), values.shape)
        point = [part.start + int(index) for part, index in zip(pencils.own, local, strict=True)]
        return np.array(pencils.comm.allreduce((float(values.max()), point), MPI.MAXLOC)[1])
