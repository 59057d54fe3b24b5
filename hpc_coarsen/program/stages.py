"""Dividing a graph into stages, which alternate between the modes and the grid with transforms in between.

Stage 0 puts a state on its way to the grid, and stage 1 evaluates it there. Those two end a step, as they give its
energy and its stiffness, unless these need means or further derivatives, and so further stages. Whatever needs the
parameters of the next step, its stored states or its noise waits until after all of them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from hpc_coarsen.formulas.expression import Expression, where
from hpc_coarsen.formulas.tree import Tree, Variable, by_identity, variables_in
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import Assignments, Diagonal, GridValues, InTransit, Keep, Mean, Spectrum, Transform


class Stage(NamedTuple):
    """Pointwise work, on the modes or on the grid. The arrays that arrive and leave are listed by their numbers."""

    arriving: dict[int, Transform]
    assignments: Assignments
    leaving: dict[int, Transform]


class Division(NamedTuple):
    """A graph, divided."""

    stages: list[Stage]
    evaluated: int  # the stage by whose end a state has been evaluated
    diagonals: dict[Diagonal, Tree]  # that the stages read


def divide(on_grid: Assignments, on_modes: Assignments, fields: int) -> Division:
    """The stages that make each of `on_grid` as soon as it can be made, and `on_modes` in the last.

    The first array that a field sends in a stage has that field's number, and any others are numbered from `fields` on.
    An array that several stages use is stored by the first of them.
    """
    soonest = _depths(0)
    evaluated = max(soonest(tree) | 1 for tree in on_grid.values())
    depth = _depths(evaluated + 1)
    last = max([evaluated + 1, *(each + each % 2 for each in map(depth, on_modes.values()))])
    results: list[Assignments] = [*({} for _ in range(last)), on_modes]
    for target, tree in on_grid.items():
        results[depth(tree) | 1][target] = tree

    # From the last stage back, find the nodes that each must make for those after it, and the first that uses each.
    made: list[dict[tuple, None]] = [{} for _ in results]
    used: dict[tuple, int] = {}
    stored: dict[tuple, Variable] = {}
    for stage in reversed(range(last + 1)):
        for node in _boundary([*results[stage].values(), *(node[1] for node in made[stage])]):
            if isinstance(node[0], Mean):
                stored.setdefault(node, graph.Average("mean", len(stored)))
            elif used.get(node, stage) != stage and isinstance(node[0], Transform):
                stored.setdefault(node, (GridValues if node[0].is_inverse else Spectrum)("kept", len(stored)))
            used[node] = stage
            if not isinstance(node[0], Diagonal):
                made[depth(node) - 1][node] = None

    arrays: dict[tuple, Variable] = {}
    numbers = [[field] for field in range(fields)]  # of each field's arrays
    for stage, nodes in enumerate(made):
        transforms = [node for node in nodes if isinstance(node[0], Transform)]
        for node in sorted(transforms, key=lambda node: node[1] != graph.field_modes(node[0].field)):
            own, busy = numbers[node[0].field], [array.index for each, array in arrays.items() if used[each] > stage]
            if set(own) <= set(busy):
                own.append(sum(map(len, numbers)))
            arrays[node] = InTransit("array", min(set(own) - set(busy)))

    def stage_of(index: int) -> Stage:
        arriving = {node: array for node, array in arrays.items() if used[node] == index}

        @by_identity
        def resolved(tree: Any) -> Tree:
            match tree:
                case (Transform() | Mean(), _):
                    return arriving.get(tree) or stored[tree]
                case (Keep(variable) | Diagonal(variable), _):
                    return variable
            return (tree[0], *map(resolved, tree[1:])) if isinstance(tree, tuple) else tree

        assignments = {target: resolved(tree) for target, tree in results[index].items()}
        assignments |= {stored[node]: array for node, array in arriving.items() if node in stored}
        for node in made[index]:
            target, value = arrays.get(node) or resolved(node), resolved(node[1])
            if isinstance(target, graph.NyquistModes):  # lines share the rest of that array, so it stays as it is
                value = where(Expression(graph.REMAINDER) > 0, Expression(value), Expression(target)).tree
            assignments[target] = value
        leaving = {arrays[node].index: node[0] for node in made[index] if node in arrays}
        return Stage({array.index: node[0] for node, array in arriving.items()}, assignments, leaving)

    diagonals = {node[0]: node[1] for node in used if isinstance(node[0], Diagonal)}
    return Division(list(map(stage_of, range(last + 1))), evaluated, diagonals)


def independent_parts(assignments: Assignments) -> list[Assignments]:
    """Split assignments into groups that share no array. Each is a loop of its own, so like fields share a kernel."""
    groups: list[tuple[set[Variable], Assignments]] = []
    for target, tree in assignments.items():
        arrays: set = {one for one in variables_in(target, tree) if isinstance(one, InTransit | Spectrum | GridValues)}
        arrays = arrays or (groups[-1][0] if groups else {target})  # a constant needs no loop of its own
        joined = [group for group in groups if group[0] & arrays]
        earlier = {key: value for _, part in joined for key, value in part.items()}
        groups = [group for group in groups if not group[0] & arrays]
        groups.append((arrays.union(*(each for each, _ in joined)), {**earlier, target: tree}))
    return [part for _, part in groups]


def _depths(next_step: int) -> Callable[[Tree], int]:
    """The function that gives the first stage which can use a value, if the next step begins in this stage."""

    @by_identity
    def depth(tree: Tree) -> int:
        if not isinstance(tree, tuple):
            return next_step * isinstance(tree, graph.Parameter | Spectrum | graph.Noise)
        ready = max(map(depth, tree[1:]))
        match tree[0]:
            case Transform(is_inverse=False) | Keep(GridValues()) | Mean():  # made in an odd stage, on the grid
                return (ready | 1) + 1
            case Transform() | Keep():
                return ready + ready % 2 + 1
        return ready

    return depth


def _boundary(trees: list[Tree]) -> list[tuple]:
    """The nodes of some trees whose values come from outside the stage."""
    found = []

    @by_identity
    def visit(tree: Tree) -> None:
        if isinstance(tree, tuple) and isinstance(tree[0], Transform | Keep | Diagonal | Mean):
            found.append(tree)
        elif isinstance(tree, tuple):
            for operand in tree[1:]:
                visit(operand)

    for tree in trees:
        visit(tree)
    return found
