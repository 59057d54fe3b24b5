"""Running the programs of a linear system until its answer is good enough."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from hpc_coarsen.backends.compiled_program import CompiledProgram
from hpc_coarsen.backends.interface import Backend, StateModes
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.solve import DEVIATION, LAST_PRODUCT, PRODUCT, RATIO, SIZE, SQUARE, UNOPPOSED, SolveProgram
from hpc_coarsen.models.mechanics.linear_system import LEAST_STIFFNESS, SOFTNESS, LinearSystem
from hpc_coarsen.models.summary import Summary
from hpc_coarsen.stepping.system_solver import AT_THE_START, MOST_ITERATIONS, ROUNDING, SystemSolver


class LinearSolver(SystemSolver):
    """The solver of one system A x = b, in a step that has this `tolerance` and these `scalars`."""

    def __init__(self, program: SolveProgram, backend: Backend, scalars: Scalars, tolerance: float) -> None:
        self.system: LinearSystem = program.system
        self._tolerance = tolerance * self.system.accuracy
        self._rounding = float(ROUNDING * np.finfo(backend.real).eps)
        self._start = CompiledProgram(backend, program.start, Scalars(parent=scalars))
        self._iteration = CompiledProgram(backend, program.iteration, Scalars([LAST_PRODUCT, RATIO], parent=scalars))
        self._least_share = 1.0  # the least value of a coefficient, over its typical size

        # What the last solve found. The three means over the box are only for a system with inertia.
        self.square = 0.0  # of x
        self.deviation = 0.0  # of the square of x less its first guess
        self.unopposed = 0.0  # of the square of `LinearSystem.unopposed`

    def allow_for_contrast(self, summary: Summary) -> None:
        """Solve more closely from this state on, as the mean coefficients understate the error where it is soft."""
        shares = [-softness for key, softness in summary.mechanics.items() if key.startswith(SOFTNESS)]
        self._least_share = min(max(min(shares, default=1.0), LEAST_STIFFNESS), 1.0)

    def solve(self, states: Mapping[str, StateModes], is_start: bool = False) -> None:
        """Put the answer in the state that is named "new". A system with inertia keeps its starting value."""
        self.failure = ""
        if is_start and self.system.has_inertia:
            return
        self._start.run(states)
        sums = self._start.scalars
        self.unopposed = sums.get(UNOPPOSED, 0.0)
        if self.system.is_iterated:
            share = AT_THE_START if is_start else math.sqrt(self._least_share)
            sums = self._iterate(states, self._tolerance * share)
        self.square = sums.get(SQUARE, 0.0)
        self.deviation = sums.get(DEVIATION, 0.0)

    def _iterate(self, states: Mapping[str, StateModes], tolerance: float) -> Scalars:
        """Take steps of conjugate gradients, and return the sums of the last program that was run.

        The PRODUCT is the square of the error, as the mean coefficients would measure it.
        """
        sums = self._start.scalars
        size = sums[SIZE] + sums[PRODUCT]
        wanted = min(tolerance**2 * size, self.system.reduction**2 * sums[PRODUCT])
        wanted = max(wanted, self._rounding**2 * size)
        previous = math.inf
        for _ in range(MOST_ITERATIONS):
            product = sums[PRODUCT]
            if not product > wanted:  # if it is NaN then so is the state, which the stepper refuses
                return sums
            sums = self._iteration.scalars
            sums[LAST_PRODUCT] = product
            sums[RATIO] = product / previous
            previous = product
            self._iteration.run(states)
            self.iterations += 1
        self.failure = (
            f"the solve for {self.system.name} did not converge: after {MOST_ITERATIONS} iterations its error is "
            f"{math.sqrt(sums[PRODUCT] / size):.1g} of the answer"
        )
        return sums
