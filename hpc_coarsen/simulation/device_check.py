"""Making sure that a GPU can run a case, and that it gives the CPU's numbers."""

from __future__ import annotations

import math
import socket
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.choice import NUMPY
from hpc_coarsen.backends.kind import BackendKind, DeviceKind
from hpc_coarsen.backends.natural_order import own_modes
from hpc_coarsen.builders.step import StepProgram
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import RunError
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.models.domain import arrays
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.planning.devices import check_device_memory
from hpc_coarsen.program.graph import GridValues
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.start.maps import set_maps
from hpc_coarsen.stepping.evaluator import Evaluator, Step
from hpc_coarsen.stepping.stepper import Stepper

THIN = 16  # points, along the axes that a copy does not have in full
STEPS = 2  # the second has a past
RIPPLE = 0.1  # of a field's distance from its mean to the nearer end of its range
MOST_TRIES = 30
TOLERANCES = {8: 1e-10, 4: 1e-4}  # by the bytes of a number


def check_fit(
    case: Case, program: StepProgram, device: DeviceKind, process_grid: tuple[int, ...], comm: MPI.Intracomm
) -> None:
    """Refuse a case that the device can't run or hold, or a rank that has no device. Collective."""
    with agree(comm):
        device.check_case(case.grid.shape, program.stages)
        card = device.find_card()
    place = socket.gethostname(), card.address
    sharing = comm.allgather(place).count(place)
    with agree(comm):
        check_device_memory(case, program, device, process_grid, card, sharing)


def compare_with_cpu(
    kind: BackendKind, stepper: Stepper, grid: Grid, seeds: list[int], data: Mapping[str, Any]
) -> None:
    """Take some steps on thin copies of a grid, on this rank's device and with NumPy. Stop if they differ. Collective.

    Each copy has one axis in full, as a kernel depends on the length of its own axis and not on the others. Its maps
    are the samples in the case's `data`, repeated.
    """
    thin = [min(n, THIN - n % 2) for n in grid.shape]
    shapes = dict.fromkeys((*thin[:axis], n, *thin[axis + 1 :]) for axis, n in enumerate(grid.shape))
    with agree(stepper.backend.pencils.comm):
        for shape in shapes:
            trial, wanted = _gentle_trial(stepper, replace(grid, shape=shape), seeds, data)
            tolerance = TOLERANCES[stepper.backend.real.itemsize]
            if what := _difference(trial.run(kind), wanted, tolerance):
                raise RunError(
                    f"the GPU ({stepper.backend.describe()['device']}) and the CPU differ in {what}, on a copy of this "
                    f"case with {times(shape)} points. So the GPU's results would be wrong: use another GPU or "
                    "--backend cpu, and please report this"
                )


class _Outcome(NamedTuple):
    """What a trial has found. The fields are modes, by [field, ...]."""

    start: NDArray
    end: NDArray
    first_summary: Summary
    summary: Summary


class _Trial(NamedTuple):
    """Some steps of a stepper's program, from the means of its fields with random ripples of these sizes."""

    stepper: Stepper
    grid: Grid
    seeds: list[int]
    data: Mapping[str, Any]
    ripples: NDArray
    dt: float

    def run(self, kind: BackendKind) -> _Outcome:
        stepper = self.stepper
        program = stepper.evaluator.program
        now = stepper.history.levels[0]
        stiffnesses = stepper.estimate.stiffnesses(now.summary)
        pencils = Pencils(self.grid, MPI.COMM_SELF)
        with closing(kind.make(pencils, stepper.backend.real, program.arrays_in_transit, {})) as backend:
            set_maps(
                backend,
                program.variables(GridValues),
                lambda name: (
                    np.resize(1.0 if name in arrays.NAMES else self.data[name].values, self.grid.shape).__getitem__
                ),
            )
            evaluator = Evaluator(program, backend, self.seeds, tolerance=0.0)  # so solves end at their rounding
            states = [backend.zeros(program.arrays) for _ in range(stepper.order + 1)]
            random = np.random.default_rng(0)
            for modes, field, ripple in zip(states[0], now.summary.ranges, self.ripples, strict=False):
                values = field.mean + ripple * random.uniform(-1, 1, self.grid.shape)
                backend.add_transform(modes, values.__getitem__)

            def fields() -> NDArray:
                return np.array([own_modes(backend, modes) for modes in states[0][: len(program.names)]], complex)

            start = fields()
            evaluator.begin(states[0], now.time)
            first = evaluator.reduce((0.0, 0.0)).summary
            for number in range(STEPS):
                states = [states[-1], *states[:-1]]
                previous_dt = self.dt if number else 0.0
                evaluator.step(states, Step(number, now.time, self.dt, previous_dt, stiffnesses))
                summary = evaluator.reduce((0.0, 0.0)).summary
            return _Outcome(start, fields(), first, summary)


def _gentle_trial(stepper: Stepper, grid: Grid, seeds: list[int], data: Mapping[str, Any]) -> tuple[_Trial, _Outcome]:
    """A trial whose fields stay in their valid range and change by no more than their ripples, and NumPy's outcome.

    A wilder one would magnify rounding, and a much milder one would hide a fault.
    """
    ranges = stepper.history.levels[0].summary.ranges
    rooms = [
        max(min(each.mean - each.low, each.high - each.mean), RIPPLE * abs(each.mean)) or RIPPLE for each in ranges
    ]
    time = stepper.estimate.scales.time
    trial = _Trial(stepper, grid, seeds, data, RIPPLE * np.array(rooms), time if 0 < time < math.inf else 1.0)
    for _ in range(MOST_TRIES):
        outcome = trial.run(NUMPY)
        if not math.isfinite(outcome.first_summary.energy):
            trial = trial._replace(ripples=trial.ripples / 10)
        elif not (
            math.isfinite(outcome.summary.energy) and (_sizes(outcome.end - outcome.start) <= trial.ripples).all()
        ):
            trial = trial._replace(dt=trial.dt / 10)
        else:
            return trial, outcome
    return trial, trial.run(NUMPY)


def _difference(found: _Outcome, wanted: _Outcome, tolerance: float) -> str:
    """What differs by more than rounding, if anything does. What is NaN on the CPU says nothing of the GPU."""
    ours = found.summary
    theirs = wanted.summary
    extents = np.array([each.size for each in theirs.ranges])
    # The terms of f may cancel, so the energy has fewer digits than the fields.
    allowed_energy = math.sqrt(tolerance) * (abs(theirs.energy) + abs(theirs.gradient_energy))
    comparisons = {
        "the fields": (_sizes(found.end - wanted.end), tolerance * extents),
        "the fields' ranges": (np.abs(np.subtract(ours.ranges, theirs.ranges)).max(axis=1), tolerance * extents),
        "the energy": (np.abs(ours.energy - theirs.energy), allowed_energy),
    }
    for what, (error, allowed) in comparisons.items():
        if not np.all((error <= allowed) | np.isnan(allowed)):
            return what
    return ""


def _sizes(fields: NDArray) -> NDArray:
    """Roughly the root mean square of each field, from its half spectrum."""
    with np.errstate(all="ignore"):
        return np.linalg.norm(fields.reshape(len(fields), -1), axis=1)
