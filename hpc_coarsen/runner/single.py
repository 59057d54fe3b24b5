"""The loop: advance, record what is due, and stop when all ranks agree."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from time import perf_counter
from typing import Any

from hpc_coarsen.errors import RunError, Spoilt, counted
from hpc_coarsen.models.stiffness.scales import derive, least_mobility, present_scales
from hpc_coarsen.outputs.recorder import Recorder, build_outputs
from hpc_coarsen.outputs.schedule import Timer
from hpc_coarsen.planning.grids import Shape
from hpc_coarsen.planning.limits import disk_bytes
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.runner import restart
from hpc_coarsen.runner.goal import Goal, reading
from hpc_coarsen.runner.job import Job, output_changes
from hpc_coarsen.runner.progress import Progress
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.refinement.refiner import GridTooCoarse, Refiner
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
        refiner = Refiner(job.problem, job.comm, job.options.process_grid, job.backend, record, job.directory.path)
        with closing(refiner):
            earlier, now = (facts.get("fft", {}).get("engine") for facts in (record, refiner.solver.backend.describe()))
            if earlier and now and earlier != now and len(record.get("grids", ())) < 2:
                job.warn(f"the run was begun with {earlier}, so its last digits may differ from now on")
            if start_can_change:
                record = restart.begin(job, refiner.solver, record, can_change=True)
            if done:
                return record
            finest = refiner.finest_grid() if refiner.is_on else None
            saved = restart.restore(job, refiner)
            if saved is None and not start_can_change:
                record = restart.begin(job, refiner.solver, record, can_change=False)
            restart.refuse_to_lose_records(job, record, stored, None if saved is None else refiner.solver.now.step)
            if saved is None:
                refiner.settle_start()
            if saved is None and record.get("steps"):
                job.warn(f"{job.directory.path} has no checkpoint, so the run begins again")
            if saved is not None and stored is not None and output_changes(stored, job.case):
                record = {**record, "output_has_changed": True}
            return TimeLoop(job, refiner, record).run(saved or {}, finest)


class TimeLoop:
    """One job's steps on one simulation, with its records and checkpoints."""

    def __init__(self, job: Job, refiner: Refiner, record: dict[str, Any]) -> None:
        self._job = job
        self._refiner = refiner
        stepper = refiner.solver.stepper
        self._clock = job.case.output.clock or "time"
        self._facts = job.lasting_facts(record, stepper.estimate)
        self._facts["origin"] = record.get("origin") or stepper.origin.flat()  # on the case's own grid
        self._earlier_timings = record.get("timings", dict.fromkeys(TIMINGS, 0.0))
        self._seconds = dict.fromkeys(("steps", "exchange", "checkpoints", "measurements", "io"), 0.0)
        checkpoint_bytes = disk_bytes(job.case, stepper.evaluator.program)[1]
        self._checkpoint_seconds = record.get("checkpoint_seconds", checkpoint_bytes / GUESSED_BYTES_PER_SECOND)
        self._reached: dict[str, float] = {}
        self._earlier_warnings: list[str] = self._facts["warnings"]

    def run(self, saved: dict[str, Any], finest: Shape | None) -> dict[str, Any]:
        """Go on from the loop's state in a checkpoint, or with none from the start. Return the record at the end.

        `finest` is the finest grid that memory allows, if the run may refine.
        """
        job = self._job
        job.announce(derive(job.equation, self._solver.stepper.estimate))
        self._attach(saved)
        self._write_record("running", "", self._solver.now)
        job.write_case()
        self._rewind(saved)
        if finest:
            job.console.say(f"working on {times(self._solver.shape)} points; it may refine as far as {times(finest)}")
        layout = f" as {times(self._solver.pencils.process_grid)}" if len(job.case.grid.shape) == 3 else ""
        origin = f"continuing from step {self._solver.now.step}" if saved else "starting"
        job.console.say(f"{origin} on {counted(job.comm.size, 'rank')}{layout}, in {job.directory.path}")
        try:
            is_saved = bool(saved)
            while (ending := self._steps(is_saved)) is None:
                self._go_back()
                is_saved = self._solver.now.step > 0
            return self._write_record(*ending)
        except RunError as error:
            with suppress(RunError):
                self._recorder.publish(durably=True)
                if isinstance(error, Spoilt):
                    self._tell_warnings()
                    self._write_record("failed", str(error), self._solver.now)
            raise

    @property
    def _solver(self) -> Solver:
        return self._refiner.solver

    def _attach(self, saved: dict[str, Any]) -> None:
        """Set up all that belongs to the present solver, from the loop's state at its step."""
        job = self._job
        solver = self._solver
        self._goal = Goal(job.case.stop, solver)
        self._goal.plateau = tuple(saved.get("plateau", self._goal.plateau))
        outputs = build_outputs(solver, job.directory, job.options.measurements, self._facts["optional_outputs"])
        self._recorder = Recorder(solver, job.directory, outputs, self._seconds)
        self._reached = saved.get("reached") or self._readings(solver.now)
        solver.monitor.aim_at(math.inf if job.case.stop.time is None else job.case.stop.time)
        solver.stepper.stop_flags = partial(job.interrupts.stop_flags, job.comm.rank == 0)

    def _rewind(self, saved: dict[str, Any]) -> None:
        """Drop the records that are later than the loop's state."""
        for warning in self._recorder.restore(saved.get("outputs", {}), self._reached[self._clock], self._elapsed()):
            self._job.warn(warning)

    def _go_back(self) -> None:
        """Refine the grid, and leave nothing of the stretch that was too coarse.

        Its checkpoints go before its records do. So after a kill at any moment, the newest checkpoint has all the
        records that it counts. If that is an old one, the run comes to the same check again.
        """
        job = self._job
        disowned = self._solver.monitor.warnings
        recorder = self._recorder
        saved, line = self._refiner.refine()
        job.console.say(line)
        self._earlier_warnings = [each for each in self._earlier_warnings if each not in disowned]
        self._attach(saved)
        state = self._solver.now
        if on_root(job.comm, lambda: max(job.directory.saved_checkpoints(), default=-1)) >= state.step:
            loop = {"outputs": {}, "reached": self._reached, **saved}
            restart.save(job, self._refiner, loop, inside_step=False)
        self._write_record("running", "", state)
        recorder.take_back(saved.get("outputs", {}))
        self._rewind(saved)

    def _steps(self, is_saved: bool) -> tuple[str, str, InterpolatedState] | None:
        """Step until the job ends, and return its status, the reason and the last state. It is None if the grid is
        found to be too coarse.
        """
        job = self._job
        stepper = self._solver.stepper
        state = self._solver.now
        monitor = self._solver.monitor
        elapsed = self._elapsed()
        schedule = job.case.output.checkpoint
        timer = Timer(schedule, self._reached[self._clock], elapsed) if schedule else None
        progress = Progress(job.console, self._clock, state, elapsed, self._goal.progress(state))
        checkpoint_due = bool(timer) and not is_saved
        interruption = None
        recorded_at = elapsed
        rises = stepper.rises

        while (met := self._goal.met(state)) is None:
            stop = monitor.stop()
            if stop is None or stop.is_state_sound:
                self._recorder.serve(state, elapsed, is_last=False)
            if not self._checked(partial(self._refiner.check_if_due, partial(self._loop_state, state)), state):
                return None
            if stop.is_state_sound if stop else interruption or checkpoint_due:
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

            if not self._timed_step():
                return None
            state = self._solver.now
            before = elapsed
            elapsed = stepper.agreed_flags[1]
            interruption = job.interrupts.reason(stepper.agreed_flags, elapsed - before + 2 * self._checkpoint_seconds)
            checkpoint_due = timer is not None and (
                timer.pass_to(reading(state, self._clock)) | timer.step_ended(state.step, elapsed)
            )
            if rises == 0 < stepper.rises:
                rises = 1
                job.warn(f"the energy rose at step {state.step}, which a true solution's can't; try a smaller step")

        last, reason = met
        self._recorder.serve(last, elapsed, is_last=True)
        if not self._checked(self._refiner.may_end, last):
            return None
        monitor.conclude(has_spectra=True)
        self._tell_warnings(with_revised=True)
        stop = monitor.stop(is_at_end=True)
        if stop.is_state_sound if stop else timer:
            self._checkpoint(last)
        monitor.raise_if_stopped(is_at_end=True)
        self._recorder.publish(durably=True)
        progress.report(last, elapsed, 1.0)
        return "finished", reason, last

    def _checked(self, check: Callable[[], bool], served: InterpolatedState) -> bool:
        """Make a check of the grid. If it needs a grid that can't be had, keep the state for a job that can."""
        try:
            return check()
        except GridTooCoarse:
            self._checkpoint(served)
            raise

    def _elapsed(self) -> float:
        return self._job.comm.bcast(self._job.interrupts.watch.elapsed())

    def _tell_warnings(self, with_revised: bool = False) -> bool:
        """Print the monitor's new warnings, and say whether there were any."""
        new = self._solver.monitor.untold(with_revised)
        for warning in new:
            self._job.console.warn(warning)
        return bool(new)

    def _timed_step(self) -> bool:
        # A measurement overwrites the waiting force, so it is charged with making that again.
        solver = self._solver
        resumed = perf_counter()
        solver.stepper.prepare_step()
        started = perf_counter()
        exchanged = solver.backend.exchange_seconds()
        self._seconds["measurements"] += started - resumed
        is_taken = self._refiner.step()
        self._seconds["steps"] += perf_counter() - started
        self._seconds["exchange"] += solver.backend.exchange_seconds() - exchanged
        return is_taken

    def _loop_state(self, served: InterpolatedState) -> dict[str, Any]:
        """What the loop needs to go on from the present step, once everything up to `served` has been recorded."""
        return {"reached": self._readings(served), "outputs": self._recorder.save(), "plateau": self._goal.plateau}

    def _checkpoint(self, served: InterpolatedState) -> None:
        """The records go to disk first, as the checkpoint counts on them."""
        self._recorder.publish(durably=True)
        started = perf_counter()
        restart.save(self._job, self._refiner, self._loop_state(served), inside_step=served.fraction < 1)
        self._checkpoint_seconds = self._job.comm.bcast(perf_counter() - started)
        self._seconds["checkpoints"] += self._checkpoint_seconds

    def _readings(self, state: InterpolatedState) -> dict[str, float]:
        readings = {key: reading(state, key) for key in ("steps", "time", "tau", "energy")}
        readings[self._clock] = max(readings[self._clock], self._recorder.horizon)  # τ goes back if E rises
        return {key: value for key, value in readings.items() if value is not None}

    def _write_record(self, status: str, reason: str, state: InterpolatedState) -> dict[str, Any]:
        stepper = self._solver.stepper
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
            grids=self._refiner.grids,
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
            "measurements": self._seconds["measurements"],
            "io": self._seconds["io"] + self._seconds["checkpoints"],
        }
        total = self._job.interrupts.watch.elapsed() - self._job.options.begun
        parts.update(other=total - sum(parts.values()), total=total)
        return {key: round(self._earlier_timings[key] + parts[key], 4) for key in TIMINGS}
