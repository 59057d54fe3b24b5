"""Joining an equation to a scheme. The program that results says what a step computes, stores and transforms."""

from __future__ import annotations

from typing import NamedTuple

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree, Variable, apply, substitute, variables_in
from hpc_coarsen.models.equation import Box, Equation
from hpc_coarsen.models.right_hand_side import RightHandSide, meanings
from hpc_coarsen.program.graph import Assignments, Diagonal, Maximum, Parameter, Spectrum, StoredState, Sum, field_modes
from hpc_coarsen.program.stages import Stage, divide
from hpc_coarsen.schemes.scheme import Past, Scheme, StepSums

STATES = ("new", "now", "before")  # the names of the stored states
DT, WEIGHTS = Parameter("dt"), (Parameter("weight", 0), Parameter("weight", 1))


class Program(NamedTuple):
    """A step runs `stages[1:]`, which end with the new state on its way to the grid, and then `stages[0]` there. In
    place of the first, `load` sends a blend of the stored states: now + WEIGHTS[0] (before − now) + WEIGHTS[1] (new −
    now).
    """

    scheme: Scheme
    names: tuple[str, ...]  # of the fields
    load: Stage
    stages: list[Stage]  # on the grid and on the modes in turn
    diagonals: dict[Diagonal, Tree]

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
            arriving, leaving = (
                ", ".join(each.label for each in side.values()) for side in (stage.arriving, stage.leaving)
            )
            result = f"new {leaving}" if stage is self.stages[-1] else leaving or "the energy"
            place, count = (
                ("grid", "modes")[index % 2],
                f"{len(stage.leaving)} transform{'s' * (len(stage.leaving) != 1)}",
            )
            lines.append(f"{index + 1}. on the {place}: {arriving or 'nothing'} → {result} ({count})")
        return lines


def step_program(equation: Equation, scheme: Scheme, box: Box) -> Program:
    """The program of one step, in a box that is given in the model's units.

    Stage 1 gives the `Sum`s of f and of the equation's means, and the `Maximum`s of each −φ and φ and of its maxima.
    Each field also gives a `Sum` for each member of `StepSums`.
    """
    ends = [end for name in equation.names for end in (apply("negative", name), name)]
    maxima, sums = ([*ends, *equation.maxima], [equation.energy, *equation.means])
    targets = [*(Maximum("grid", i) for i in range(len(maxima))), *(Sum("grid", i) for i in range(len(sums)))]
    on_grid: Assignments = dict(zip(targets, substitute([*maxima, *sums], meanings(equation)), strict=True))

    on_modes: Assignments = {}
    blends: Assignments = {}
    blend_sums: Assignments = {}
    for i in range(len(equation.fields)):
        rhs, (new, now, before) = (
            RightHandSide(equation, i, box),
            (rounded(Expression(StoredState(n, i))) for n in STATES),
        )
        part, unit, last_increment = rhs.linear_part, rhs.energy_unit, Spectrum("increment", i)
        increment = rhs.increment(now, scheme.mode_step(Expression(DT), part))
        past = Past(
            Expression(DT), now, Expression(Parameter("previous_dt", i)), before, rounded(Expression(last_increment))
        )
        value, terms = scheme.update(past, part, increment)
        on_modes[StoredState("new", i)] = value.tree
        if last_increment in variables_in(value.tree):
            on_modes[last_increment] = increment.tree
        quadratic = unit * double(part.linear) * double(value) ** 2
        terms = terms._replace(quadratic=quadratic, work=unit * terms.work, friction=unit * terms.friction)
        on_modes |= {Sum(name, i): tree_of(term) for name, term in zip(StepSums._fields, terms, strict=True)}

        # This form keeps a conserved mean exactly.
        blend = now + (Expression(WEIGHTS[0]) * (before - now) + Expression(WEIGHTS[1]) * (new - now))
        blends[field_modes(i)] = blend.tree
        blend_sums[Sum("quadratic", i)] = (unit * double(part.linear) * double(blend) ** 2).tree

    (first, *stages, last), diagonals = divide(on_grid, on_modes, len(equation.fields))

    def sending(modes: Assignments, others: Assignments) -> Assignments:
        return others | dict(zip(first.assignments, substitute(list(first.assignments.values()), modes), strict=True))

    results = {field_modes(i): last.assignments[StoredState("new", i)] for i in range(len(equation.fields))}
    update = Stage(last.arriving, sending(results, last.assignments), first.leaving)
    return Program(
        scheme, equation.names, first._replace(assignments=sending(blends, blend_sums)), [*stages, update], diagonals
    )
