"""Serving every output's schedule, step by step, exactly once."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

from hpc_coarsen.case.tables.output_table import Schedule
from hpc_coarsen.errors import RunError
from hpc_coarsen.outputs.measurement import Measurement
from hpc_coarsen.outputs.records import Measure, Record, Records, Resume
from hpc_coarsen.outputs.registry import Log, kinds_in_use
from hpc_coarsen.outputs.schedule import Timer
from hpc_coarsen.planning.initial_estimates import time_unit
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.solver import SAME, Solver
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.formats.rows import RowLog


@dataclass
class Output:
    """One output of a job, and how far it has come."""

    name: str
    schedule: Schedule | None  # None is off; its log is still rewound, in case it was on before
    log: Log
    measure: Measure
    is_io: bool = False
    resume: Resume | None = None
    save: Callable[[int], None] | None = None
    needs_every_mark: bool = False
    count: int = 0
    position: float = -math.inf  # of the last record, in steps


def build_outputs(
    solver: Solver, directory: RunDirectory, extra: Sequence[Measurement], optional: Collection[str]
) -> list[Output]:
    """A job's outputs, and then the user's `extra` ones. `optional` names the optional ones that are on, or have
    been.
    """
    records = Records(solver, directory)
    case = solver.case
    outputs = []
    for name, kind in kinds_in_use(optional).items():
        schedule = getattr(case.output, name)
        log = kind.log(directory, case)
        hooks = kind.resume(records), kind.save(records), kind.needs_every_mark
        outputs.append(Output(name, schedule and schedule.in_full(), log, kind.measure(records), kind.is_io, *hooks))
    for each in extra:
        schedule = each.schedule
        log = RowLog(directory.measurements / f"{each.name}.csv")
        if schedule.per_decade:
            schedule = schedule.with_defaults(start=time_unit(solver.equation, solver.stepper.estimate))
        outputs.append(Output(f"measurements/{each.name}", schedule, log, partial(records.measurement, each)))
    return outputs


class Recorder:
    """The keeper of the outputs, which measures each record that falls due and can go back to a checkpoint's count."""

    def __init__(
        self, solver: Solver, directory: RunDirectory, outputs: list[Output], seconds: dict[str, float]
    ) -> None:
        self._solver = solver
        self._directory = directory
        self._outputs = outputs
        self._clock = solver.case.output.clock or "time"
        self._timers: list[tuple[Output, Timer]] = []
        self._absent: dict[str, Any] = {}  # the counts of measurements that this job was not given
        self.horizon = -math.inf  # the furthest clock reading served
        self._seconds = seconds  # to which it adds those of "measurements" and of "io"

    def save(self) -> dict[str, Any]:
        """Write what the outputs must remember, and return how far each has come, for a checkpoint."""
        for output in self._outputs:
            if output.save:
                output.save(output.count)
        return {**self._absent, **{output.name: [output.count, output.position] for output in self._outputs}}

    def restore(self, saved: dict[str, Any], clock_reading: float, elapsed: float) -> list[str]:
        """Drop the records made after a checkpoint, and return warnings of those before it that are gone."""
        self._absent = saved
        self.horizon = clock_reading
        warnings = []
        for output in self._outputs:
            count, output.position = saved.get(output.name, (0, -math.inf))
            output.count = on_root(self._solver.comm, partial(self._rewind, output, count))
            if output.count < count:
                warnings.append(f"{count - output.count} of the {count} {output.name} records so far have been removed")
            if output.resume is not None:
                records, lost = output.resume(clock_reading, output.count)
                self._append(output, records)
                warnings += lost
        self._timers = [(out, Timer(out.schedule, clock_reading, elapsed)) for out in self._outputs if out.schedule]
        return warnings

    def take_back(self, saved: dict[str, Any]) -> None:
        """Get ready for a new recorder to `restore` an earlier count. That one can't rewind a measurement of an earlier
        job which this job was not given, so this does.
        """
        self.publish(durably=True)
        for name in sorted(self._absent.keys() - {output.name for output in self._outputs}):
            if name.startswith("measurements/"):
                log = RowLog(self._directory.path / f"{name}.csv")
                on_root(self._solver.comm, partial(log.rewind, saved.get(name, (0,))[0]))

    def serve(self, until: InterpolatedState, elapsed: float, is_last: bool) -> None:
        """Record what is due in the last step, up to and including `until`."""
        horizon = getattr(until, self._clock)
        if horizon == math.inf:  # τ of a uniform field
            horizon = -1.0
        self.horizon = max(self.horizon, horizon)
        while (mark := min([timer.mark for _, timer in self._timers], default=math.inf)) < horizon * (1 - SAME):
            self._check_count(horizon)
            due = [output for output, timer in self._timers if timer.pass_to(mark)]
            state = self._solver.state_at(self._clock, mark)
            # With noise, several marks may fall on one step. Only a waiting time needs each of them.
            self._record(
                state,
                [output for output in due if state.position != output.position or output.needs_every_mark],
            )

        if abs(mark - horizon) <= SAME * horizon and until.fraction == 1:
            until = self._solver.state_at(self._clock, mark)  # the same state, labelled without rounding
        due = [
            output
            for output, timer in self._timers
            if timer.pass_to(horizon) | (until.fraction == 1 and timer.step_ended(until.step, elapsed))
            or is_last
            or until.step == 0
        ]
        self._record(until, [output for output in due if until.position > output.position + 1e-9])

    def publish(self, durably: bool) -> None:
        """Let readers see every record so far. `durably` waits until they are on the disk."""
        started = perf_counter()
        comm = self._solver.comm
        with agree(comm):
            self._directory.confirm_claim()
            if comm.rank == 0:
                for output in self._outputs:
                    output.log.publish(durably)
        self._seconds["io"] += perf_counter() - started

    def _rewind(self, output: Output, count: int) -> int:
        try:
            return output.log.rewind(count)
        except (OSError, KeyError) as error:
            if getattr(error, "errno", None):  # the system's own errors name their file
                raise
            raise RunError(
                f"the file of {output.name} in {self._directory.path} is damaged: {error}. Move it away to go on "
                "without its records"
            ) from error

    def _record(self, state: InterpolatedState, outputs: list[Output]) -> None:
        for output in outputs:
            started = perf_counter()
            found = output.measure(state, output.count)
            measured = perf_counter()
            self._append(output, found if isinstance(found, list) else [found])
            output.position = state.position
            self._seconds["io" if output.is_io else "measurements"] += measured - started
            self._seconds["io"] += perf_counter() - measured

    def _append(self, output: Output, records: list[Record]) -> None:
        comm = self._solver.comm
        with agree(comm):
            if comm.rank == 0:
                for record in records:
                    self._directory.confirm_claim()
                    output.log.append(record)
                    output.log.publish(durably=False)
        output.count += len(records)

    def _check_count(self, horizon: float) -> None:
        """Where the stop is on another clock, the number of records could not be known at the start."""
        for output, timer in self._timers:
            every = timer.schedule.every
            most = timer.schedule.most_records
            if every and output.count + (horizon - timer.mark) / every > most:
                raise RunError(
                    f"{self._clock} has reached {horizon:.3g}, so {output.name} would pass its limit of "
                    f"{most:,} records; resume with a sparser schedule"
                )
