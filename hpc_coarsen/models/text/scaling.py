"""Bringing trees from the user's units to the model's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hpc_coarsen.formulas.operators import safe_where_flat
from hpc_coarsen.formulas.tree import WAVE, Operator, Tree, apply, rewritten
from hpc_coarsen.models.model import Units


class Scaling:
    """The conversion of trees in some fields to the model's units. Its results are ready to be evaluated."""

    def __init__(self, names: Sequence[str], units: Units) -> None:
        self.units = units
        self._meanings = {
            **{name: apply("+", units.offset, apply("*", units.field, name)) for name in names},
            **{name: apply("*", units.length, name) for name in "xyz"},
            **{name: apply("*", units.length ** -(1 + (name == "k2")), name) for name in WAVE},
            "t": apply("*", units.time, "t"),
        }

    def number(self, tree: Tree, derivatives: int = 0) -> Tree:
        """A quantity with no unit, or one of its derivatives by the fields."""
        return apply("*", self.units.field**derivatives, safe_where_flat(self.renamed(tree)))

    def density(self, tree: Tree, derivatives: int = 0) -> Tree:
        """An energy density, or one of its derivatives by the fields."""
        return apply("*", 1 / self.units.energy, self.number(tree, derivatives))

    def rate(self, tree: Tree, derivatives: int = 0) -> Tree:
        """A source, or one of its derivatives by the fields."""
        return apply("*", self.units.time, self.number(tree, derivatives - 1))

    def mobility(self, tree: Tree, is_conserved: bool = False) -> Tree:
        """A mobility. Give `is_conserved` if it has two derivatives still to come."""
        units = self.units
        return apply(
            "*", units.energy * units.time / (units.field * units.length**is_conserved) ** 2, self.number(tree)
        )

    def renamed(self, tree: Tree) -> Tree:
        """A tree in the model's variables, whose value stays in the user's units."""

        def rule(part: Any, visit: Any) -> Tree | None:
            match part:
                case (Operator() as operator, operand):
                    order = sum(operator.orders) + 2 * operator.factors.count("k2")
                    factors = tuple(each if each == "k2" else visit(each) for each in operator.factors)
                    return apply("*", self.units.length**-order, (replace(operator, factors=factors), visit(operand)))
                case ("mu" | "rate" as operation, _):
                    units = self.units
                    return apply(
                        "*", units.energy / units.field if operation == "mu" else units.field / units.time, part
                    )
            return self._meanings.get(part) if isinstance(part, str) else None

        return rewritten(tree, rule)
