"""Newton's method for solved fields that depend on their neighbours, with BiCGStab for each of its linear systems.

Unlike a flow's or a strain's, these systems need be neither symmetric nor positive. All is preconditioned from the
left, so that a residual is about the error of the answer.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.compiled_program import CompiledProgram
from hpc_coarsen.backends.interface import Backend, StateModes
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders import newton
from hpc_coarsen.builders.newton import EllipticProgram
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.program.graph import DT, PREVIOUS_DT, Average
from hpc_coarsen.stepping.system_solver import AT_THE_START, MOST_ITERATIONS, ROUNDING, SystemSolver

ACCURACY = 0.01  # the error that a solve may leave, over the step's tolerance. Where a coefficient is small, it is more
REDUCTION = 0.1  # and over its prediction's error. Above 1/3, extrapolating would make errors grow from step to step
FORCING = 0.01  # the share of its error that one of Newton's steps aims to leave, if the equations are not linear
MOST_STEPS = 20  # of Newton's, in a step of time, which can be shortened instead
MOST_STEPS_AT_THE_START = 200
MOST_HALVINGS = 40
DIVERGED = 1e4  # times the least residual so far. BiCGStab's goes up and down by less
STALLED = 1000.0  # last places of the answer, as white noise. A residual within that which won't fall is rounding


class Sums(NamedTuple):
    """What is measured of a vector as it is written."""

    squares: NDArray  # by unknown, with its gradient
    plain_squares: NDArray
    product: float  # with another vector, by the solver's weights


class EllipticSolver(SystemSolver):
    """The solver of one such block, in a step that has this `order`, this `tolerance` and these `scalars`."""

    def __init__(
        self, program: EllipticProgram, backend: Backend, scalars: Scalars, order: int, tolerance: float
    ) -> None:
        self.system = program.system
        self._block = block = program.system.block
        self._count = count = len(block.names)
        self._order = order
        self._tolerance = ACCURACY * tolerance
        self._epsilon = float(np.finfo(backend.real).eps)
        self._steepest = math.sqrt(block.box.k2[1] / block.box.k2[0])  # by which the norm magnifies white noise
        self._numbers = numbers = Scalars(parent=scalars)
        self._weights = numbers.add([Variable(newton.WEIGHT, j) for j in range(count)])
        self._factors = numbers.add([Variable(newton.FACTOR, n) for n in range(3)])
        self._coefficients = numbers.add([Variable(newton.COEFFICIENT, n) for n in range(program.coefficients)])
        programs = (program.combining, program.guessing, program.residual, program.jacobian, program.preconditioning)
        self._combining, self._guessing, self._residual, self._jacobian, self._preconditioning = (
            CompiledProgram(backend, stages, Scalars(parent=numbers)) for stages in programs
        )
        self._raw, self._error, self._step, *self._work = (backend.zeros(count) for _ in range(newton.WORK_VECTORS))

    def solve(self, states: Mapping[str, StateModes], is_start: bool = False) -> None:
        own = slice(self.system.indices.start, self.system.indices.stop)
        x = states["new"][own]
        now = states["now"][own]
        self.failure = ""
        size = self._first_guess(x, now, states["before"][own] if self._order > 1 else now)
        if size is None:
            self.failure = (
                f"the equation of {self.system.name} is not finite; if the fields are, give another "
                f"model.fields.{self._block.names[0]}.guess"
            )
        elif error := self._iterate(x, size, is_start):
            self.failure = (
                f"the solve for {self.system.name} did not converge: its error stays at {error:.1g} of the answer. It "
                "may have no solution, or a coefficient may change sign"
            )

    def _first_guess(self, x: StateModes, now: StateModes, before: StateModes) -> Sums | None:
        """Put in x the prediction, or else the last answer, or else the guess: the first whose residual is finite."""
        previous = self._numbers[PREVIOUS_DT]
        ratio = self._numbers[DT] / previous if previous and self._order > 1 else 0.0
        for omega in dict.fromkeys((ratio, 0.0)):
            size = self._combine(x, (1 + omega, now), (-omega, before))
            if size.squares.any() and self._take_residual(x):
                return size
        self._guessing.run({"out": x})
        size = self._combine(x, (1.0, x))
        return size if self._take_residual(x) else None

    def _iterate(self, x: StateModes, size: Sums, is_start: bool) -> float:
        """Take Newton's steps from x, whose residual has been taken. Return 0, or the error that would not fall."""
        wanted = self._tolerance * (AT_THE_START if is_start else 1.0)
        budget = self.iterations + MOST_ITERATIONS * (10 if is_start else 1)
        for count in range(MOST_STEPS_AT_THE_START if is_start else MOST_STEPS):
            if self._is_only_rounding():
                return 0.0
            for n in range(len(self._coefficients)):
                self._coefficients[n] = self._residual.scalars[Average(newton.MEAN, n)]
            squares, plain_squares, _ = self._precondition(self._raw, self._error)
            totals = size.squares + squares
            if not np.isfinite(totals).all():
                return math.inf
            self._weights[:] = (totals > 0) / np.where(totals > 0, totals, 1.0)
            error = self._norm(squares)
            floor = self._epsilon * self._norm(size.plain_squares + plain_squares)
            if count == 0:
                wanted = min(wanted, REDUCTION * error)
            if error <= (enough := max(wanted, floor)):
                return 0.0

            is_linear = self._block.is_linear
            aim = enough if is_linear else max(enough / 2, FORCING * error)
            reachable = STALLED * self._epsilon * error  # beyond that, BiCGStab may stall and then diverge
            is_reached = self._solve_linear(max(aim, reachable), budget) and aim >= reachable
            if is_reached and is_linear and self._count == 1:  # among several, the weights change with the answer
                self._combine(x, (1.0, x), (-1.0, self._step))
                return 0.0
            may_be_rounding = error <= STALLED * self._steepest * floor
            moved = self._search_line(x, error, 1 if may_be_rounding else MOST_HALVINGS)
            if may_be_rounding and (moved is None or count):
                return 0.0
            if moved is None or self.iterations >= budget:
                return error
            size = moved
        return error

    def _search_line(self, x: StateModes, error: float, tries: int) -> Sums | None:
        """Move x by the step, or by the largest half, quarter, … of it that lowers the error. If none does, move
        it back and return None.
        """
        taken = 0.0
        for share in (0.5**n for n in range(tries)):
            size = self._combine(x, (1.0, x), (taken - share, self._step))
            taken = share
            if self._take_residual(x) and self._norm(self._precondition(self._raw, self._error).squares) < error:
                return size
        self._combine(x, (1.0, x), (taken, self._step))
        return None

    def _solve_linear(self, wanted: float, budget: int) -> bool:
        """Find the step for which the Jacobian gives the error, by BiCGStab. Say whether it got as close as wanted."""
        r = self._error
        shadow, p, v, t = self._work
        self._combine(shadow, (1.0, r))
        rho = self._combine(p, (1.0, r), other=shadow).product
        self._combine(self._step, (0.0, r))
        least = math.inf
        while self.iterations < budget:
            alpha = _quotient(rho, self._apply(p, v, other=shadow).product)
            if not alpha:
                return False
            self._combine(self._step, (1.0, self._step), (alpha, p))
            if (left := self._norm(self._combine(r, (1.0, r), (-alpha, v)).squares)) <= wanted:
                return True
            least = min(least, left)
            if not left < DIVERGED * least:  # a step that is far larger than the answer could not be taken back
                return False

            sums = self._apply(r, t, other=r)
            answered = self._norm(sums.squares)
            omega = _quotient(sums.product, answered**2)
            # Rounding makes modes that belong to no real field. The Jacobian can't remove those, and they may be all
            # that is left.
            if not omega or answered <= STALLED * self._epsilon * left:
                return False
            self._combine(self._step, (1.0, self._step), (omega, r))
            sums = self._combine(r, (1.0, r), (-omega, t), other=shadow)
            if self._norm(sums.squares) <= wanted:
                return True
            beta = _quotient(sums.product * alpha, rho * omega)
            rho = sums.product
            self._combine(p, (1.0, r), (beta, p), (-beta * omega, v))
        return False

    def _take_residual(self, x: StateModes) -> bool:
        """Work out the residual at x, and say whether it is finite."""
        self._residual.run({"0": x, "out": self._raw})
        return bool(np.isfinite(self._by_unknown(self._residual, newton.PLAIN_SQUARE)).all())

    def _is_only_rounding(self) -> bool:
        """Whether the terms of each equation have cancelled as far as they can. The answer may then well be 0."""
        squares, terms = (self._by_unknown(self._residual, name) for name in (newton.PLAIN_SQUARE, newton.TERMS))
        return bool((squares <= (ROUNDING * self._epsilon) ** 2 * terms).all())

    def _apply(self, vector: StateModes, out: StateModes, other: StateModes) -> Sums:
        self.iterations += 1
        self._jacobian.run({"0": vector, "out": self._raw})
        return self._precondition(self._raw, out, other)

    def _precondition(self, vector: StateModes, out: StateModes, other: StateModes | None = None) -> Sums:
        self._preconditioning.run({"0": vector, "out": out, "other": other or vector})
        return self._sums(self._preconditioning)

    def _combine(self, out: StateModes, *terms: tuple[float, StateModes], other: StateModes | None = None) -> Sums:
        """Set a vector to a sum of up to three, each times a number."""
        first = terms[0][1]
        factors, vectors = zip(*terms, *[(0.0, first)] * (3 - len(terms)), strict=True)
        self._factors[:] = factors
        self._combining.run({**dict(zip("012", vectors, strict=True)), "out": out, "other": other or first})
        return self._sums(self._combining)

    def _sums(self, program: CompiledProgram) -> Sums:
        squares, plain = (self._by_unknown(program, name) for name in (newton.SQUARE, newton.PLAIN_SQUARE))
        return Sums(squares, plain, program.scalars[newton.PRODUCT])

    def _by_unknown(self, program: CompiledProgram, name: str) -> NDArray:
        return np.array([program.scalars[Average(name, j)] for j in range(self._count)])

    def _norm(self, squares: NDArray) -> float:
        with np.errstate(all="ignore"):
            return math.sqrt(abs(self._weights @ squares))


def _quotient(a: float, b: float) -> float:
    """a / b, or 0 if the method has broken down and that is not finite."""
    return a / b if b and math.isfinite(a / b) else 0.0
