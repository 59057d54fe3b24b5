"""Running the passes of Newton's method for solved fields that are found at each point alone."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping

import numpy as np

from hpc_coarsen.backends.compiled_program import CompiledProgram
from hpc_coarsen.backends.interface import Backend, StateModes
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.newton import ERROR, FLOOR, SQUARE, WEIGHT, PointwiseProgram
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.program.graph import Average
from hpc_coarsen.stepping.system_solver import SystemSolver

WANTED = 1e-10  # the relative error. Each pass squares it, so far less than a step's own costs one pass more
# An unknown's error at a point is measured against its value there, or against so many last places of its mean size, if
# that is more. The others' rounding would swamp anything less.
FAINT = 1e7
MOST_PASSES = 100  # in a step, which can be shortened instead
MOST_PASSES_AT_THE_START = 2000


class PointwiseSolver(SystemSolver):
    """The solver of one such block, in a step that has these `scalars`."""

    def __init__(self, program: PointwiseProgram, backend: Backend, scalars: Scalars) -> None:
        self.system = program.system
        self._count = count = len(self.system.stored)
        self._faint = FAINT * float(np.finfo(backend.real).eps)
        numbers = Scalars(parent=scalars)
        self._weights = numbers.add([Variable(WEIGHT, j) for j in range(count)])
        self._floors = numbers.add([Variable(FLOOR, j) for j in range(count)])
        self._entering, self._iteration, self._leaving = (
            CompiledProgram(backend, stages, Scalars(parent=numbers))
            for stages in (program.entering, program.iteration, program.leaving)
        )

    def solve(self, states: Mapping[str, StateModes], is_start: bool = False) -> None:
        self._entering.run(states)
        self._choose_scales()
        name = self.system.name
        self.failure = (
            f"the solve for {name} did not converge at some points. It may have no solution there, or need another "
            f"model.fields.{self.system.stored[0]}.guess"
        )
        for _ in range(MOST_PASSES_AT_THE_START if is_start else MOST_PASSES):
            self._iteration.run(states)
            self.iterations += 1
            if math.sqrt(self._iteration.scalars[ERROR]) <= WANTED:
                self.failure = ""
                break
        self._leaving.run(states)

    def _choose_scales(self) -> None:
        """Weigh each residual by the change that the unknowns' own sizes would make in it, so that no unit counts."""
        count = self._count
        squares = np.array([self._entering.scalars[Average(SQUARE, n)] for n in range(count + count**2)])
        sizes = squares[:count]
        changes = squares[count:].reshape(count, count) @ np.where(sizes > 0, sizes, 1.0)
        self._weights[:] = np.where(changes > 0, changes, 1.0) ** -0.5
        self._floors[:] = self._faint * np.sqrt(sizes) + sys.float_info.min
