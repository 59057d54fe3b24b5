"""What the solvers that run between two stages of a step have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

from hpc_coarsen.backends.interface import StateModes
from hpc_coarsen.models.mechanics.linear_system import System
from hpc_coarsen.models.summary import Summary

MOST_ITERATIONS = 1000
AT_THE_START = 1e-3  # of the error that a step may leave. Steps go on improving the answer, and the start has only this
ROUNDING = 8  # last places of the answer, below which its error can't be brought


class SystemSolver(ABC):
    """The solver of one system, whose answer is stored with the fields."""

    system: System
    iterations = 0  # in all solves so far
    failure = ""  # of the last solve, in words

    @abstractmethod
    def solve(self, states: Mapping[str, StateModes], is_start: bool = False) -> None:
        """Put the answer in the state that is named "new"."""

    def allow_for_contrast(self, summary: Summary) -> None:  # noqa: B027
        """Take note of the state from which the next steps begin."""
