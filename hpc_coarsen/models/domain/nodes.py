"""From trees in the fields φ to nodes that read the stored v = s φ.

Every value is kept times s while derivatives act on it, so that nothing large meets a transform. With g = ∇s / s,

    grad → ∇ − g,        div → ∇· + g·,        −lap → k² + ∇²s / s.

The first two are each other's transposes and the third is its own, so the energy falls and the mass is kept.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.expression import Expression, double, rounded
from hpc_coarsen.formulas.operators import is_uniform, operations_in, total
from hpc_coarsen.formulas.tree import WAVE, Map, Operator, SolvedField, Tree, apply, by_identity, evaluate
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.domain.arrays import (
    BENDING,
    ROOT,
    ROOT_MODES,
    SLOPES,
    SMOOTH_ROOT,
    STENCIL,
    VOLUME,
    WEIGHT,
    domain_map,
    smoothing,
)
from hpc_coarsen.models.nodes import Nodes, waves_under
from hpc_coarsen.program.graph import sum_over_modes

HIGHEST_POWER = 4  # of k² in a `linear` or a kernel
QUIET_BELOW = 0.05  # the weight from which a noisy field is smoothed
FAR_BELOW = -1e300  # stands for a value outside, among those of which the largest is sought


class DomainNodes(Nodes):
    """The nodes for trees in some fields, in a box that holds a domain. Modes are those of a tree times s."""

    def __init__(
        self,
        names: Sequence[str],
        box: Box,
        others: Mapping[str, Tree] = {},
        has_stored_fields: bool = False,
        is_noisy: bool = False,
    ) -> None:
        super().__init__(names, box)
        self._stored = Nodes(names, box, others, has_stored_fields)  # in whose trees each name means v
        self._stored.solved = self.solved
        self._stored.solved_modes = self.solved_modes
        self._is_noisy = is_noisy
        self._root = domain_map(ROOT, 0, box)
        self._weight = apply("*", VOLUME, self._root, self._root)
        self._plain = by_identity(self._written_in_stored)
        self._scaled = by_identity(self._times_root)

    def on_grid(self, tree: Tree) -> Tree:
        return self._stored.on_grid(self._plain(tree))

    def on_modes(self, tree: Tree, field: int, label: str) -> Expression:
        return self._stored.on_modes(self._scaled(tree), field, label)

    def as_stored(self, tree: Tree) -> Tree:
        return self._stored.on_grid(self._scaled(tree))

    def without_mean(self, modes: Expression) -> Expression:
        root = double(rounded(Expression(ROOT_MODES)))
        return modes - rounded(sum_over_modes(root * modes) * root)

    def for_mean(self, tree: Tree) -> Tree:
        return self._stored.on_grid(self._weighted(tree))

    def for_range(self, tree: Tree) -> Tree:
        return self._stored.on_grid(apply("where", apply(">", self._weight, 0.5), self._plain(tree), FAR_BELOW))

    def _is_stored(self, tree: Any) -> bool:
        """Whether a tree is just a field, stepped or solved, that a state holds."""
        match tree:
            case (SolvedField(name), *_):
                return name in self.solved_modes
        return tree in self._names

    def _weighted(self, tree: Tree) -> Tree:
        return apply("*", self._root, self._scaled(tree))

    def _written_in_stored(self, tree: Any) -> Tree:
        """The same values as a tree has, from the stored arrays."""
        if self._is_stored(tree):
            return self._quiet_outside(tree) if self._is_noisy else apply("/", tree, self._root)
        match tree:
            case (Operator(), _):
                return apply("/", self._scaled(tree), self._root)
            case (Map() | SolvedField(), *_):
                return tree
            case ("mean", operand):
                return apply("mean", self._weighted(operand))
            case (operation, *operands):
                return self._weight if operation == WEIGHT else apply(operation, *map(self._plain, operands))
        return tree

    def _quiet_outside(self, field: Tree) -> Tree:
        """A noisy field's values. Its shortest waves ring far outside, where dividing by s would magnify them a
        hundredfold, so there it is smoothed.
        """
        inside = apply("/", field, self._root)
        outside = apply("/", (Operator(factors=(smoothing(self._box),)), field), domain_map(SMOOTH_ROOT, 0, self._box))
        share = apply("min", apply("/", self._weight, QUIET_BELOW), 1.0)
        return apply("+", outside, apply("*", share, apply("-", inside, outside)))

    def _times_root(self, tree: Any) -> Tree:
        """A tree times s, from the stored arrays. Where a term has a factor that is known times s, none is divided."""
        if self._is_stored(tree):
            return tree
        match tree:
            case (Operator() as operator, operand):
                return self._operated_on(operator, self._scaled(operand))
            case ("+" | "-" | "negative" as operation, *terms):
                return apply(operation, *map(self._scaled, terms))
            case ("*", *factors) if not is_uniform(tree):
                last = max(range(len(factors)), key=lambda place: (not is_uniform(factors[place]), place))
                others = factors[:last] + factors[last + 1 :]
                return apply("*", *map(self._plain, others), self._scaled(factors[last]))
        return apply("*", self._root, self._plain(tree))

    def _operated_on(self, operator: Operator, scaled: Tree) -> Tree:
        """An operator's result times s, from its operand times s.

        In a domain its parts do not commute. A closed one takes them in the reverse order, and so is a transpose.
        """
        sines = set(operator.sines)

        def derivative(axis: int, tree: Tree) -> Tree:
            orders = tuple(int(each == axis) for each in range(3))
            if not (operator.is_closed or self._is_stored(tree)):
                tree = self._in_passband(tree, tuple(sorted(sines)))
            plain = (Operator(orders, sines=(axis,) if axis in sines else ()), self._whole(tree))
            if axis in self._box.walls:
                sines.symmetric_difference_update({axis})
            slope = domain_map(SLOPES[axis], 1, self._box)
            return apply("+" if operator.is_closed else "-", plain, apply("*", slope, tree))

        def minus_laplacian(tree: Tree) -> Tree:
            plain = (Operator(factors=("k2",), sines=tuple(sorted(sines))), self._whole(tree))
            return apply("+", plain, apply("*", domain_map(BENDING, 2, self._box), tree))

        def multiplied(function: Any, tree: Tree) -> Tree:
            match function:
                case (str(operation), stencil) if operation == STENCIL:
                    return self._by_stencil(stencil, tuple(sorted(sines)), tree)
            return _polynomial(function, minus_laplacian, tree)

        steps = [partial(multiplied, factor) for factor in operator.factors]
        steps += [partial(derivative, axis) for axis, order in enumerate(operator.orders) for _ in range(order)]
        for step in reversed(steps) if operator.is_closed else steps:
            scaled = scaled and step(scaled)
        return scaled

    def _by_stencil(self, function: Tree, sines: tuple[int, ...], scaled: Tree) -> Tree:
        """Apply the stencil of a wall of the box to a tree times s, which has a kink there just as the tree has.

        As with the Laplacian, what it does to s alone is taken off. It then keeps uniform fields and masses.
        """
        found = (Operator(factors=(function,), sines=sines), self._whole(scaled))
        uniform, longest = (evaluate(function, dict.fromkeys(WAVE, k / max(self._box.lengths))) for k in (0.0, 1e-4))
        if abs(longest - uniform) > 1e-6:  # it holds a mean along its axis, and so is no stencil
            return found
        of_root = (Operator(factors=(function,)), self._whole(self._root))
        return apply("-", found, apply("*", apply("-", apply("/", of_root, self._root), float(uniform)), scaled))

    def _in_passband(self, tree: Tree, sines: tuple[int, ...]) -> Tree:
        """A tree without the waves that the fields lack. No field could answer those of μ, yet g would pass them on."""
        cutoffs = self._box.cutoffs(1.0, without_nyquist=True)
        return (Operator(factors=(waves_under(cutoffs),), sines=sines), self._whole(tree)) if cutoffs else tree

    def _whole(self, tree: Any) -> Tree:
        """An operand that takes one transform. `Nodes` would otherwise give one to each kind of its terms."""
        return tree if self._is_stored(tree) or isinstance(tree[0], Operator) else ("double", tree)


def _polynomial(function: Any, minus_laplacian: Callable[[Tree], Tree], operand: Tree) -> Tree:
    """Apply a polynomial in k² to a tree, with the domain's own −∇² for k²."""

    def applied(part: Tree, to: Tree) -> Tree:
        return _polynomial(part, minus_laplacian, to)

    match function:
        case float():
            return apply("*", function, operand)
        case "k2":
            return minus_laplacian(operand)
        case ("+", *terms):
            return total(applied(term, operand) for term in terms)
        case ("-" | "negative" as operation, *terms):
            return apply(operation, *(applied(term, operand) for term in terms))
        case ("/", numerator, float(divisor)):
            return apply("/", applied(numerator, operand), divisor)
        case ("^", base, float(power)) if power in range(HIGHEST_POWER + 1):
            return applied(("*", *[base] * int(power)), operand)
        case ("*", *factors):
            for factor in sorted(factors, key=lambda each: isinstance(each, float)):
                operand = applied(factor, operand)
            return operand
    raise InputError(
        "with grid.domain, a linear or a kernel must be a polynomial in k2, as any other function of the wave would "
        "reach through the outside"
    )


def has_first_derivatives(*trees: Tree) -> bool:
    """Whether some trees have other derivatives than Laplacians, and so need g."""
    return any(isinstance(each, Operator) and any(each.orders) for each in operations_in(*trees))


def nodes_of(
    names: Sequence[str],
    box: Box,
    others: Mapping[str, Tree] = {},
    has_stored_fields: bool = False,
    is_noisy: bool = False,
) -> Nodes:
    """The nodes for trees in some fields, in a box with or without a domain."""
    if box.has_domain:
        return DomainNodes(names, box, others, has_stored_fields, is_noisy)
    return Nodes(names, box, others, has_stored_fields)
