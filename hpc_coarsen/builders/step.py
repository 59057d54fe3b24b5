"""Joining an equation to a scheme. The program that results says what a step computes, stores and transforms."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from hpc_coarsen.builders.blends import blended
from hpc_coarsen.builders.domain import with_exact_means
from hpc_coarsen.builders.newton import EllipticProgram, PointwiseProgram, newton_program
from hpc_coarsen.builders.solve import SolveProgram, difference_of, solve_program
from hpc_coarsen.errors import counted
from hpc_coarsen.formulas.expression import Expression, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree, Variable, apply, variables_in
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.mechanics.linear_system import LinearSystem, System
from hpc_coarsen.models.right_hand_side import RightHandSide
from hpc_coarsen.models.right_hand_side_in_domain import DomainRightHandSide
from hpc_coarsen.models.solved.graph import SolvedGraph
from hpc_coarsen.models.summary import Statistic
from hpc_coarsen.program.graph import (
    DT,
    PREVIOUS_DT,
    Assignments,
    Diagonal,
    Maximum,
    Parameter,
    Spectrum,
    StoredState,
    Sum,
    field_modes,
    solved_modes,
)
from hpc_coarsen.program.stages import (
    Stage,
    arrays_in_transit,
    divide,
    transforms_in,
    variables_of,
    with_meanings,
    with_tables_written_out,
)
from hpc_coarsen.schemes.scheme import FieldStep, Past, Scheme, Update, stored_states

IN_ENERGY_UNITS = ("work", "friction", "defect", "steepness", "bias", "power", "exchange")  # of `StepSums`


AnySolve = SolveProgram | PointwiseProgram | EllipticProgram


class MeasuredNames(NamedTuple):
    """The names of some numbers that a step measures on the grid, in their order: the equation's, then the systems'."""

    statistics: tuple[Statistic, ...]
    mechanics: tuple[str, ...]


@dataclass(frozen=True)
class StepProgram:
    """The stages of a step, and what they need.

    The first `evaluating` stages evaluate a state that is on its way to the grid; most often there is just one. A step
    runs the other stages, which end with the new state on that way, and then evaluates it. `load` sends a blend of
    stored states on that way instead.
    """

    scheme: Scheme
    names: tuple[str, ...]  # of the fields
    load: Stage
    stages: list[Stage]  # on the grid and on the modes in turn
    evaluating: int
    diagonals: dict[Diagonal, Tree]
    parameters: list[Parameter]  # each field's `Stiffness.flat`
    energy_units: list[float]  # of each field, by which the graph multiplies its mobility
    solves: dict[System, AnySolve]
    means: MeasuredNames  # of the `Sum`s on the grid, after that of f
    maxima: MeasuredNames  # of the `Maximum`s on the grid, after those of each −φ and φ

    @property
    def arrays(self) -> int:
        """How many arrays a state holds."""
        return len(self.names) + sum(len(system.stored) for system in self.solves)

    @property
    def work_arrays(self) -> int:
        """How many arrays of modes the solvers hold, beside those that the stages name."""
        return sum(solve.work_arrays for solve in self.solves.values())

    @property
    def transforms(self) -> int:
        """How many transforms a step takes, if no solve needs an iteration."""
        return transforms_in([*self.stages, *(stage for solve in self.solves.values() for stage in solve.start)])

    @property
    def arrays_in_transit(self) -> int:
        """How many `InTransit` arrays the step and its solves need room for."""
        return arrays_in_transit([*self.stages, *self._solving])

    def variables(self, kind: type, stages: slice | None = None) -> list[Variable]:
        """The variables of exactly this kind that some stages read or write, or that the whole step does."""
        by_stage = self._variables if stages is None else self._variables[: len(self.stages)][stages]
        return list(dict.fromkeys(each for found in by_stage for each in found if type(each) is kind))

    def description(self) -> list[str]:
        """A line for each stage, in the order in which they follow from the fields on the grid."""
        lines = [f"{self.transforms} transforms in each step"]
        for index, stage in enumerate(self.stages):
            is_on_grid = index % 2 == 0
            given = ", ".join(each.label for each in stage.arriving.values()) or "nothing"
            made = ", ".join(each.label for each in stage.leaving.values()) or ("sums" if is_on_grid else "nothing")
            if stage is self.stages[-1]:
                made = f"new {made}"
            cost = counted(len(stage.leaving), "transform")
            lines.append(f"{index + 1}. on the {'grid' if is_on_grid else 'modes'}: {given} → {made} ({cost})")
            for system in stage.systems:
                solve = self.solves[system]
                more = f", and {transforms_in(solve.iteration)} more in each iteration" if solve.iteration else ""
                lines.append(f"   solve for {system.name} ({transforms_in(solve.start)} transforms{more})")
        return lines

    @cached_property
    def _variables(self) -> list[list[Variable]]:
        """Those of each stage, and then those of the solves. With many fields they take long to find."""
        return [*(variables_of([stage]) for stage in self.stages), variables_of(self._solving)]

    @property
    def _solving(self) -> list[Stage]:
        return [stage for solve in self.solves.values() for stage in (*solve.start, *solve.iteration)]


def step_program(equation: Equation, scheme: Scheme, box: Box) -> StepProgram:
    """The program of one step, in a box that is given in the model's units.

    Evaluating a state gives the `Sum` of f and the `Maximum` of each −φ and φ, and whatever else the equation and its
    linear systems need measured. Updating a field gives a `Sum` for each member of `StepSums`.
    """
    rhs = (DomainRightHandSide if box.has_domain else RightHandSide)(equation, box)
    indices = range(len(equation.fields))
    systems_means = {name: tree for system in rhs.systems for name, tree in system.means().items()}
    systems_maxima = {name: tree for system in rhs.systems for name, tree in system.maxima().items()}
    ends = [end for name in equation.names for end in (apply("negative", name), name)]
    maxima = [*map(rhs.nodes.for_range, ends), *map(rhs.nodes.on_grid, equation.maxima.values())]
    maxima += systems_maxima.values()
    sums = [*map(rhs.nodes.for_mean, [equation.energy, *equation.means.values()]), *systems_means.values()]
    on_grid: Assignments = {Maximum("grid", i): tree for i, tree in enumerate(maxima)}
    on_grid |= {Sum("grid", i): tree for i, tree in enumerate(sums)}
    (first, *stages, last), evaluating, diagonals = divide(on_grid, _updates(equation, rhs, scheme), len(indices))

    # The first stage sends a state to the grid. It is used twice: by itself for a blend, and at the end of a step.
    blends = {field_modes(i): blended(i).tree for i in range(len(equation.arrays))}
    fields = [blended(i) for i in indices]
    energies: Assignments = {Sum("quadratic", i): rhs.quadratic(i, fields).tree for i in indices}
    energies |= {Sum("elastic", i): tree for i in indices if (tree := rhs.elastic(i, fields).tree)}
    load = first._replace(assignments=with_tables_written_out(energies) | with_meanings(first, blends).assignments)

    results = {field_modes(i): last.assignments[StoredState("new", i)] for i in indices}
    answers: dict[Variable, Tree] = {}
    for system in rhs.systems:
        for i, prediction in zip(system.indices, difference_of(system, scheme.order).prediction, strict=True):
            if system.lags:
                results[field_modes(i)] = answers[solved_modes(i)] = stored_states(i)[0].tree
            else:
                results[field_modes(i)] = prediction.tree
                answers[solved_modes(i)] = blended(i).tree
    update = Stage(last.arriving, last.assignments | with_meanings(first, results).assignments, first.leaving)
    if answers:
        stages = [with_meanings(each, answers) for each in stages]

    return StepProgram(
        scheme=scheme,
        names=equation.names,
        load=load,
        stages=[*stages, update],
        evaluating=evaluating,
        diagonals=diagonals,
        parameters=[each for i in indices for each in rhs.parameters(i)],
        energy_units=rhs.energy_units,
        solves={system: _solve_of(system, scheme.order, each.waiting) for each in stages for system in each.systems},
        means=MeasuredNames(tuple(equation.means), tuple(systems_means)),
        maxima=MeasuredNames(tuple(equation.maxima), tuple(systems_maxima)),
    )


def _solve_of(system: System, order: int, waiting: Collection[int]) -> AnySolve:
    if isinstance(system, SolvedGraph):
        return newton_program(system, order, waiting)
    assert isinstance(system, LinearSystem)
    return solve_program(system, order, waiting)


def _updates(equation: Equation, rhs: RightHandSide, scheme: Scheme) -> Assignments:
    """Each field's new state, what the scheme remembers of this step, and the sums."""
    dt = Expression(DT)
    indices = range(len(equation.fields))
    _, nows, befores = zip(*map(stored_states, indices), strict=True)
    own_steps = [scheme.mode_step(dt, part) for part in rhs.linear_parts]
    # Fields that share a mobility share their h, so that what it conserves stays conserved, and its noise stays right.
    steps = [
        reduce(np.minimum, [own_steps[j] for j in field.mobility.fields or [i]])
        for i, field in enumerate(equation.fields)
    ]
    increments = rhs.increments(nows, steps)
    remembered = [Spectrum("increment", i) for i in indices]

    def given(i: int) -> FieldStep:
        past = Past(dt, nows[i], Expression(PREVIOUS_DT), befores[i], rounded(Expression(remembered[i])))
        driving = sum(rounded(factor * updates[j].rate) for j, factor in equation.fields[i].rates.items())
        potential = rhs.potential(i, nows) if scheme.is_adaptive else 0.0
        return FieldStep(past, rhs.linear_parts[i], increments[i], driving, potential)

    updates: dict[int, Update] = {}
    for block in equation.blocks or [(i,) for i in indices]:
        update = partial(scheme.update, implicit=partial(rhs.implicit, block))
        fields = list(map(given, block))
        if isinstance(rhs, DomainRightHandSide):
            of_means = [rhs.increment_of_mean(i, steps[i]) for i in block]
            are_closed = [equation.fields[i].is_closed for i in block]
            results = with_exact_means(update, fields, of_means, are_closed)
        else:
            results = update(fields)
        updates |= zip(block, results, strict=True)

    found: Assignments = {}
    for i, (new, _, sums) in sorted(updates.items()):
        if tree_of(sums.power):
            sums = sums._replace(exchange=rhs.exchange(i, nows))
        energies = {name: rhs.energy_units[i] * getattr(sums, name) for name in IN_ENERGY_UNITS}
        news = [updates[j].new for j in indices]
        sums = sums._replace(quadratic=rhs.quadratic(i, news), elastic=rhs.elastic(i, news), **energies)
        found[StoredState("new", i)] = new.tree
        if remembered[i] in variables_in(new.tree):
            found[remembered[i]] = increments[i].tree
        found |= {Sum(name, i): tree_of(term) for name, term in sums._asdict().items() if tree_of(term) != 0}
    return found
