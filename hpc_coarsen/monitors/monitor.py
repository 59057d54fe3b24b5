"""Making the checks at next to no cost, giving each warning once, and stopping a run that is wrong."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.interface import Modes
from hpc_coarsen.builders.measurements import CHANGE, POWER
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import Spoilt
from hpc_coarsen.measure.shells import ShellSums
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.scales import derive
from hpc_coarsen.monitors.check import Check, Finding, Observation, Spectra, Stop
from hpc_coarsen.monitors.collapse import Collapse
from hpc_coarsen.monitors.fixed_step import FixedStepSize
from hpc_coarsen.monitors.freezing import Freezing
from hpc_coarsen.monitors.precision_trial import Twin
from hpc_coarsen.monitors.probes import FEWEST, Probes
from hpc_coarsen.monitors.resolution import Resolution
from hpc_coarsen.monitors.rounding import Amplification, Regrowth
from hpc_coarsen.monitors.runaway import Growth, OutOfRange
from hpc_coarsen.monitors.symmetry import Symmetry
from hpc_coarsen.planning.cautions import resolution_caution
from hpc_coarsen.planning.equation import box_of
from hpc_coarsen.stepping.blend import Blend
from hpc_coarsen.stepping.stepper import Stepper

FIRST_OBSERVED = 8  # the step
STEPS_BETWEEN = 64  # observations, at most
TIME_GROWTH = 1.3  # likewise, once the equation's own time has passed
RANGE_GROWTH = 1.3
FIRST_SPECTRA = 32  # the step; they are then taken each time that the steps have grown by half


class Monitor:
    """The taker of a stepper's steps, which checks some of them. `warnings` and `stop` are the same on every rank."""

    def __init__(self, case: Case, equation: Equation, stepper: Stepper, twin: Twin) -> None:
        self._case = case
        self._equation = equation
        self._stepper = stepper
        pencils = stepper.backend.pencils
        self._shells = ShellSums.of_grid(stepper.backend, pencils.grid)
        self._cell_shells = ShellSums.of_grid(stepper.backend, pencils.grid.in_cells())
        self._probes = Probes(pencils, len(equation.fields))
        box = box_of(case.grid.build().in_units_of(equation.units.length))
        self._collapse = Collapse(equation, stepper)
        self._resolution = Resolution(equation, stepper)
        self._checks: list[Check] = [
            self._resolution,
            Amplification(equation, stepper, box, self._probes.points[0]),
            *(kind(equation, stepper) for kind in (Regrowth, Symmetry, OutOfRange, Growth)),
            Freezing(equation, stepper, twin),
        ]
        if case.scheme.tolerance is not None:
            self._checks.append(self._collapse)
        elif case.scheme.dt is not None and case.scheme.dt < math.inf:  # the others do not claim to keep the time
            self._checks.append(FixedStepSize(equation, stepper, box))
        self._findings: dict[str, Finding] = {}  # of the warnings, by their headlines
        self._told: dict[str, Finding] = {}
        self._stops: list[Stop] = []
        self._stops_at_end: list[Stop] = []  # which hold only for a run that ends with this step
        self._due: dict[str, Any] = {"step": FIRST_OBSERVED, "time": math.inf, "spectra": FIRST_SPECTRA}

    @property
    def warnings(self) -> list[str]:
        """The text of each warning so far."""
        return [str(finding) for finding in self._findings.values()]

    @property
    def short_shares(self) -> list[float]:
        """The share of each field's squared gradient that its equation keeps in the grid's shortest waves."""
        return self._resolution.short_shares

    def has_warned(self, headline: str) -> bool:
        """Whether a warning with this headline has been given."""
        return headline in self._findings

    def stop(self, is_at_end: bool = False) -> Stop | None:
        """The finding that keeps the run from going on, or from ending here as finished."""
        stops = [*self._stops, *self._stops_at_end] if is_at_end else self._stops
        return min(stops, key=lambda each: each.is_state_sound) if stops else None

    def raise_if_stopped(self, is_at_end: bool = False) -> None:
        """Raise `Spoilt` if there is such a finding."""
        if stop := self.stop(is_at_end):
            despite = ",".join(f'"{name}"' for name in [*(self._case.stop.despite or ()), stop.check])
            raise Spoilt(f"{stop.finding}. To go on in spite of this, set stop.despite = [{despite}]")

    def allow_for_domain(self, root: NDArray, modes: Modes) -> None:
        """Say by what the stored fields are weighted: this rank's values of s, and its modes. Collective."""
        self._probes.divide_by(root)
        comm = self._stepper.backend.pencils.comm
        self._resolution.of_edge = comm.allreduce(self._cell_shells.local(POWER, Blend([modes])))

    def aim_at(self, time: float) -> None:
        """Say what time the run is to reach, in the user's units."""
        self._collapse.goal = time / self._equation.units.time

    def begin_again(self) -> None:
        """Forget what was found of fields that the caller has now replaced."""
        self._stops = []
        self._stops_at_end = []
        self._due["step"] = min(self._due["step"], self._stepper.steps + FIRST_OBSERVED)
        for check in self._checks:
            check.begin_again()

    def advance(self) -> None:
        """Take a step, and make the checks if they are due."""
        stepper = self._stepper
        due = self._due
        time = stepper.history.levels[0].time
        self._stops_at_end = []
        if stepper.steps + 1 < due["step"] and not due["time"] <= time < math.inf:
            return stepper.advance()
        has_spectra = stepper.steps + 1 >= due["spectra"] or self._may_be_aliasing() or self._needs_spectra()
        values, *spectra = self._probes.observe_step(stepper, self._local_spectra() if has_spectra else [])
        time = stepper.history.levels[0].time
        self._stops += self._observe(values, spectra)
        due["step"] = stepper.steps + min(stepper.steps, STEPS_BETWEEN)
        due["time"] = min(check.next_time() for check in self._checks)
        if stepper.order > 1:
            due["time"] = min(due["time"], self._later(time))
        if has_spectra:
            due["spectra"] = 1.5 * stepper.steps

    def warn(self, finding: Finding) -> None:
        """Give a warning, unless one with its headline has been given. Call it on every rank."""
        self._findings.setdefault(finding.headline, finding)

    def untold(self, with_revised: bool = False) -> list[str]:
        """The warnings since the last call, and if asked, those that have been revised since they were told."""
        new = [
            finding
            for headline, finding in self._findings.items()
            if headline not in self._told or (with_revised and finding != self._told[headline])
        ]
        for finding in new:
            self._told[finding.headline] = finding
        return [str(finding) for finding in new]

    def conclude(self, has_spectra: bool) -> None:
        """Observe the last step of a run. What the checks remember stays as it was, in case the run goes on."""
        if self._stepper.motions:
            memories = [copy.deepcopy(check.memory) for check in self._checks]
            lacks_estimate = self._stepper.order == 1 and self._stepper.steps < FIRST_SPECTRA  # of a fixed step's error
            spectra = self._local_spectra() if has_spectra or lacks_estimate or self._needs_spectra() else []
            self._stops_at_end = self._observe(None, list(map(self._stepper.backend.pencils.comm.allreduce, spectra)))
            for check, memory in zip(self._checks, memories, strict=True):
                check.memory = memory

    def save(self) -> dict[str, Any]:
        """The findings so far, and what each check remembers, for a checkpoint."""
        memories = {type(check).__name__: check.memory for check in self._checks}
        stops = {
            key: [(stop.check, str(stop.finding), stop.is_state_sound) for stop in found]
            for key, found in (("stops", self._stops), ("stops_at_end", self._stops_at_end))
        }
        return {"warnings": self.warnings, "due": self._due, "probes": self._probes.count, **stops, **memories}

    def restore(self, saved: dict[str, Any], is_from_other_grid: bool = False) -> None:
        """Take up what `save` gave."""

        def stops(key: str) -> list[Stop]:
            return [Stop(check, Finding.from_text(text), is_sound) for check, text, is_sound in saved.get(key, ())]

        self._findings = {each.headline: each for each in map(Finding.from_text, saved.get("warnings", ()))}
        self._told = dict(self._findings)
        self._due = saved.get("due", self._due)
        self._stops = self._heeded(stops("stops"))
        self._stops_at_end = self._heeded(stops("stops_at_end"))
        if is_from_other_grid or saved.get("probes", FEWEST) != self._probes.count:  # the probes were elsewhere
            saved.pop("Amplification", None)
            saved.get("Freezing", {}).pop("first", None)
        if is_from_other_grid:
            saved.pop("Resolution", None)
            saved.pop("Collapse", None)
        for check in self._checks:
            check.memory = saved.get(type(check).__name__, {})

    def _heeded(self, stops: Iterable[Stop]) -> list[Stop]:
        """Return the stops that count. Those that the user has waived, now or before, become warnings."""
        heeded = []
        for stop in stops:
            if stop.check in (self._case.stop.despite or ()) or self.has_warned(stop.finding.headline):
                self.warn(stop.finding)
            else:
                heeded.append(stop)
        return heeded

    def _needs_spectra(self) -> bool:
        return any(check.needs_spectra() for check in self._checks)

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

    def _observe(self, probes: NDArray | None, spectra: list[NDArray]) -> list[Stop]:
        """Make every check, note its warnings, and return its stops."""
        stepper = self._stepper
        (time, dt, summary) = self._stepper.history.levels[0]
        stiffnesses = stepper.estimate.stiffnesses(summary)
        scales = [stepper.estimate.scales_at(i, summary) for i in range(len(stiffnesses))]
        seen = Observation(stepper.steps, time, dt, stiffnesses, scales, probes, Spectra(*spectra) if spectra else None)
        stops = []
        for check in self._checks:
            for found in check(seen):
                if isinstance(found, Stop):
                    stops.append(found)
                elif check.is_revised:
                    self._findings[found.headline] = found
                elif not (check is self._resolution and (self._case.grid.refine or self._was_known_coarse())):
                    self.warn(found)
        return self._heeded(stops)

    def _was_known_coarse(self) -> bool:
        """Whether the equation alone shows the grid to be too coarse, in which case the run has said so at its
        start.
        """
        derived = derive(self._equation, self._stepper.estimate)
        assert derived is not None
        return bool(resolution_caution(self._case, derived.resolved, derived.length, derived.least_mobility))

    def _local_spectra(self) -> list[NDArray]:
        """This rank's share of the members of `Spectra`."""
        now, before = self._stepper.history.states[:2]
        fields = range(len(self._equation.fields))
        spectra = [np.array([self._cell_shells.local(POWER, Blend([now[i]])) for i in fields])]
        if self._case.scheme.tolerance is None:
            steps = Blend(now, others=[(0.0, before)])
            spectra.append(np.array([self._shells.local(CHANGE, steps.of_array(i)) for i in fields]))
        return spectra
