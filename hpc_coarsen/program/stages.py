"""Dividing a graph into stages, which alternate between the modes and the grid with transforms in between.

Even stages are on the modes, and odd ones on the grid. Stage 0 puts a state on its way to the grid, and stage 1
evaluates it there. Those two end a step, as they give its energy and its stiffness, unless these need means or further
derivatives, and so further stages. Whatever needs the parameters of the next step, its stored states or its noise waits
until after all of them.

A *boundary* is a node whose value one stage makes and a later stage reads, such as a transform or a mean.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from itertools import count
from typing import Any, NamedTuple

from hpc_coarsen.formulas.expression import Expression, where
from hpc_coarsen.formulas.splines import Spline
from hpc_coarsen.formulas.tree import Tree, Variable, by_identity, substitute, variables_in
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import (
    Assignments,
    Diagonal,
    GridValues,
    InTransit,
    Keep,
    Mean,
    Solution,
    Spectrum,
    Transform,
    WallSum,
)


class Stage(NamedTuple):
    """Pointwise work, on the modes or on the grid. All that the assignments read is read before any is made."""

    arriving: dict[int, Transform]  # by the number of the `InTransit` array
    assignments: Assignments
    leaving: dict[int, Transform]
    systems: tuple = ()  # the linear systems that are solved after this stage
    waiting: frozenset[int] = frozenset()  # the arrays that stay in transit meanwhile

    @property
    def overwrites_arrays(self) -> bool:
        """Whether it writes to any array that the back end owns, and so may spoil what another program left there."""
        kinds = InTransit | Spectrum | GridValues | graph.NyquistModes
        written = [each for each in self.assignments if isinstance(each, kinds)]
        return bool(self.arriving) or not all(isinstance(each, graph.StoredState) for each in written)


class Division(NamedTuple):
    """A graph that has been divided into stages."""

    stages: list[Stage]
    evaluated: int  # the stage by whose end a state has been evaluated
    diagonals: dict[Diagonal, Tree]  # that the stages read


def divide(
    on_grid: Assignments, on_modes: Assignments, fields: int, waiting: Collection[int] = (), prefix: str = ""
) -> Division:
    """Divide a graph so that each of `on_grid` is made as soon as it can be, and `on_modes` in the last stage.

    The first array that a field sends in a stage has that field's number, and any others are numbered from `fields` on.
    A program that runs inside another leaves alone the arrays that are `waiting`, and puts a `prefix` on the names of
    what it stores.
    """
    soonest = _first_stages(next_step=0)
    evaluated = max((_on_grid_from(soonest(tree)) for tree in on_grid.values()), default=-1)
    schedule = _Schedule(on_grid, on_modes, evaluated + 1, prefix)
    schedule.number_arrays(fields, waiting)
    stages = [schedule.stage(index) for index in range(len(schedule.results))]
    diagonals = {node[0]: node[1] for node in schedule.first_use if isinstance(node[0], Diagonal)}
    return Division(stages, evaluated, diagonals)


class _Schedule:
    """The stage in which each boundary of a graph is made, and the variable through which later stages read it."""

    def __init__(self, on_grid: Assignments, on_modes: Assignments, next_step: int, prefix: str) -> None:
        self._first_stage = _first_stages(next_step)
        last = max([next_step, *(_on_modes_from(self._first_stage(tree)) for tree in on_modes.values())])
        self.results: list[Assignments] = [*({} for _ in range(last)), on_modes]
        for target, tree in on_grid.items():
            self.results[_on_grid_from(self._first_stage(tree))][target] = tree

        self._made: list[dict[tuple, None]] = [{} for _ in self.results]  # by stage; each is a set that keeps its order
        self.first_use: dict[tuple, int] = {}
        self._stored: dict[tuple, Variable] = {}
        self._in_transit: dict[tuple, Variable] = {}
        # What a stage must make depends on the stages after it.
        for stage in reversed(range(last + 1)):
            trees = list(self.results[stage].values())
            seen = 0
            while trees := [*trees, *(node[1] for node in list(self._made[stage])[seen:])]:
                seen = len(self._made[stage])  # a solve adds its inputs to what its own stage makes
                for node in _boundaries(trees):
                    self._note_use(node, stage, prefix)
                trees = []

    def number_arrays(self, fields: int, waiting: Collection[int]) -> None:
        """Give each transform an `InTransit` array. One of its field's earlier arrays is used again if it is free."""
        of_field = {field: [field] for field in range(fields)}
        for stage, nodes in enumerate(self._made):
            transforms = [node for node in nodes if isinstance(node[0], Transform)]
            transforms.sort(key=lambda node: node[1] != graph.field_modes(node[0].field))  # the field itself is first
            for node in transforms:
                own = of_field.setdefault(node[0].field, [])
                busy = {array.index for each, array in self._in_transit.items() if self.first_use[each] > stage}
                if busy.issuperset(own):
                    taken = set(waiting).union(*of_field.values())
                    own.append(next(number for number in count() if number not in taken))
                self._in_transit[node] = InTransit("array", min(set(own) - busy))

    def stage(self, index: int) -> Stage:
        """One stage, with a variable in place of each boundary."""
        made = self._made[index]
        arriving = {node: array for node, array in self._in_transit.items() if self.first_use[node] == index}

        @by_identity
        def resolved(tree: Any) -> Tree:
            match tree:
                case (Transform() | Mean() | WallSum(), _):
                    return arriving.get(tree) or self._stored[tree]
                case (Solution(index=number), _):
                    return graph.solved_modes(number)
                case (Keep(variable) | Diagonal(variable), _):
                    return variable
            return (tree[0], *map(resolved, tree[1:])) if isinstance(tree, tuple) else tree

        assignments = {target: resolved(tree) for target, tree in self.results[index].items()}
        assignments |= {self._stored[node]: array for node, array in arriving.items() if node in self._stored}
        for node in made:
            if isinstance(node[0], Solution):
                continue
            target = self._in_transit.get(node) or resolved(node)
            value = resolved(node[1])
            if isinstance(target, graph.NyquistModes):  # the other modes may share their memory, so they are left alone
                value = where(Expression(graph.REMAINDER) > 0, Expression(value), Expression(target)).tree
            assignments[target] = value

        return Stage(
            arriving={array.index: node[0] for node, array in arriving.items()},
            assignments=with_tables_written_out(assignments),
            leaving={self._in_transit[node].index: node[0] for node in made if node in self._in_transit},
            systems=tuple(dict.fromkeys(node[0].system for node in made if isinstance(node[0], Solution))),
            waiting=frozenset(
                array.index
                for node, array in self._in_transit.items()
                if self._first_stage(node) <= index + 1 <= self.first_use[node]
            ),
        )

    def _note_use(self, node: tuple, stage: int, prefix: str) -> None:
        """Note that a stage reads a boundary. A transform that a later stage reads too is stored by the first."""
        operation = node[0]
        number = len(self._stored)
        if isinstance(operation, Mean):
            self._stored.setdefault(node, operation.result or graph.Average(f"{prefix}mean", number))
        elif isinstance(operation, WallSum):
            self._stored.setdefault(node, graph.WallSums(f"{prefix}wall", number, operation.axis))
        elif isinstance(operation, Transform) and self.first_use.get(node, stage) != stage:
            kind = GridValues if operation.is_inverse else Spectrum
            self._stored.setdefault(node, kind(f"{prefix}kept", number))
        self.first_use[node] = stage
        if not isinstance(operation, Diagonal):
            self._made[self._first_stage(node) - 1][node] = None


def transforms_in(stages: Collection[Stage]) -> int:
    """How many transforms some stages begin."""
    return sum(len(stage.leaving) for stage in stages)


def arrays_in_transit(stages: Collection[Stage]) -> int:
    """How many `InTransit` arrays some stages need room for."""
    return 1 + max((array for stage in stages for array in stage.leaving), default=0)


def variables_of(stages: Collection[Stage]) -> list[Variable]:
    """The variables that some stages read or write."""
    return variables_in(*(tree for stage in stages for pair in stage.assignments.items() for tree in pair))


def with_meanings(stage: Stage, meanings: dict[Variable, Tree]) -> Stage:
    """A stage in which some variables that it reads are replaced by trees."""
    trees = substitute(list(stage.assignments.values()), meanings)
    return stage._replace(assignments=dict(zip(stage.assignments, trees, strict=True)))


def with_tables_written_out(assignments: Assignments) -> Assignments:
    """Assignments with a search among `Entry`s for each `Spline`. This comes last, as a search shares its parts so
    often that hashing it would be slow.
    """

    @by_identity
    def written_out(tree: Any) -> Tree:
        if not isinstance(tree, tuple):
            return tree
        operands = list(map(written_out, tree[1:]))
        return tree[0].written_out(*operands) if isinstance(tree[0], Spline) else (tree[0], *operands)

    return {target: written_out(tree) for target, tree in assignments.items()}


def independent_parts(assignments: Assignments) -> list[Assignments]:
    """Split assignments into groups that share no array. With a loop for each, like fields share a kernel."""
    groups: list[tuple[set[Variable], Assignments]] = []
    for target, tree in assignments.items():
        arrays: set = {one for one in variables_in(target, tree) if isinstance(one, InTransit | Spectrum | GridValues)}
        if not arrays:  # a constant needs no loop of its own
            arrays = groups[-1][0] if groups else {target}
        joined = [group for group in groups if group[0] & arrays]
        groups = [group for group in groups if not group[0] & arrays]
        earlier = {key: value for _, part in joined for key, value in part.items()}
        groups.append((arrays.union(*(each for each, _ in joined)), {**earlier, target: tree}))
    return [part for _, part in groups]


def is_boundary(tree: Tree) -> bool:
    """Whether a node's value comes from outside the stage that reads it."""
    return isinstance(tree, tuple) and isinstance(tree[0], Transform | Keep | Diagonal | Mean | WallSum | Solution)


def _on_grid_from(stage: int) -> int:
    """The first stage on the grid, from this one on."""
    return stage if stage % 2 else stage + 1


def _on_modes_from(stage: int) -> int:
    """The first stage on the modes, from this one on."""
    return stage + 1 if stage % 2 else stage


def _first_stages(next_step: int) -> Callable[[Tree], int]:
    """The function that gives the first stage which can read a value, if the next step begins in stage `next_step`."""

    @by_identity
    def first_stage(tree: Tree) -> int:
        if not isinstance(tree, tuple):
            return next_step if isinstance(tree, graph.Parameter | Spectrum | graph.Noise) else 0
        ready = max(map(first_stage, tree[1:]))
        match tree[0]:
            case Transform(is_inverse=False) | Keep(GridValues()) | Mean(on_modes=False):
                return _on_grid_from(ready) + 1
            case WallSum() if ready == 0:  # stage 0 is joined to the end of a step, which waits for no such sum
                return 3
            case Transform() | Keep() | Mean() | WallSum():
                return _on_modes_from(ready) + 1
            case Solution():
                return _on_modes_from(ready)
        return ready

    return first_stage


def _boundaries(trees: list[Tree]) -> list[tuple]:
    """The outermost boundaries in some trees."""
    found: list[Any] = []

    @by_identity
    def visit(tree: Tree) -> None:
        if is_boundary(tree):
            found.append(tree)
        elif isinstance(tree, tuple):
            for operand in tree[1:]:
                visit(operand)

    for tree in trees:
        visit(tree)
    return found
