"""Joining an equation to a scheme. The program that results says what a step computes, stores and transforms."""

from __future__ import annotations

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from hpc_coarsen.builders.solve import SolveProgram, difference_of, solve_program
from hpc_coarsen.formulas.expression import Expression, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree, Variable, apply, variables_in
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.mechanics.linear_system import LinearSystem
from hpc_coarsen.models.right_hand_side import RightHandSide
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
from hpc_coarsen.program.stages import Stage, divide, transforms_in, variables_of, with_meanings
from hpc_coarsen.schemes.scheme import FieldStep, Past, Scheme, Update, stored_states

WEIGHTS = (Parameter("weight", 0), Parameter("weight", 1))
IN_ENERGY_UNITS = ("work", "friction", "defect", "steepness", "bias", "power", "exchange")  # of `StepSums`


class Program(NamedTuple):
    """A step runs `stages[evaluating:]`, which end with the new state on its way to the grid. It then evaluates that
    state by the first stages, of which there is most often just one.

    `load` sends a blend of stored states on that way instead: now + w₀ (before − now) + w₁ (new − now), with `WEIGHTS`.
    """

    scheme: Scheme
    names: tuple[str, ...]  # of the fields
    load: Stage
    stages: list[Stage]  # on the grid and on the modes in turn
    evaluating: int
    diagonals: dict[Diagonal, Tree]
    parameters: list[Parameter]  # each field's `Stiffness.flat`
    solves: dict[LinearSystem, SolveProgram]
    measured: tuple[tuple[str, ...], tuple[str, ...]]  # the names of the systems' means, and of their maxima

    @property
    def arrays(self) -> int:
        """How many arrays a state holds."""
        return len(self.names) + sum(len(system.stored) for system in self.solves)

    @property
    def transforms(self) -> int:
        """How many transforms a step takes, if no solve needs an iteration."""
        return transforms_in([*self.stages, *(stage for solve in self.solves.values() for stage in solve.start)])

    @property
    def arrays_in_transit(self) -> int:
        """How many arrays the round trip needs room for."""
        return 1 + max(array for stage in (*self.stages, *self._solving) for array in stage.leaving)

    def variables(self, kind: type, stages: slice | None = None) -> list[Variable]:
        """The variables of exactly this kind that some stages read or write, or that the whole step does."""
        found = variables_of([*self.stages, *self._solving] if stages is None else self.stages[stages])
        return [each for each in found if type(each) is kind]

    def description(self) -> list[str]:
        """A line for each stage, in the order in which they follow from the fields on the grid."""
        lines = [f"{self.transforms} transforms in each step"]
        for index, stage in enumerate(self.stages):
            given, made = (", ".join(each.label for each in side.values()) for side in (stage.arriving, stage.leaving))
            made = f"new {made}" if stage is self.stages[-1] else made or ("sums", "nothing")[index % 2]
            cost = f"{len(stage.leaving)} transform{'s' * (len(stage.leaving) != 1)}"
            lines.append(f"{index + 1}. on the {('grid', 'modes')[index % 2]}: {given or 'nothing'} → {made} ({cost})")
            for solve in map(self.solves.__getitem__, stage.systems):
                each = f", and {transforms_in(solve.iteration)} more in each iteration" * bool(solve.iteration)
                lines.append(f"   solve for {solve.system.name} ({transforms_in(solve.start)} transforms{each})")
        return lines

    @property
    def _solving(self) -> list[Stage]:
        return [stage for solve in self.solves.values() for stage in (*solve.start, *solve.iteration)]


def step_program(equation: Equation, scheme: Scheme, box: Box) -> Program:
    """The program of one step, in a box that is given in the model's units.

    Evaluating a state gives the `Sum`s of f and of the equation's means, and the `Maximum`s of each −φ and φ and of its
    maxima. Those of the linear systems follow each. Each field also gives a `Sum` for each member of `StepSums`.
    """
    ends = [end for name in equation.names for end in (apply("negative", name), name)]
    rhs, indices = RightHandSide(equation, box), range(len(equation.fields))
    more_maxima = {name: tree for system in rhs.systems for name, tree in system.maxima().items()}
    more_sums = {name: tree for system in rhs.systems for name, tree in system.means().items()}
    maxima = [*map(rhs.nodes.on_grid, [*ends, *equation.maxima]), *more_maxima.values()]
    sums = [*map(rhs.nodes.on_grid, [equation.energy, *equation.means]), *more_sums.values()]
    on_grid: Assignments = {Maximum("grid", i): tree for i, tree in enumerate(maxima)}
    on_grid |= {Sum("grid", i): tree for i, tree in enumerate(sums)}
    (first, *stages, last), evaluating, diagonals = divide(on_grid, _updates(equation, rhs, scheme), len(indices))

    blends = {field_modes(i): blend(i).tree for i in range(len(equation.arrays))}
    results, answers = (
        {field_modes(i): last.assignments[StoredState("new", i)] for i in indices},
        dict[Variable, Tree](),
    )
    for system in rhs.systems:
        for i, prediction in zip(system.indices, difference_of(system, scheme.order).prediction, strict=True):
            new = stored_states(i)[0].tree
            results[field_modes(i)], answers[solved_modes(i)] = (
                (new, new) if system.lags else (prediction.tree, blend(i).tree)
            )
    blended = list(map(blend, indices))
    energies: Assignments = {Sum("quadratic", i): rhs.quadratic(i, blended).tree for i in indices}
    energies |= {Sum("elastic", i): tree for i in indices if (tree := rhs.elastic(i, blended).tree)}
    load = first._replace(assignments=energies | with_meanings(first, blends).assignments)
    update = Stage(last.arriving, last.assignments | with_meanings(first, results).assignments, first.leaving)
    stages = [with_meanings(each, answers) if answers else each for each in stages]
    solves = {system: solve_program(system, scheme.order, each.waiting) for each in stages for system in each.systems}
    parameters = [each for i in indices for each in rhs.parameters(i)]
    measured = (tuple(more_sums), tuple(more_maxima))
    return Program(scheme, equation.names, load, [*stages, update], evaluating, diagonals, parameters, solves, measured)


def _updates(equation: Equation, rhs: RightHandSide, scheme: Scheme) -> Assignments:
    """Each field's new state, what the scheme remembers of this step, and the sums."""
    dt, indices = Expression(DT), range(len(equation.fields))
    _, nows, befores = zip(*map(stored_states, indices), strict=True)
    own_steps = [scheme.mode_step(dt, part) for part in rhs.linear_parts]
    # Fields that share a mobility share their h, so that what it conserves stays conserved, and its noise stays right.
    steps = [
        reduce(np.minimum, [own_steps[j] for j in field.mobility.fields or [i]])
        for i, field in enumerate(equation.fields)
    ]
    increments, remembered = rhs.increments(nows, steps), [Spectrum("increment", i) for i in indices]

    def given(i: int) -> FieldStep:
        past = Past(dt, nows[i], Expression(PREVIOUS_DT), befores[i], rounded(Expression(remembered[i])))
        driving = sum(rounded(factor * updates[j].rate) for j, factor in equation.fields[i].rates.items())
        potential = rhs.potential(i, nows) if scheme.is_adaptive else 0.0
        return FieldStep(past, rhs.linear_parts[i], increments[i], driving, potential)

    updates: dict[int, Update] = {}
    for block in equation.blocks or [(i,) for i in indices]:
        updates |= zip(block, scheme.update(list(map(given, block)), partial(rhs.implicit, block)), strict=True)

    found: Assignments = {}
    for i, (new, _, sums) in sorted(updates.items()):
        if tree_of(sums.power):
            sums = sums._replace(exchange=rhs.exchange(i, nows))
        energies = {name: rhs.energy_units[i] * getattr(sums, name) for name in IN_ENERGY_UNITS}
        news = [updates[j].new for j in indices]
        sums = sums._replace(quadratic=rhs.quadratic(i, news), elastic=rhs.elastic(i, news), **energies)
        found[StoredState("new", i)] = new.tree
        found |= {remembered[i]: increments[i].tree} if remembered[i] in variables_in(new.tree) else {}
        found |= {Sum(name, i): tree_of(term) for name, term in sums._asdict().items() if tree_of(term) != 0}
    return found


def blend(field: int) -> Expression:
    """The modes of a field between its stored states, by `WEIGHTS`. This form keeps a conserved mean exactly."""
    new, now, before = stored_states(field)
    return now + (Expression(WEIGHTS[0]) * (before - now) + Expression(WEIGHTS[1]) * (new - now))
