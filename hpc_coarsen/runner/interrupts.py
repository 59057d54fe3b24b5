"""Agreeing to stop early. Each rank's wish to stop is a flag in the reduction that every step makes for its energy."""

from __future__ import annotations

import math
import os
import signal
from collections.abc import Sequence

from mpi4py import MPI

from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.runner import slurm
from hpc_coarsen.runner.signals import Watch
from hpc_coarsen.storage.directory import RunDirectory

POLL_SECONDS = 0.5
JOB_END_MARGIN = 60.0  # SLURM's clock is coarse, and the next write may be slower than the last
HALTED, STOP_FILE = 1000, 1001  # codes, beside the signals' own numbers


class Interrupts:
    """Everything that may end one job before its run has finished."""

    def __init__(self, watch: Watch, directory: RunDirectory, wall_time: float | None, comm: MPI.Intracomm) -> None:
        self.watch = watch
        self._directory = directory
        self._deadlines = {"stop.wall_time was reached": wall_time or math.inf}
        self._deadlines["the SLURM job is about to end"] = on_root(comm, self._job_deadline)
        self._next_poll = 0.0
        self._file_code = 0

    def stop_flags(self, is_root: bool) -> tuple[float, float]:
        """This rank's two numbers for the reduction: a code for why it wants to stop, or 0, and on the root the wall
        clock.
        """
        if not is_root:
            return self.watch.received, 0.0
        now = self.watch.elapsed()
        if now >= self._next_poll:
            self._next_poll = now + POLL_SECONDS
            files = {STOP_FILE: self._directory.stop_file, HALTED: self._directory.halt_file}
            self._file_code = next((code for code, path in files.items() if os.path.lexists(path)), 0)
        return self.watch.received or self._file_code, now

    def reason(self, agreed: Sequence[float], seconds_needed: float) -> str | None:
        """Why to stop now, if at all, given the flags' maxima and how long one more step and a checkpoint may take."""
        code = int(agreed[0])
        now = agreed[1]
        if code == STOP_FILE:
            return f"{self._directory.stop_file} exists"
        if code == HALTED:
            return "another member stopped"
        if code:
            return f"{signal.Signals(code).name} was received"
        return next((why for why, deadline in self._deadlines.items() if now + seconds_needed >= deadline), None)

    def own_reason(self) -> str | None:
        """The signal that a rank which takes no steps has received, in words, if any."""
        return self.reason((self.watch.received, 0.0), 0.0)

    def _job_deadline(self) -> float:
        left = slurm.seconds_left()
        return math.inf if left is None else self.watch.elapsed() + left - min(JOB_END_MARGIN, left / 4)
