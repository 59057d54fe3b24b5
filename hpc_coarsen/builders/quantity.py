"""The program that evaluates a user's quantity for a blend of stored states."""

from __future__ import annotations

from hpc_coarsen.builders.blends import blended
from hpc_coarsen.formulas.tree import Operator, Tree
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.domain.nodes import nodes_of
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.nodes import Nodes
from hpc_coarsen.program.graph import Assignments, Average, InTransit, field_modes
from hpc_coarsen.program.stages import Stage, divide, with_meanings

VALUES = InTransit("array", 0)
MEAN = Average("quantity")


def quantity_program(tree: Tree, equation: Equation, box: Box) -> list[Stage]:
    """The stages that give a tree's VALUES on the grid, and their MEAN. The box is in the model's units."""
    nodes = nodes_of(equation.names, box, is_noisy=equation.temperature > 0)
    equation.graphs_of_systems(nodes, box, solves=False)
    results: Assignments = {VALUES: nodes.as_stored(tree), MEAN: nodes.for_mean(tree)}
    return _of_blend(results, len(equation.names), len(equation.arrays))


def filter_program(operator: Operator, box: Box) -> list[Stage]:
    """The stages that give the VALUES of an operator's result on one array, over the whole box."""
    return _of_blend({VALUES: Nodes(["array"], box).on_grid((operator, "array"))}, 1, 1)


def _of_blend(results: Assignments, fields: int, arrays: int) -> list[Stage]:
    first, *others, _ = divide(results, {}, fields).stages
    states = {field_modes(i): blended(i).tree for i in range(arrays)}
    return [with_meanings(first, states), *others]
