"""The program that evaluates a user's quantity for a blend of stored states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hpc_coarsen.formulas.tree import Tree, substitute
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.nodes import Nodes
from hpc_coarsen.program.graph import Average, InTransit, field_modes
from hpc_coarsen.program.stages import Stage, divide
from hpc_coarsen.schemes.step_program import blend

VALUES, MEAN = InTransit("array", 0), Average("quantity")


class QuantityProgram(NamedTuple):
    """Its stages are on the modes and on the grid in turn. The last gives VALUES and their MEAN."""

    stages: list[Stage]

    @property
    def transforms(self) -> int:
        """How many transforms it takes."""
        return sum(len(stage.leaving) for stage in self.stages)

    @property
    def arrays_in_transit(self) -> int:
        """How many arrays the round trip needs room for."""
        return 1 + max((array for stage in self.stages for array in stage.leaving), default=0)


def quantity_program(tree: Tree, names: Sequence[str], box: Box) -> QuantityProgram:
    """The program of a tree in some fields, in a box that is given in the model's units."""
    values = Nodes(names, box).on_grid(tree)
    first, *others, _ = divide({VALUES: values, MEAN: values}, {}, len(names)).stages
    states = {field_modes(i): blend(i).tree for i in range(len(names))}
    loaded = dict(zip(first.assignments, substitute(list(first.assignments.values()), states), strict=True))
    return QuantityProgram([first._replace(assignments=loaded), *others])
