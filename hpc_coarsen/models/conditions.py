"""What a state must meet for its equation to mean anything. Each step measures it on the grid, beside the energy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from hpc_coarsen.formulas.tree import Tree, apply
from hpc_coarsen.models.summary import Span, Statistic

NET, SIZE, TERMS = "the net source", "the size of the source", "the size of the source's terms"
HIGHEST, MINUS_LOWEST = "the largest value", "minus the least value"
# The net source that passes for none, as a share of the source's size and of its terms'. A uniform background cancels
# it, which changes the solved field by that share. The terms count, as the steps' own error lets a total drift.
OF_SIZE = 1e-3
OF_TERMS = 1e-4


class Limit(NamedTuple):
    """A tree whose values must stay in a span. `words` describe a value that is outside."""

    tree: Tree
    span: Span
    words: Callable[[float], str]

    def means(self) -> dict[str, Tree]:
        """The trees whose means over the grid are needed, by kind."""
        return {}

    def maxima(self) -> dict[str, Tree]:
        """The trees whose largest values are needed."""
        return {HIGHEST: self.tree, MINUS_LOWEST: apply("negative", self.tree)}

    def fault(self, measured: Callable[[str], float]) -> str:
        """What is wrong, in words, or "" if nothing is."""
        low, high = self.span
        outside = [value for value in (0.0 - measured(MINUS_LOWEST), measured(HIGHEST)) if value < low or value > high]
        return self.words(outside[0]) if outside else ""


class Balance(NamedTuple):
    """The terms of the source of a solved field that nothing holds. With no way out, they must add up to 0."""

    name: str
    terms: Sequence[Tree]

    def means(self) -> dict[str, Tree]:
        """As for a `Limit`."""
        net = apply("+", 0.0, *self.terms)
        return {NET: net, SIZE: apply("abs", net), TERMS: apply("+", 0.0, *(apply("abs", each) for each in self.terms))}

    def maxima(self) -> dict[str, Tree]:
        """As for a `Limit`."""
        return {}

    def fault(self, measured: Callable[[str], float]) -> str:
        """As for a `Limit`."""
        if not abs(measured(NET)) > OF_SIZE * measured(SIZE) + OF_TERMS * measured(TERMS):
            return ""
        return (
            f"{self.name} has no solution: its source has the mean {measured(NET):.3g}, as a net charge does, and no "
            "wall holds it at a value. Subtract the source's mean(…), or hold a wall"
        )


Condition: TypeAlias = Limit | Balance


def statistics_of(conditions: Sequence[Condition]) -> tuple[dict[Statistic, Tree], dict[Statistic, Tree]]:
    """The means and the maxima that some conditions need."""
    numbered = list(enumerate(conditions))
    return (
        {Statistic(kind, term=n): tree for n, each in numbered for kind, tree in each.means().items()},
        {Statistic(kind, term=n): tree for n, each in numbered for kind, tree in each.maxima().items()},
    )


def first_fault(conditions: Sequence[Condition], statistics: Mapping[Statistic, float]) -> str:
    """The fault of the first condition that a state with these statistics does not meet, or ""."""
    for n, condition in enumerate(conditions):
        if fault := condition.fault(lambda kind: statistics[Statistic(kind, term=n)]):  # noqa: B023
            return fault
    return ""
