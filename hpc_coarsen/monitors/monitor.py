"""Making the checks at next to no cost, and giving each warning once."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.cautions import headline, resolution_caution
from hpc_coarsen.case.equation import box_of
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.measure.shells import Shells
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.scales import derive
from hpc_coarsen.monitors.check import Check, Observation, Spectra
from hpc_coarsen.monitors.collapse import Collapse
from hpc_coarsen.monitors.fixed_step import FixedStepSize
from hpc_coarsen.monitors.probes import Probes
from hpc_coarsen.monitors.resolution import Bounds, Resolution
from hpc_coarsen.monitors.rounding import Amplification, Freezing, Regrowth
from hpc_coarsen.spectral.blocks import SpectralBlock
from hpc_coarsen.spectral.round_trip import SpectralVisitor
from hpc_coarsen.stepping.stepper import Stepper

STEPS_BETWEEN = 64  # observations, at most
TIME_GROWTH = 1.3  # likewise, once the equation's own time has passed
RANGE_GROWTH = 1.3
FIRST_SPECTRA = 32  # the step; they are then taken each time that the steps have grown by half


class Monitor:
    """It takes the stepper's steps, and observes some. `warnings` is the same on every rank."""

    def __init__(self, case: Case, equation: Equation, stepper: Stepper, shells: Shells) -> None:
        self._case, self._equation, self._stepper, trip = case, equation, stepper, stepper.trip
        self._shells, self._cell_shells = shells, Shells(trip, trip.pencils.grid.in_cells())
        self._probes = Probes(trip, len(equation.fields))
        box = box_of(case.grid.build().in_units_of(equation.units.length))
        self._amplification = Amplification(equation, stepper, box, self._probes.points[0])
        self._checks: list[Check] = [kind(equation, stepper) for kind in (Resolution, Bounds, Freezing)]
        self._checks += [self._amplification, Regrowth(equation, stepper)]
        if case.scheme.tolerance is not None:
            self._checks.append(Collapse(equation, stepper))
        elif case.scheme.dt is not None and case.scheme.dt < math.inf:  # the others do not claim to keep the time
            self._checks.append(FixedStepSize(equation, stepper, box))
        self.warnings: list[str] = []
        self._told: list[str] = []
        self._due: dict[str, Any] = {"step": 8, "time": math.inf, "spectra": FIRST_SPECTRA}

    def advance(self) -> None:
        """Take a step, and make the checks if they are due."""
        stepper, due = self._stepper, self._due
        time = stepper.history.levels[0].time
        stepper.observer = self._probes if stepper.steps + 1 >= due["step"] or due["time"] <= time < math.inf else None
        if stepper.observer is None:
            return stepper.advance()
        has_spectra = stepper.steps + 1 >= due["spectra"] or self._may_be_aliasing()
        self._probes.set_other_sums(self._local_spectra() if has_spectra else [])
        stepper.advance()
        (values, *spectra), time = self._probes.totals(), stepper.history.levels[0].time
        self._observe(values, spectra)
        due["step"] = stepper.steps + min(stepper.steps, STEPS_BETWEEN)
        due["time"] = min(self._amplification.next_time(), math.inf if stepper.order == 1 else self._later(time))
        due["spectra"] = 1.5 * stepper.steps if has_spectra else due["spectra"]

    def warn(self, warning: str) -> None:
        """Add a warning from elsewhere, unless one with its headline has been given. Call it on every rank."""
        if headline(warning) not in map(headline, self.warnings):
            self.warnings.append(warning)

    def untold(self, with_revised: bool = False) -> list[str]:
        """The warnings since the last call, and if asked, those that have been revised since they were told."""
        new = self.warnings[len(self._told) :]
        if with_revised:
            new, self._told = [each for each in self.warnings if each not in self._told], list(self.warnings)
        else:
            self._told += new
        return new

    def conclude(self, has_spectra: bool) -> None:
        """Observe the last step of a run. What the checks remember stays as it was, in case the run goes on."""
        if self._stepper.motions:
            memories = [copy.deepcopy(check.memory) for check in self._checks]
            lacks_estimate = self._stepper.order == 1 and self._stepper.steps < FIRST_SPECTRA  # of a fixed step's error
            spectra = self._local_spectra() if has_spectra or lacks_estimate else []
            self._observe(None, list(map(self._stepper.trip.pencils.comm.allreduce, spectra)))
            for check, memory in zip(self._checks, memories, strict=True):
                check.memory = memory

    def save(self) -> dict[str, Any]:
        """The warnings so far, and what each check remembers, for a checkpoint."""
        memories = {type(check).__name__: check.memory for check in self._checks}
        return {"warnings": self.warnings, "due": self._due, **memories}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up what `save` gave."""
        self.warnings, self._due = saved.get("warnings", []), saved.get("due", self._due)
        self._told = list(self.warnings)
        for check in self._checks:
            check.memory = saved.get(type(check).__name__, {})

    def _may_be_aliasing(self) -> bool:
        """Aliasing can blow a field up in a few hundred steps, so its spectrum is taken whenever its range grows."""
        if not self._equation.can_alias:
            return False
        spreads = [each.high - each.low for each in self._stepper.history.levels[0].summary.ranges]
        has_grown = any(
            now > RANGE_GROWTH * then for now, then in zip(spreads, self._due.get("spreads", spreads), strict=True)
        )
        if has_grown or "spreads" not in self._due:
            self._due["spreads"] = spreads
        return has_grown

    def _later(self, time: float) -> float:
        return TIME_GROWTH * max(time, self._stepper.estimate.scales.time)

    def _observe(self, probes: NDArray | None, spectra: list[NDArray]) -> None:
        stepper, (time, dt, summary) = self._stepper, self._stepper.history.levels[0]
        stiffnesses = stepper.estimate.stiffnesses(summary)
        scales = [stepper.estimate.scales_at(i, summary) for i in range(len(stiffnesses))]
        seen = Observation(stepper.steps, time, dt, stiffnesses, scales, probes, Spectra(*spectra) if spectra else None)
        found = {headline(warning): warning for warning in self.warnings}
        for check in self._checks:
            for warning in check(seen):
                if check.is_revised:
                    found[headline(warning)] = warning
                elif not (isinstance(check, Resolution) and self._was_known_coarse()):
                    found.setdefault(headline(warning), warning)
        self.warnings = list(found.values())

    def _was_known_coarse(self) -> bool:
        """Whether the equation alone shows the grid to be too coarse, in which case the run has said so at its
        start.
        """
        derived = derive(self._equation, self._stepper.estimate)
        assert derived is not None
        return bool(resolution_caution(self._case, derived.resolved, derived.length, derived.least_mobility))

    def _local_spectra(self) -> list[NDArray]:
        """This rank's share of the members of `Spectra`."""
        now, before = (state[: len(self._equation.fields)] for state in self._stepper.history.states[:2])
        states = np.array([self._power(self._cell_shells, modes) for modes in now])
        if self._case.scheme.tolerance is not None:
            return [states]
        return [states, np.array([self._power(self._shells, *pair) for pair in zip(now, before, strict=True)])]

    def _power(self, shells: Shells, modes: NDArray, less: NDArray | None = None) -> NDArray:
        def sweep(visit: SpectralVisitor) -> None:
            def load_then_visit(block: SpectralBlock) -> None:
                np.subtract(modes[block.lines], 0 if less is None else less[block.lines], out=block.modes[0])
                visit(block)

            self._stepper.trip.spectral(load_then_visit, forward=0, inverse=0)

        return shells.local_power(sweep, 0)
