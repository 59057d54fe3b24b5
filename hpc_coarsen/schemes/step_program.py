"""Joining an equation to a scheme. The program that results says what a step computes, stores and transforms."""

from __future__ import annotations

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from hpc_coarsen.formulas.expression import Expression, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree, Variable, apply, substitute, variables_in
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.right_hand_side import RightHandSide
from hpc_coarsen.program.graph import Assignments, Diagonal, Maximum, Parameter, Spectrum, StoredState, Sum, field_modes
from hpc_coarsen.program.stages import Stage, divide
from hpc_coarsen.schemes.scheme import FieldStep, Past, Scheme, Update

STATES = ("new", "now", "before")  # the names of the stored states
DT, WEIGHTS = Parameter("dt"), (Parameter("weight", 0), Parameter("weight", 1))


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
    parameters: list[Parameter]  # for each field, its previous dt and then `Stiffness.flat`

    @property
    def transforms(self) -> int:
        """How many transforms a step takes."""
        return sum(len(stage.leaving) for stage in self.stages)

    @property
    def arrays_in_transit(self) -> int:
        """How many arrays the round trip needs room for."""
        return 1 + max(array for stage in self.stages for array in stage.leaving)

    def variables(self, kind: type, stages: slice = slice(None)) -> list[Variable]:
        """The variables of exactly this kind that some stages read or write."""
        trees = [tree for stage in self.stages[stages] for pair in stage.assignments.items() for tree in pair]
        return [each for each in variables_in(*trees) if type(each) is kind]

    def description(self) -> list[str]:
        """A line for each stage, in the order in which they follow from the fields on the grid."""
        lines = [f"{self.transforms} transforms in each step"]
        for index, stage in enumerate(self.stages):
            given, made = (", ".join(each.label for each in side.values()) for side in (stage.arriving, stage.leaving))
            made = f"new {made}" if stage is self.stages[-1] else made or ("sums", "nothing")[index % 2]
            cost = f"{len(stage.leaving)} transform{'s' * (len(stage.leaving) != 1)}"
            lines.append(f"{index + 1}. on the {('grid', 'modes')[index % 2]}: {given or 'nothing'} → {made} ({cost})")
        return lines


def step_program(equation: Equation, scheme: Scheme, box: Box) -> Program:
    """The program of one step, in a box that is given in the model's units.

    Evaluating a state gives the `Sum`s of f and of the equation's means, and the `Maximum`s of each −φ and φ and of its
    maxima. Each field also gives a `Sum` for each member of `StepSums`.
    """
    ends = [end for name in equation.names for end in (apply("negative", name), name)]
    maxima, sums = ([*ends, *equation.maxima], [equation.energy, *equation.means])
    targets = [*(Maximum("grid", i) for i in range(len(maxima))), *(Sum("grid", i) for i in range(len(sums)))]
    rhs, indices = RightHandSide(equation, box), range(len(equation.fields))
    on_grid: Assignments = dict(zip(targets, map(rhs.nodes.on_grid, [*maxima, *sums]), strict=True))
    (first, *stages, last), evaluating, diagonals = divide(on_grid, _updates(equation, rhs, scheme), len(indices))

    def sending(states: list[Tree], others: Assignments) -> Assignments:
        trees = substitute(list(first.assignments.values()), {field_modes(i): each for i, each in enumerate(states)})
        return others | dict(zip(first.assignments, trees, strict=True))

    blends = list(map(blend, indices))
    energies: Assignments = {Sum("quadratic", i): rhs.quadratic(i, blends).tree for i in indices}
    load = first._replace(assignments=sending([each.tree for each in blends], energies))
    results = [last.assignments[StoredState("new", i)] for i in indices]
    update = Stage(last.arriving, sending(results, last.assignments), first.leaving)
    parameters = [each for i in indices for each in (Parameter("previous_dt", i), *rhs.parameters(i))]
    return Program(scheme, equation.names, load, [*stages, update], evaluating, diagonals, parameters)


def _updates(equation: Equation, rhs: RightHandSide, scheme: Scheme) -> Assignments:
    """Each field's new state, what the scheme remembers of this step, and the sums."""
    dt, indices = Expression(DT), range(len(equation.fields))
    _, nows, befores = zip(*map(_states, indices), strict=True)
    own_steps = [scheme.mode_step(dt, part) for part in rhs.linear_parts]
    # Fields that share a mobility share their h, so that what it conserves stays conserved, and its noise stays right.
    steps = [
        reduce(np.minimum, [own_steps[j] for j in field.mobility.fields or [i]])
        for i, field in enumerate(equation.fields)
    ]
    increments, remembered = rhs.increments(nows, steps), [Spectrum("increment", i) for i in indices]

    def given(i: int) -> FieldStep:
        past = Past(
            dt, nows[i], Expression(Parameter("previous_dt", i)), befores[i], rounded(Expression(remembered[i]))
        )
        driving = sum(rounded(factor * updates[j].rate) for j, factor in equation.fields[i].rates.items())
        return FieldStep(past, rhs.linear_parts[i], increments[i], driving)

    updates: dict[int, Update] = {}
    for block in equation.blocks or [(i,) for i in indices]:
        updates |= zip(block, scheme.update(list(map(given, block)), partial(rhs.implicit, block)), strict=True)

    found: Assignments = {}
    for i, (new, _, sums) in sorted(updates.items()):
        energies = {name: rhs.energy_units[i] * getattr(sums, name) for name in ("work", "friction", "steepness")}
        sums = sums._replace(quadratic=rhs.quadratic(i, [updates[j].new for j in indices]), **energies)
        found[StoredState("new", i)] = new.tree
        found |= {remembered[i]: increments[i].tree} if remembered[i] in variables_in(new.tree) else {}
        found |= {Sum(name, i): tree_of(term) for name, term in sums._asdict().items() if tree_of(term) != 0}
    return found


def blend(field: int) -> Expression:
    """The modes of a field between its stored states, by `WEIGHTS`. This form keeps a conserved mean exactly."""
    new, now, before = _states(field)
    return now + (Expression(WEIGHTS[0]) * (before - now) + Expression(WEIGHTS[1]) * (new - now))


def _states(field: int) -> list[Expression]:
    return [rounded(Expression(StoredState(name, field))) for name in STATES]
