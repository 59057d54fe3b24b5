"""The graph of a block of solved fields, as the step and the quantities see it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Any

from hpc_coarsen.formulas.expression import Expression, double, rounded
from hpc_coarsen.formulas.operators import is_map, is_nonlocal
from hpc_coarsen.formulas.tree import Tree, names_in, rewritten
from hpc_coarsen.models.mechanics.linear_system import Setting, System, stored
from hpc_coarsen.models.solved.block import SolvedBlock
from hpc_coarsen.program.graph import GridValues, to_grid


class Leaves:
    """The parts of some trees that one program leaves on the grid for another, which reads them by stand-in names."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._names: dict[Tree, str] = {}

    def hidden(self, tree: Tree, own: Collection[str]) -> Tree:
        """A tree with a stand-in for each field and each non-local part that holds none of the `own` names."""

        def rule(part: Any, _: Any) -> Tree | None:
            if is_map(part) or part in ("x", "y", "z", "t") or (isinstance(part, str) and part.startswith("$")):
                return part
            if (isinstance(part, str) or is_nonlocal(part)) and not names_in(part).intersection(own):
                return self._names.setdefault(part, f"${self._label} {len(self._names)}")
            return None

        return rewritten(tree, rule)

    @property
    def arrays(self) -> dict[GridValues, Tree]:
        """The array of each part."""
        return {GridValues(name): part for part, name in self._names.items()}

    @property
    def meanings(self) -> dict[str, Tree]:
        """The node that reads each stand-in."""
        return {array.name: double(rounded(Expression(array))).tree for array in self.arrays}


class SolvedGraph(System):
    """A block's unknowns on the grid. Unless a formula gives them, programs of their own find them between two stages
    of a step, from the `inputs` that the step has stored.
    """

    def __init__(self, block: SolvedBlock, setting: Setting) -> None:
        super().__init__(block, setting)
        self.block = block
        self.name = " and ".join(block.names)
        self.cutoffs = setting.cutoffs
        self._nodes = setting.nodes
        self.inputs = Leaves(f"input of {block.names[0]}")
        for tree in (*block.residuals, *block.interior, *block.guesses):
            self.local(tree)
        for j, name in enumerate(block.names):
            setting.nodes.solved[name] = partial(self._values, j)
            if block.stored:
                setting.nodes.solved_modes[name] = partial(self._modes_of, j)

    def local(self, tree: Tree) -> Tree:
        """One of the block's trees, in its unknowns, their changes and its inputs."""
        return self.inputs.hidden(tree, (*self.block.names, *self.block.changes))

    def means(self) -> dict[str, Tree]:
        """Asking for these makes the solve a part of evaluating a state, whatever uses its answer."""
        return {f"mean of {name}": self._values(j).tree for j, name in enumerate(self.stored)}

    def maxima(self) -> dict[str, Tree]:
        return {}

    def _values(self, j: int) -> Expression:
        if not self.stored:
            return self._closed_form[j]
        return double(to_grid(self._modes[j], 0, self.block.names[j]))

    def _modes_of(self, j: int) -> Expression:
        return self._modes[j]

    @cached_property
    def _closed_form(self) -> list[Expression]:
        return list(map(self._nodes.values, self.block.closed_form()))

    @cached_property
    def _modes(self) -> Sequence[Expression]:
        if not self._solves:
            return self._state()
        inputs = self.inputs.arrays or {GridValues(f"input of {self.name}"): 0.0}  # a solve follows a stage on the grid
        return self._solution([stored(self._nodes.values(part), array) for array, part in inputs.items()])
