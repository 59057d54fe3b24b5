"""The programs by which Newton's method finds a block of solved fields. `stepping/` runs them.

A *vector* is an array of modes for each unknown. The programs read and write vectors by the names of states, so one
program serves many.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.builders.solve import difference_of
from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of, where
from hpc_coarsen.formulas.linearisation import Slope
from hpc_coarsen.formulas.matrices import inverse
from hpc_coarsen.formulas.operators import IDENTITY, linear_terms, safe_where_flat, total
from hpc_coarsen.formulas.tree import WAVE, Tree, Variable, apply, evaluate, substitute
from hpc_coarsen.models.domain.arrays import MOST_BENDING, OUTSIDE
from hpc_coarsen.models.domain.arrays import WEIGHT as DOMAIN
from hpc_coarsen.models.domain.nodes import nodes_of
from hpc_coarsen.models.mechanics.vector_modes import on_grid, on_modes
from hpc_coarsen.models.nodes import Nodes, unit_near
from hpc_coarsen.models.solved.block import regular
from hpc_coarsen.models.solved.graph import Leaves, SolvedGraph
from hpc_coarsen.program.graph import Average, GridValues, StoredState, field_modes, sum_over_modes, to_grid, to_modes
from hpc_coarsen.program.stages import Stage, divide, with_meanings

WORK_VECTORS = 7  # of an elliptic solve
CLOSE = 1e-3  # a relative step that is always taken. So near the answer, rounding may hide the fall of the residual
HUGE = 1e30  # above any merit, in either precision

# The names of numbers that the solver sets, for each unknown or each term.
WEIGHT, FLOOR, FACTOR, COEFFICIENT = "weight", "floor", "factor", "coefficient"
# The names of the sums that it reads.
SQUARE, PLAIN_SQUARE, TERMS, MEAN = "square", "plain square", "square of the terms", "mean of a coefficient"
ERROR = Average("error")
PRODUCT = Average("product")


class PointwiseProgram(NamedTuple):
    """The programs of unknowns that are found at each point alone. They wait on the grid from pass to pass."""

    system: SolvedGraph
    entering: list[Stage]  # from the prediction. It sums each unknown's SQUARE, and that of each entry of the Jacobian
    iteration: list[Stage]  # one pass, which sums the ERROR that it has found
    leaving: list[Stage]  # to the new state

    @property
    def work_arrays(self) -> int:
        """How many arrays of modes the solver holds."""
        return 0

    @property
    def start(self) -> list[Stage]:
        """What every solve runs once."""
        return [*self.entering, *self.leaving]


class EllipticProgram(NamedTuple):
    """The programs of unknowns that depend on their neighbours. Each writes the vector "out"."""

    system: SolvedGraph
    combining: list[Stage]  # the vectors "0", "1" and "2", each times its FACTOR
    guessing: list[Stage]
    residual: list[Stage]  # at "0", with the MEAN of each coefficient that varies
    jacobian: list[Stage]  # where the residual was last taken, times "0"
    preconditioning: list[Stage]  # of "0", with each COEFFICIENT
    coefficients: int

    @property
    def work_arrays(self) -> int:
        """How many arrays of modes the solver holds."""
        return WORK_VECTORS * len(self.system.stored)

    @property
    def start(self) -> list[Stage]:
        """What every solve runs, or may."""
        return [*self.combining, *self.guessing, *self.residual, *self.preconditioning]

    @property
    def iteration(self) -> list[Stage]:
        """What half an iteration of BiCGStab runs."""
        return [*self.jacobian, *self.preconditioning]


def newton_program(system: SolvedGraph, order: int, waiting: Collection[int]) -> PointwiseProgram | EllipticProgram:
    """The programs of a block in a step of some order, during which some arrays are `waiting` in transit."""
    if system.block.is_pointwise:
        return _pointwise_program(system, order, waiting)
    return _EllipticBuilder(system, waiting).program()


def _stages(
    waiting: Collection[int], at_points: Mapping[Any, Any], at_modes: Mapping[Any, Any], given: Sequence[Any] = ()
) -> list[Stage]:
    """Divide a graph in which `field_modes` stand for the `given` modes."""
    on_points, on_waves = ({target: tree_of(value) for target, value in each.items()} for each in (at_points, at_modes))
    meanings = {field_modes(j): tree_of(each) for j, each in enumerate(given)}
    return [with_meanings(each, meanings) for each in divide(on_points, on_waves, 0, waiting, "solve ").stages]


def _number(name: str, index: int) -> Expression:
    return Expression(Variable(name, index))


def _pointwise_program(system: SolvedGraph, order: int, waiting: Collection[int]) -> PointwiseProgram:
    """Each point halves its own step for as long as that makes its residual larger, or leaves the range of a
    logarithm.
    """
    block = system.block
    unknowns = range(len(block.names))
    values, steps = ([GridValues(f"{kind} of {name}") for name in block.names] for kind in ("value", "step"))
    least_merit = GridValues(f"merit of {block.names[0]}")

    def at(x: Sequence[Any], trees: Sequence[Tree]) -> list[Expression]:
        meanings = system.inputs.meanings | {name: tree_of(each) for name, each in zip(block.names, x, strict=True)}
        nodes = nodes_of((), block.box, meanings)
        return [nodes.values(system.local(each)) for each in trees]

    def read(array: GridValues) -> Expression:
        return double(rounded(Expression(array)))

    modes = [Expression(field_modes(j)) for j in unknowns]
    predicted = list(map(nodes_of(block.names, block.box).values, block.names))
    has_past = sum_over_modes(sum(double(each) ** 2 for each in modes)) > 0
    is_usable = has_past * (sum(abs(each) for each in at(predicted, block.remainders)) < 1e300)
    first = [where(is_usable, a, b) for a, b in zip(predicted, at(predicted, block.guesses), strict=True)]
    entering: dict[Any, Any] = {**dict(zip(values, first, strict=True)), **dict.fromkeys(steps, 0.0), least_merit: HUGE}
    # A guess of 0 says nothing of an unknown's size, and its first step does.
    squares = [a * a + b * b for a, b in zip(first, at(first, block.newton_steps), strict=True)]
    squares += [each * each for each in at(first, [entry for row in block.jacobian for entry in row])]
    entering |= {Average(SQUARE, n): where(each < 1e280, each, 0.0) for n, each in enumerate(squares)}

    x = list(map(read, values))
    newton = at(x, block.newton_steps)
    # What is left after a step is about its square, so this is the square of the relative error.
    error = sum(np.minimum(abs(newton[j]) / (abs(x[j]) + _number(FLOOR, j)), 1.0) ** 4 for j in unknowns)
    merit = sum((_number(WEIGHT, i) * each) ** 2 for i, each in enumerate(at(x, block.remainders)))
    is_better = (merit <= read(least_merit)) + (error < CLOSE**4)
    iteration: dict[Any, Any] = {least_merit: where(is_better, merit, read(least_merit)), ERROR: error}
    for j in unknowns:
        half = read(steps[j]) / 2
        iteration[values[j]] = x[j] + where(is_better, -newton[j], half)
        iteration[steps[j]] = where(is_better, newton[j], half)

    found = nodes_of((), block.box, {name: each.tree for name, each in zip(block.names, x, strict=True)})
    leaving = {
        StoredState("new", index): found.on_modes(name, 0, name)
        for index, name in zip(system.indices, block.names, strict=True)
    }
    return PointwiseProgram(
        system,
        _stages(waiting, entering, {}, difference_of(system, order).prediction),
        _stages(waiting, iteration, {}),
        _stages(waiting, {}, leaving),
    )


class _EllipticBuilder:
    """The builder of an `EllipticProgram`. Each equation is divided by a unit, which keeps it in the range of single
    precision.
    """

    def __init__(self, system: SolvedGraph, waiting: Collection[int]) -> None:
        self._system = system
        self._block = block = system.block
        self._box = box = block.box
        self._waiting = waiting
        self._unknowns = range(len(block.names))
        self._nodes = nodes_of(block.names, box, system.inputs.meanings, has_stored_fields=True)
        wave = dict(zip(WAVE, box.grid_wave(), strict=True))
        self._units = [unit_near(max(abs(evaluate(each, wave)) for each in row)) for row in block.typical_symbol]
        self._k2 = self._nodes.of_wave("k2")
        # A periodic axis's shortest wave has no first derivative, so no divergence can balance a source there.
        self._passband = self._nodes.passband(system.cutoffs or box.cutoffs(1.0, without_nyquist=True))

    def program(self) -> EllipticProgram:
        block = self._block
        local = self._system.local
        first = self._vector("0")
        varying = (each.coefficient for row in block.slopes for each in row if not isinstance(each.coefficient, float))
        coefficients: list[Tree] = list(dict.fromkeys(varying))

        leaves = Leaves(f"coefficient of {block.names[0]}")
        variations = [leaves.hidden(local(safe_where_flat(each)), block.changes) for each in block.variations]
        of_changes = nodes_of(
            block.changes, self._box, self._system.inputs.meanings | leaves.meanings, has_stored_fields=True
        )
        measured: dict[Any, Any] = {array: self._nodes.values(part) for array, part in leaves.arrays.items()}
        measured |= {
            Average(MEAN, n): Expression(self._nodes.for_mean(local(each))) for n, each in enumerate(coefficients)
        }
        for j, size in enumerate(block.term_sizes):
            measured[Average(TERMS, j)] = (
                Expression(self._nodes.as_stored(local(safe_where_flat(size)))) / self._units[j]
            ) ** 2
        residuals = self._on_modes([local(safe_where_flat(each)) for each in block.residuals], block.names, self._nodes)
        squares = {Average(PLAIN_SQUARE, j): double(each) ** 2 for j, each in enumerate(residuals)}

        vectors = [self._vector(str(n)) for n in range(3)]
        combined = [sum(_number(FACTOR, n) * each[j] for n, each in enumerate(vectors)) for j in self._unknowns]
        guesses = [to_modes(Expression(self._nodes.as_stored(local(each))), 0, "guess") for each in block.guesses]
        return EllipticProgram(
            self._system,
            combining=_stages(self._waiting, {}, self._measured(combined)),
            guessing=_stages(self._waiting, {}, self._out(guesses)),
            residual=_stages(self._waiting, measured, self._out(residuals) | squares, first),
            jacobian=_stages(
                self._waiting, {}, self._out(self._on_modes(variations, block.changes, of_changes)), first
            ),
            preconditioning=_stages(self._waiting, {}, self._measured(self._preconditioned(first, coefficients))),
            coefficients=len(coefficients),
        )

    def _vector(self, name: str) -> list[Expression]:
        return [rounded(Expression(StoredState(name, j))) for j in self._unknowns]

    def _out(self, vector: Sequence[Any]) -> dict[Any, Any]:
        return {StoredState("out", j): each for j, each in enumerate(vector)}

    def _admissible(self, vector: Sequence[Any]) -> list[Expression]:
        """A vector without the waves that the unknowns lack, and without the mean of any that floats."""
        passed = [self._passband * each for each in vector]
        pairs = zip(passed, self._block.floats, strict=True)
        return [self._passband * self._nodes.without_mean(each) if floats else each for each, floats in pairs]

    def _measured(self, vector: Sequence[Any]) -> dict[Any, Any]:
        """Write a vector, with each unknown's squares and its PRODUCT with the vector "other".

        The SQUARE and the product count the gradient of an unknown that has one, as that is often what is used of it.
        """
        vector = self._admissible(vector)
        steep = {each.field for row in self._block.slopes for each in row if each.operator != IDENTITY}
        found = self._out(vector) | {PRODUCT: 0.0}
        for j, (each, other) in enumerate(zip(map(double, vector), self._vector("other"), strict=True)):
            weighted = each * (1 + self._k2 / self._box.k2[0]) if j in steep else each
            found[Average(SQUARE, j)] = weighted * each
            found[Average(PLAIN_SQUARE, j)] = each * each
            found[PRODUCT] = found[PRODUCT] + _number(WEIGHT, j) * weighted * other
        return found

    def _on_modes(self, trees: Sequence[Tree], names: Sequence[str], nodes: Nodes) -> list[Expression]:
        """The modes of a tree for each equation. Its terms with constant coefficients need no transform."""
        found = []
        for tree, unit in zip(trees, self._units, strict=True):
            modes = Expression(0.0)
            rest = []
            for term in linear_terms(tree, self._box.walls):
                factor, operator, name = term
                is_diagonal = self._box.is_diagonal(operator) and not self._box.has_domain
                if isinstance(factor, float) and name in names and is_diagonal:
                    multiplier = nodes.of_wave(apply("*", factor / unit, self._box.multiplier(operator)))
                    modes = modes + rounded(multiplier) * rounded(Expression(field_modes(names.index(name))))
                else:
                    rest.append(apply("*", 1 / unit, term.tree))
            found.append(modes + nodes.on_modes(total(rest), 0, f"residual of {self._system.name}"))
        return self._admissible(found)

    def _preconditioned(self, residual: list[Expression], coefficients: list[Tree]) -> list[Any]:
        """Roughly the solution for a residual.

        A domain's edge is a barrier, as high as ∇²s / s, between two regions in which long waves are free. So the
        solution in the box is taken for each of the three, and those of the regions are seen through a window.
        """
        if not self._box.has_domain:
            return self._in_box(residual, coefficients)
        values = [to_grid(each, 0, "residual") for each in residual]  # without rounding's modes of no real field
        found = self._in_box([to_modes(each, 0, "residual") for each in values], coefficients, barrier=MOST_BENDING)
        weight = self._nodes.values(DOMAIN.tree)
        for window in map(rounded, (np.sqrt(weight), np.sqrt(OUTSIDE / (weight + OUTSIDE)))):
            seen = [to_modes(window * each, 0, "residual") for each in values]
            for j, each in enumerate(self._in_box(seen, coefficients)):
                free = rounded(self._k2 > 0) * each if self._block.floats[j] else each
                found[j] = found[j] + to_modes(window * to_grid(free, 0, "correction"), 0, "correction")
        return found

    def _in_box(self, residual: list[Expression], coefficients: list[Tree], barrier: Tree = 0.0) -> list[Any]:
        """The solution with the mean of each coefficient, and with a `barrier` added to k².

        Between two walls that hold every unknown it is a sine series, which has their values built in. If only one
        does, a sine series is taken near that wall and a cosine series near the other, by two windows whose squares add
        up to 1.
        """
        held = frozenset.intersection(*self._block.held_sides)
        if not held:
            return self._with_mean_coefficients(residual, coefficients, (), barrier)
        choices: list[list[tuple[tuple[int, ...], Any]]] = []  # by axis: the axes of a sine series, and its window
        for axis in self._box.walls:
            is_low, is_high = (side in held for side in (2 * axis, 2 * axis + 1))
            angle = math.pi / 2 / self._box.lengths[axis] * self._nodes.values("xyz"[axis])
            if is_low == is_high:
                choices.append([((axis,) if is_low else (), 1.0)])
            else:
                near, far = (np.cos(angle), np.sin(angle))[:: 1 if is_low else -1]
                choices.append([((axis,), rounded(near)), ((), rounded(far))])
        values = [to_grid(each, 0, "residual") for each in residual]
        found: list[Any] = [0.0] * len(values)
        for choice in product(*choices):
            axes = sum((each for each, _ in choice), ())
            window = math.prod(each for _, each in choice)
            modes = [on_modes(window * each, "residual", axes) for each in values]
            for j, each in enumerate(self._with_mean_coefficients(modes, coefficients, axes, barrier)):
                found[j] = found[j] + window * on_grid(each, "correction", axes)
        return [to_modes(each, 0, "correction") for each in found]

    def _with_mean_coefficients(
        self, modes: list[Any], coefficients: list[Tree], sine_axes: Sequence[int], barrier: Tree
    ) -> list[Any]:
        def mean(slope: Slope) -> Tree:
            if isinstance(slope.coefficient, float):
                return slope.coefficient
            return Variable(COEFFICIENT, coefficients.index(slope.coefficient))

        rows = zip(self._block.symbol(mean, sine_axes), self._units, strict=True)
        matrix = inverse(regular([[apply("*", 1 / unit, each) for each in row] for row, unit in rows]))
        if barrier != 0:
            raised = {
                k: apply("sqrt", apply("+", apply("^", k, 2.0), apply("/", barrier, self._box.dimension)))
                for k in WAVE[1:]
            }
            matrix = [substitute(row, {**raised, "k2": apply("+", "k2", barrier)}) for row in matrix]
        return [sum(rounded(self._nodes.of_wave(a)) * b for a, b in zip(row, modes, strict=True)) for row in matrix]
