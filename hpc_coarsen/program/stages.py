"""Dividing a graph into stages, which alternate between the modes and the grid with transforms in between.

Stage 0 puts a state on its way to the grid, and stage 1 evaluates it there. Those two end a step, as they give its
energy. Whatever needs the parameters of the next step, its stored states or its noise waits for stage 2 or later.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from hpc_coarsen.formulas.expression import Expression, where
from hpc_coarsen.formulas.tree import Tree, Variable, by_identity, variables_in
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import Assignments, Diagonal, GridValues, InTransit, Keep, Spectrum, Transform


class Stage(NamedTuple):
    """Pointwise work, on the modes or on the grid. The arrays that arrive and leave are listed by their numbers."""

    arriving: dict[int, Transform]
    assignments: Assignments
    leaving: dict[int, Transform]


def divide(on_grid: Assignments, on_modes: Assignments, fields: int) -> tuple[list[Stage], dict[Diagonal, Tree]]:
    """The stages that make `on_grid` in stage 1 and `on_modes` in the last, and the diagonals that they read.

    The first array that a field sends in a stage has that field's number, and any others are numbered from `fields` on.
    """
    depth = by_identity(lambda tree: _first_stage(tree, depth))
    last = max(2, *(each + each % 2 for each in map(depth, on_modes.values())))
    results: list[Assignments] = [{}, on_grid, *({} for _ in range(last - 2)), on_modes]

    # From the last stage back, find the nodes that each must make for those after it, and the stage that uses each.
    made: list[dict[tuple, None]] = [{} for _ in results]
    used: dict[tuple, int] = {}
    for stage in reversed(range(last + 1)):
        for node in _boundary([*results[stage].values(), *(node[1] for node in made[stage])]):
            if used.setdefault(node, stage) != stage and isinstance(node[0], Transform):
                raise ValueError(f"two stages use {node[0].label}, so it must be kept")
            if not isinstance(node[0], Diagonal):
                made[depth(node) - 1][node] = None

    arrays: dict[tuple, Variable] = {}
    numbers = [[field] for field in range(fields)]  # of each field's arrays
    for stage, nodes in enumerate(made):
        for node in (node for node in nodes if isinstance(node[0], Transform)):
            own, busy = numbers[node[0].field], [array.index for each, array in arrays.items() if used[each] > stage]
            if set(own) <= set(busy):
                own.append(sum(map(len, numbers)))
            arrays[node] = InTransit("array", min(set(own) - set(busy)))

    @by_identity
    def resolved(tree: Any) -> Tree:
        match tree:
            case (Transform(), _):
                return arrays[tree]
            case (Keep(variable) | Diagonal(variable), _):
                return variable
        return (tree[0], *map(resolved, tree[1:])) if isinstance(tree, tuple) else tree

    def stage_of(index: int) -> Stage:
        assignments = {target: resolved(tree) for target, tree in results[index].items()}
        for node in made[index]:
            target, value = resolved(node), resolved(node[1])
            if isinstance(target, graph.NyquistModes):  # lines share the rest of that array, so it stays as it is
                value = where(Expression(graph.REMAINDER) > 0, Expression(value), Expression(target)).tree
            assignments[target] = value
        arriving = {array.index: node[0] for node, array in arrays.items() if used[node] == index}
        return Stage(arriving, assignments, {arrays[node].index: node[0] for node in made[index] if node in arrays})

    return list(map(stage_of, range(last + 1))), {node[0]: node[1] for node in used if isinstance(node[0], Diagonal)}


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


def _first_stage(tree: Tree, depth: Any) -> int:
    """The first stage that can use a value, given `depth`, which is this function for its operands."""
    if not isinstance(tree, tuple):
        return 2 * isinstance(tree, graph.Parameter | Spectrum | graph.Noise)
    ready = max(map(depth, tree[1:]))
    match tree[0]:
        case Transform(is_inverse=False) | Keep(GridValues()):  # made in an odd stage, on the grid
            return (ready | 1) + 1
        case Transform() | Keep():
            return ready + ready % 2 + 1
    return ready


def _boundary(trees: list[Tree]) -> list[tuple]:
    """The nodes of some trees whose values come from outside the stage."""
    found = []

    @by_identity
    def visit(tree: Tree) -> None:
        if isinstance(tree, tuple) and isinstance(tree[0], Transform | Keep | Diagonal):
            found.append(tree)
        elif isinstance(tree, tuple):
            for operand in tree[1:]:
                visit(operand)

    for tree in trees:
        visit(tree)
    return found
