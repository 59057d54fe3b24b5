"""The program that evaluates a user's quantity for a blend of stored states."""

from __future__ import annotations

from typing import NamedTuple

from hpc_coarsen.builders.step import blend
from hpc_coarsen.formulas.tree import Tree
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.nodes import Nodes
from hpc_coarsen.program.graph import Average, InTransit, field_modes
from hpc_coarsen.program.stages import Stage, divide, transforms_in, with_meanings

VALUES, MEAN = InTransit("array", 0), Average("quantity")


class QuantityProgram(NamedTuple):
    """Its stages are on the modes and on the grid in turn. The last gives VALUES and their MEAN."""

    stages: list[Stage]

    @property
    def transforms(self) -> int:
        """How many transforms it takes."""
        return transforms_in(self.stages)

    @property
    def arrays_in_transit(self) -> int:
        """How many arrays the round trip needs room for."""
        return 1 + max((array for stage in self.stages for array in stage.leaving), default=0)


def quantity_program(tree: Tree, equation: Equation, box: Box) -> QuantityProgram:
    """The program of a tree in an equation's fields, in a box that is given in the model's units."""
    nodes = Nodes(equation.names, box)
    equation.systems(nodes, box, solves=False)
    values = nodes.on_grid(tree)
    first, *others, _ = divide({VALUES: values, MEAN: values}, {}, len(equation.names)).stages
    states = {field_modes(i): blend(i).tree for i in range(len(equation.arrays))}
    return QuantityProgram([with_meanings(first, states), *others])
