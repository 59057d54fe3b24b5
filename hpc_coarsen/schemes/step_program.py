"""Joining an equation to a scheme. The program that results says what a step computes, stores and transforms."""

from __future__ import annotations

from typing import NamedTuple

from hpc_coarsen.formulas.expression import Expression, rounded, tree_of
from hpc_coarsen.formulas.tree import Tree, Variable, apply, substitute, variables_in
from hpc_coarsen.models.equation import Box, Equation
from hpc_coarsen.models.right_hand_side import RightHandSide, meanings
from hpc_coarsen.program.graph import Assignments, Diagonal, Maximum, Parameter, Spectrum, StoredState, Sum, field_modes
from hpc_coarsen.program.stages import Stage, divide
from hpc_coarsen.schemes.scheme import Past, Scheme

STATES = ("new", "now", "before")  # the names of the stored states
DT, WEIGHTS = Parameter("dt"), (Parameter("weight", 0), Parameter("weight", 1))


class Program(NamedTuple):
    """A step runs `stages[1:]`, which end with the new state on its way to the grid, and then `stages[0]` there.

    `load` sends a blend of stored states on that way instead: now + w₀ (before − now) + w₁ (new − now), with `WEIGHTS`.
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
            given, made = (", ".join(each.label for each in side.values()) for side in (stage.arriving, stage.leaving))
            made = f"new {made}" if stage is self.stages[-1] else made or "the energy"
            cost = f"{len(stage.leaving)} transform{'s' * (len(stage.leaving) != 1)}"
            lines.append(f"{index + 1}. on the {('grid', 'modes')[index % 2]}: {given or 'nothing'} → {made} ({cost})")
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

    fields = [RightHandSide(equation, i, box) for i in range(len(equation.fields))]
    updates = {target: tree for rhs in fields for target, tree in _update(rhs, scheme).items()}
    (first, *stages, last), diagonals = divide(on_grid, updates, len(fields))

    def sending(states: list[Tree], others: Assignments) -> Assignments:
        trees = substitute(list(first.assignments.values()), {field_modes(i): each for i, each in enumerate(states)})
        return others | dict(zip(first.assignments, trees, strict=True))

    blends = [_blend(rhs.index) for rhs in fields]
    energies: Assignments = {Sum("quadratic", rhs.index): rhs.quadratic(blends[rhs.index]).tree for rhs in fields}
    load = first._replace(assignments=sending([blend.tree for blend in blends], energies))
    results = [last.assignments[StoredState("new", rhs.index)] for rhs in fields]
    update = Stage(last.arriving, sending(results, last.assignments), first.leaving)
    return Program(scheme, equation.names, load, [*stages, update], diagonals)


def _update(rhs: RightHandSide, scheme: Scheme) -> Assignments:
    """One field's new state, what the scheme remembers of this step, and the sums."""
    i, part, dt, remembered = rhs.index, rhs.linear_part, Expression(DT), Spectrum("increment", rhs.index)
    _, now, before = _states(i)
    increment = rhs.increment(now, scheme.mode_step(dt, part))
    past = Past(dt, now, Expression(Parameter("previous_dt", i)), before, rounded(Expression(remembered)))
    new, sums = scheme.update(past, part, increment)
    work, friction = rhs.energy_unit * sums.work, rhs.energy_unit * sums.friction
    sums = sums._replace(quadratic=rhs.quadratic(new), work=work, friction=friction)
    found: Assignments = {StoredState("new", i): new.tree}
    found |= {remembered: increment.tree} if remembered in variables_in(new.tree) else {}
    return found | {Sum(name, i): tree_of(term) for name, term in sums._asdict().items() if tree_of(term) != 0}


def _blend(field: int) -> Expression:
    """This form keeps a conserved mean exactly."""
    new, now, before = _states(field)
    return now + (Expression(WEIGHTS[0]) * (before - now) + Expression(WEIGHTS[1]) * (new - now))


def _states(field: int) -> list[Expression]:
    return [rounded(Expression(StoredState(name, field))) for name in STATES]
