"""Running the programs of a linear system until its answer is good enough."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.round_trip import RoundTrip
from hpc_coarsen.builders.solve import (
    DEVIATION,
    LAST_PRODUCT,
    PRODUCT,
    RATIO,
    SIZE,
    SQUARE,
    UNOPPOSED,
    SolveProgram,
)
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.models.mechanics.linear_system import LEAST_STIFFNESS, SOFTNESS
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.stepping.compiled_stage import CompiledStage, compiled_stages

MOST_ITERATIONS = 1000
AT_THE_START = 1e-3  # of the error that a step may leave. Steps go on improving the answer, and the start has only this
ROUNDING = 8  # last places of the answer, below which its error can't be brought


class LinearSolver:
    """It solves one system, for steps of some `tolerance`. `memory` is that of the step's program."""

    def __init__(self, program: SolveProgram, trip: RoundTrip, memory: dict[Variable, Any], tolerance: float) -> None:
        self.system, self._trip, self._numbers = program.system, trip, np.zeros(2)
        self._tolerance, self._rounding = tolerance * self.system.accuracy, ROUNDING * np.finfo(trip.real_dtype).eps
        memory = memory | {LAST_PRODUCT: self._numbers, RATIO: self._numbers[1:]}
        self._start, self._iteration = (compiled_stages(each, trip, dict(memory)) for each in program[1:])
        self._least_share = 1.0  # of a coefficient, over its typical size
        self.iterations = 0  # in all solves so far
        self.failure = ""  # of the last solve, in words
        self.square = self.deviation = 0.0  # ⟨x²⟩, and the same of its distance from the first guess
        self.unopposed = 0.0  # the same of `LinearSystem.unopposed`

    def allow_for_contrast(self, summary: Summary) -> None:
        """Solve more closely from this state on, as the mean coefficients understate the error where it is soft."""
        shares = [-softness for key, softness in summary.mechanics.items() if key.startswith(SOFTNESS)]
        self._least_share = min(max(min(shares, default=1.0), LEAST_STIFFNESS), 1.0)

    def __call__(self, states: Mapping[str, NDArray], is_start: bool = False) -> None:
        """Put the answer in the new one of some states, which are given by name."""
        self.failure = ""
        if is_start and self.system.has_inertia:
            return
        for stage in (*self._start, *self._iteration):
            stage.bind(states)
        sums = self._run(self._start)
        self.unopposed = sums.get(UNOPPOSED, 0.0)
        if self._iteration:
            sums = self._iterate(sums, self._tolerance * (AT_THE_START if is_start else math.sqrt(self._least_share)))
        self.square, self.deviation = (sums.get(each, 0.0) for each in (SQUARE, DEVIATION))

    def _iterate(self, sums: dict[Variable, float], tolerance: float) -> dict[Variable, float]:
        """The product is the square of the error, as the mean coefficients would measure it."""
        first, before = sums[PRODUCT], math.inf
        size = sums[SIZE] + first
        wanted = max(min(tolerance**2 * size, self.system.reduction**2 * first), float(self._rounding) ** 2 * size)
        for _ in range(MOST_ITERATIONS):
            if not sums[PRODUCT] > wanted:  # if it is not finite, nor is the state, which is seen to
                return sums
            self._numbers[:], before = (sums[PRODUCT], sums[PRODUCT] / before), sums[PRODUCT]
            sums = self._run(self._iteration)
            self.iterations += 1
        self.failure = (
            f"the solve for {self.system.name} did not converge: after {MOST_ITERATIONS} iterations its error is "
            f"{math.sqrt(sums[PRODUCT] / size):.1g} of the answer"
        )
        return sums

    def _run(self, stages: list[CompiledStage]) -> dict[Variable, float]:
        for stage in stages:
            stage.run(self._trip)
        return stages[-1].results()
