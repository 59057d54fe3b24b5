"""What a run prints: plain lines, ever more rarely, which read as well in a batch log as in a terminal."""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TextIO

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.ranks.process_grid import times

if TYPE_CHECKING:
    from hpc_coarsen.simulation.interpolated_state import InterpolatedState

LONGEST_SILENCE = 300.0  # seconds


def duration(seconds: float) -> str:
    """A number of seconds in words, or from a minute on, as hours:minutes:seconds."""
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


def describe_scheme(case: Case) -> str:
    """A case's scheme and its settings, in a few words."""
    settings = ", ".join(f"{key} = {value:g}" for key, value in case.scheme.given().items() if key != "name")
    return f"{case.scheme.name} ({settings})"


def describe_case(case: Case) -> str:
    """A case's model, grid, scheme and goals, on one line."""
    goals = " or ".join(f"{key} = {value:g}" for key, value in case.stop.goals().items())
    model = case.model
    walls = " and ".join("xyz"[axis] for axis in case.grid.build().walls)
    equation = (
        f"the equation{'s' if len(model.names) > 1 else ''} of {', '.join(model.names)}" if model.energy else model.name
    )
    box = times(tuple(case.grid.shape)) + (f" with walls in {walls}" if walls else "")
    return f"{equation} on {box}, {describe_scheme(case)}, until {goals}"


def describe_timings(record: dict[str, Any]) -> str:
    """The time that a run has used, and the share of each kind of work."""
    timings = record["timings"]
    names = {"sweeps": "sweeps", "exchange": "exchange", "measurements": "measurements", "io": "I/O", "other": "other"}
    shares = ", ".join(f"{label} {timings[key] / max(timings['total'], 1e-9):.0%}" for key, label in names.items())
    return f"{duration(timings['total'])} ({shares})"


@dataclass(frozen=True)
class Console:
    """Speaks on one rank only. A closed pipe or a full log does not end the run."""

    is_root: bool
    quiet: bool = False
    warns: bool = True
    prefix: str = ""

    def say(self, text: str) -> None:
        """Print a line, unless the console is quiet."""
        if not self.quiet:
            self._write(text, sys.stdout)

    def warn(self, text: str) -> None:
        """Print a warning."""
        if self.warns:
            self._write(f"warning: {text}", sys.stderr)

    def _write(self, text: str, stream: TextIO) -> None:
        if self.is_root:
            with suppress(OSError):
                # In one piece, as other ranks may be printing too.
                print(f"{self.prefix}{text}\n", end="", file=stream, flush=True)


class Progress:
    """The lines that say how far a run has got."""

    def __init__(self, console: Console, clock: str, state: InterpolatedState, elapsed: float, done: float) -> None:
        self._console = console
        self._clock = clock
        self._begun = elapsed
        self._history = [(elapsed, state.step, done)]
        self._next_line = elapsed + 1
        length = f"{'L':>10}" if state.length is not None else ""
        console.say(f"{'step':>11}{clock:>12}{'dt':>11}{'E':>13}{length}{'steps/s':>10}{'time left':>12}")

    def is_due(self, elapsed: float) -> bool:
        """Whether it is time for a line, at this reading of the wall clock."""
        return elapsed >= self._next_line

    def report(self, state: InterpolatedState, elapsed: float, done: float) -> None:
        """Print a line. `done` is the share of the run that is over."""
        last_elapsed, last_step, _ = self._history[-1]
        rate = (state.step - last_step) / max(elapsed - last_elapsed, 1e-9)
        # The second half of the job so far foretells the rest better than the quench does.
        half_elapsed, _, half_done = [entry for entry in self._history if 2 * entry[0] <= elapsed + self._begun][-1]
        left = (
            (1 - done) * (elapsed - half_elapsed) / (done - half_done)
            if done > half_done and state.step > last_step + 1
            else None
        )
        length = f"{state.length:10.4g}" if state.length is not None else ""
        self._console.say(
            f"{state.step:11d}{getattr(state, self._clock):12.5g}{state.dt:11.3g}{state.energy:13.6g}{length}"
            f"{rate:10.4g}{duration(left) if left is not None and left < 1e8 else '?':>12}"
        )
        self._history.append((elapsed, state.step, done))
        self._next_line = elapsed + min(max(1.0, (elapsed - self._begun) / 5), LONGEST_SILENCE)
