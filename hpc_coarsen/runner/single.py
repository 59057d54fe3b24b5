"""The loop: advance, record what is due, and stop when all ranks agree."""

from __future__ import annotations

import math
from contextlib import closing, suppress
from functools import partial
from time import perf_counter
from typing import Any

from hpc_coarsen.errors import RunError, Spoilt, counted
from hpc_coarsen.models.stiffness.scales import derive, least_mobility, present_scales
from hpc_coarsen.outputs.recorder import Recorder, build_outputs
from hpc_coarsen.outputs.schedule import Timer
from hpc_coarsen.planning.limits import disk_bytes
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.runner import restart
from hpc_coarsen.runner.goal import Goal, reading
from hpc_coarsen.runner.job import Job, output_changes
from hpc_coarsen.runner.progress import Progress
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.solver import Solver
from hpc_coarsen.storage.formats.snapshots import SnapshotLog

RECORD_SECONDS = 10.0  # between updates of run.json
GUESSED_BYTES_PER_SECOND = 1e8  # until a checkpoint has been timed
TIMINGS = ("sweeps", "exchange", "measurements", "io", "other", "total")


def run_single(job: Job) -> dict[str, Any]:
    """Run or continue one simulation as far as this job can, and return its record."""
    with job.claim() as (record, stored):
        done = job.is_done(record, stored)
        start_can_change = restart.start_can_change(job, record)
        if done:
            on_root(job.comm, SnapshotLog(job.directory, job.case).refresh)
        if done and not start_can_change:
            return record
        with closing(Solver(job.problem, job.comm, job.options.process_grid, job.backend, record)) as solver:
            earlier, now = (facts.get("fft", {}).get("engine") for facts in (record, solver.backend.describe()))
            if earlier and now and earlier != now:
                job.warn(f"the run was begun with {earlier}, so its last digits may differ from now on")
            if start_can_change:
                record = restart.begin(job, solver, record, can_change=True)
            if done:
                return record
            saved = restart.restore(job, solver)
            if saved is None and not start_can_change:
                restart.begin(job, solver, record, can_change=False)
            restart.refuse_to_lose_records(job, record, stored, None if saved is None else solver.now.step)
            if saved is None and record.get("steps"):
                job.warn(f"{job.directory.path} has no checkpoint, so the run begins again")
            if saved is not None and stored is not None and output_changes(stored, job.case):
                record = {**record, "output_has_changed": True}
            return TimeLoop(job, solver, record).run(saved or {})


class TimeLoop:
    """One job's steps on one simulation, with its records and checkpoints."""

    def __init__(self, job: Job, solver: Solver, record: dict[str, Any]) -> None:
        self._job = job
        self._solver = solver
        self._stepper = solver.stepper
        self._clock = job.case.output.clock or "time"
        self._goal = Goal(job.case.stop, solver)
        self._facts = job.lasting_facts(record, solver.stepper.estimate)
        outputs = build_outputs(solver, job.directory, job.options.measurements, self._facts["optional_outputs"])
        self._recorder = Recorder(solver, job.directory, outputs)
        self._earlier_timings = record.get("timings", dict.fromkeys(TIMINGS, 0.0))
        self._seconds = {"steps": 0.0, "exchange": 0.0, "checkpoints": 0.0}
        checkpoint_bytes = disk_bytes(job.case, solver.stepper.evaluator.program)[1]
        self._checkpoint_seconds = record.get("checkpoint_seconds", checkpoint_bytes / GUESSED_BYTES_PER_SECOND)
        self._reached: dict[str, float] = {}
        self._earlier_warnings: list[str] = self._facts["warnings"]
        solver.monitor.aim_at(math.inf if job.case.stop.time is None else job.case.stop.time)

    def run(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Go on from the loop's state in a checkpoint, or with none from the start. Return the record at the end."""
        job = self._job
        state = self._solver.now
        self._reached = saved.get("reached") or self._readings(state)
        self._goal.plateau = tuple(saved.get("plateau", self._goal.plateau))
        elapsed = job.comm.bcast(job.interrupts.watch.elapsed())
        self._stepper.stop_flags = partial(job.interrupts.stop_flags, job.comm.rank == 0)

        job.announce(derive(job.equation, self._stepper.estimate))
        self._write_record("running", "", state)
        job.write_case()
        for warning in self._recorder.restore(saved.get("outputs", {}), self._reached[self._clock], elapsed):
            job.warn(warning)
        layout = f" as {times(self._solver.pencils.process_grid)}" if len(job.case.grid.shape) == 3 else ""
        origin = f"continuing from step {state.step}" if saved else "starting"
        job.console.say(f"{origin} on {counted(job.comm.size, 'rank')}{layout}, in {job.directory.path}")
        try:
            return self._write_record(*self._steps(elapsed, is_saved=bool(saved)))
        except RunError as error:
            with suppress(RunError):
                self._recorder.publish(durably=True)
                if isinstance(error, Spoilt):
                    self._tell_warnings()
                    self._write_record("failed", str(error), self._solver.now)
            raise

    def _steps(self, elapsed: float, is_saved: bool) -> tuple[str, str, InterpolatedState]:
        job = self._job
        state = self._solver.now
        monitor = self._solver.monitor
        schedule = job.case.output.checkpoint
        timer = Timer(schedule, self._reached[self._clock], elapsed) if schedule else None
        progress = Progress(job.console, self._clock, state, elapsed, self._goal.progress(state))
        checkpoint_due = bool(timer) and not is_saved
        interruption = None
        recorded_at = elapsed
        rises = self._stepper.rises

        while (met := self._goal.met(state)) is None:
            stop = monitor.stop()
            if stop is None or stop.is_state_sound:
                self._recorder.serve(state, elapsed, is_last=False)
                if stop or interruption or checkpoint_due:
                    self._checkpoint(state)
            monitor.raise_if_stopped()
            if interruption:
                self._tell_warnings()
                return "stopped", interruption, state
            if progress.is_due(elapsed):
                progress.report(state, elapsed, self._goal.progress(state))
            if self._tell_warnings() or elapsed - recorded_at >= RECORD_SECONDS:
                recorded_at = elapsed
                self._recorder.publish(durably=False)
                self._write_record("running", "", state)

            state = self._timed_step()
            before = elapsed
            elapsed = self._stepper.agreed_flags[1]
            interruption = job.interrupts.reason(
                self._stepper.agreed_flags, elapsed - before + 2 * self._checkpoint_seconds
            )
            checkpoint_due = timer is not None and (
                timer.pass_to(reading(state, self._clock)) | timer.step_ended(state.step, elapsed)
            )
            if rises == 0 < self._stepper.rises:
                rises = 1
                job.warn(f"the energy rose at step {state.step}, which a true solution's can't; try a smaller step")

        last, reason = met
        self._recorder.serve(last, elapsed, is_last=True)
        monitor.conclude(has_spectra=True)
        self._tell_warnings(with_revised=True)
        stop = monitor.stop(is_at_end=True)
        if stop.is_state_sound if stop else timer:
            self._checkpoint(last)
        monitor.raise_if_stopped(is_at_end=True)
        self._recorder.publish(durably=True)
        progress.report(last, elapsed, 1.0)
        return "finished", reason, last

    def _tell_warnings(self, with_revised: bool = False) -> bool:
        """Print the monitor's new warnings, and say whether there were any."""
        new = self._solver.monitor.untold(with_revised)
        for warning in new:
            self._job.console.warn(warning)
        return bool(new)

    def _timed_step(self) -> InterpolatedState:
        # A measurement overwrites the waiting force, so it is charged with making that again.
        resumed = perf_counter()
        self._stepper.prepare_step()
        started = perf_counter()
        exchanged = self._solver.backend.exchange_seconds()
        self._recorder.seconds["measurements"] += started - resumed
        self._solver.step()
        self._seconds["steps"] += perf_counter() - started
        self._seconds["exchange"] += self._solver.backend.exchange_seconds() - exchanged
        return self._solver.now

    def _checkpoint(self, served: InterpolatedState) -> None:
        """Everything up to `served` has been recorded. That goes to disk first, as the checkpoint counts on it."""
        self._recorder.publish(durably=True)
        started = perf_counter()
        self._reached = self._readings(served)
        loop = {"reached": self._reached, "outputs": self._recorder.save(), "plateau": self._goal.plateau}
        restart.save(self._job, self._solver, loop, inside_step=served.fraction < 1)
        self._checkpoint_seconds = self._job.comm.bcast(perf_counter() - started)
        self._seconds["checkpoints"] += self._checkpoint_seconds

    def _readings(self, state: InterpolatedState) -> dict[str, float]:
        readings = {key: reading(state, key) for key in ("steps", "time", "tau", "energy")}
        readings[self._clock] = max(readings[self._clock], self._recorder.horizon)  # τ goes back if E rises
        return {key: value for key, value in readings.items() if value is not None}

    def _write_record(self, status: str, reason: str, state: InterpolatedState) -> dict[str, Any]:
        stepper = self._stepper
        facts = self._facts
        facts["warnings"] = [*self._earlier_warnings, *self._solver.monitor.warnings]
        if self._job.equation.is_timed:  # the analysis needs the scales that the equation has come to
            facts["model"]["scales"] |= present_scales(
                self._job.equation, stepper.estimate, stepper.history.levels[0].summary
            )
        return self._job.write_record(
            status,
            reason,
            **self._readings(state),
            progress=1.0 if status == "finished" else self._goal.progress(state),
            rejected_steps=stepper.rejected,
            energy_rises=stepper.rises,
            least_mobility=least_mobility(stepper.estimate.stiffnesses(stepper.history.levels[0].summary)),
            transforms=stepper.transforms,
            origin=stepper.origin.flat(),
            process_grid=self._solver.pencils.process_grid,
            timings=self._timings(),
            checkpoint_seconds=self._checkpoint_seconds,
            **facts,
            **self._solver.backend.describe(),
        )

    def _timings(self) -> dict[str, float]:
        """Rank 0's seconds, over all jobs."""
        parts = {
            "sweeps": self._seconds["steps"] - self._seconds["exchange"],
            "exchange": self._seconds["exchange"],
            "measurements": self._recorder.seconds["measurements"],
            "io": self._recorder.seconds["io"] + self._seconds["checkpoints"],
        }
        total = self._job.interrupts.watch.elapsed() - self._job.options.begun
        parts.update(other=total - sum(parts.values()), total=total)
        return {key: round(self._earlier_timings[key] + parts[key], 4) for key in TIMINGS}
