"""The program that evaluates a user's quantity for a blend of stored states."""

from __future__ import annotations

from hpc_coarsen.builders.blends import blended
from hpc_coarsen.formulas.tree import Tree
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.nodes import Nodes
from hpc_coarsen.program.graph import Average, InTransit, field_modes
from hpc_coarsen.program.stages import Stage, divide, with_meanings

VALUES = InTransit("array", 0)
MEAN = Average("quantity")


def quantity_program(tree: Tree, equation: Equation, box: Box) -> list[Stage]:
    """The stages that give a tree's VALUES on the grid, and their MEAN. The box is in the model's units."""
    nodes = Nodes(equation.names, box)
    equation.graphs_of_systems(nodes, box, solves=False)
    values = nodes.on_grid(tree)
    first, *others, _ = divide({VALUES: values, MEAN: values}, {}, len(equation.names)).stages
    states = {field_modes(i): blended(i).tree for i in range(len(equation.arrays))}
    return [with_meanings(first, states), *others]
