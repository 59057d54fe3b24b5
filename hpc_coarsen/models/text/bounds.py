"""What each step must measure on the grid to bound an equation's stiffness: Gershgorin's bounds, as trees.

A term of the linearised equation is a coefficient on the grid times a function of k. Those with the same power of k
are bounded together, and the largest value of each bound over the grid is found in every step.
"""

from __future__ import annotations

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from functools import cache, partial, reduce
from itertools import product
from typing import NamedTuple

from hpc_coarsen.formulas.calculus import FEW_VARIABLES
from hpc_coarsen.formulas.linearisation import Slope
from hpc_coarsen.formulas.operators import IDENTITY, total
from hpc_coarsen.formulas.tree import WAVE, Operator, Tree, apply, evaluate
from hpc_coarsen.models.box import Box

Pair = tuple[int, int]


class WaveShape(NamedTuple):
    """A bound on the size of an operator: a power of k², times the sizes of some other functions of k."""

    power: float = 0.0
    factors: tuple[Tree, ...] = ()

    @property
    def tree(self) -> Tree:
        """The shape as a function of the wave."""
        return apply("*", apply("^", "k2", self.power) if self.power else 1.0, *self.factors)


LOCAL = WaveShape()


class Linearised(NamedTuple):
    """One field's equation, linearised."""

    name: str
    force: list[Slope]  # its explicit part
    source: list[Slope]
    diffusion: list[Slope]  # the source's constant terms in other fields, which are implicit
    mobility: Tree  # M of a wave at the grid's scale, on the grid
    typical_mobility: float  # roughly that, as one number. It is 0 for a field that has none
    linear: float  # roughly ∂μ/∂φ for that wave, without f″


class CoefficientRange(NamedTuple):
    """TermBounds on a coefficient: between `low` and `high`, each moved outwards by `radius`."""

    low: Tree = 0.0
    high: Tree = 0.0
    radius: Tree = 0.0

    @property
    def maxima(self) -> tuple[Tree, Tree]:
        """The trees whose largest values are the upper bound, and minus the lower."""
        return apply("+", self.radius, self.high), apply("-", self.radius, self.low)

    @property
    def size(self) -> Tree:
        """A bound on the size of a coefficient that is the same in every direction."""
        return apply("+", self.radius, apply("abs", self.high))


class TermBounds:
    """The bounds for some fields. Those that `share` an energy or a mobility are compared by their weights. Others have
    no unit in common, and count by the geometric mean of their effects on each other, which enters an eigenvalue.
    """

    def __init__(self, fields: Sequence[Linearised], share: Collection[Pair], box: Box) -> None:
        self._fields = fields
        self._share = share
        self._box = box
        self.weights = self._weights()

    def of(self, i: int) -> tuple[dict[WaveShape, CoefficientRange], dict[WaveShape, CoefficientRange]]:
        """The bounds on the terms of ∂μ/∂φ for one field, and on those of −∂source/∂φ."""
        field = self._fields[i]
        force = self._intervals(i, field.force, 1.0)
        source = self._intervals(i, field.source, -1.0)
        for j in (j for j in range(len(self._fields)) if j != i and (i, j) not in self._share):
            for (a, one, is_explicit), (b, other, also) in product(self._effects(i, j), self._effects(j, i)):
                factors = tuple(apply("sqrt", each) for each in (*a.factors, *b.factors))
                shape = WaveShape((a.power + b.power) / 2, factors)
                mean = apply("sqrt", apply("*", one, other))
                if shape == LOCAL and not field.source:
                    _widen(force, shape, apply("/", mean, field.mobility))
                elif is_explicit or also:
                    _widen(source, shape, mean)
        return force, source

    def coupling(self, i: int) -> Tree:
        """Σ |φⱼ ∂(∂φᵢ/∂t)/∂φⱼ| over the other fields, for the short waves that rounding is made of."""
        k2, *k = self._box.grid_wave()
        wave = dict(zip(WAVE, (4 * k2, *(2 * each for each in k)), strict=True))
        at_grid_scale = cache(lambda shape: float(evaluate(shape.tree, wave)))

        def of(j: int, name: str) -> Tree:
            effects = self._effects(i, j) if j != i else []
            return total(apply("*", at_grid_scale(shape), size, apply("abs", name)) for shape, size, _ in effects)

        return _sum_over_fields([of(j, each.name) for j, each in enumerate(self._fields)])

    def _weights(self) -> list[float]:
        """Each √Λ at the grid's scale, which times the field is the root of an energy. A field with no gradient energy
        gets the weight that would make it as fast as the others.
        """
        weights = [math.sqrt(field.linear) for field in self._fields]
        mobilities = [field.typical_mobility for field in self._fields]
        rate = max(weight**2 * mobility for weight, mobility in zip(weights, mobilities, strict=True)) or 1.0
        return [
            weight or (math.sqrt(rate / mobility) if mobility else max(weights) or 1.0)
            for weight, mobility in zip(weights, mobilities, strict=True)
        ]

    def _intervals(self, i: int, slopes: list[Slope], sign: float) -> dict[WaveShape, CoefficientRange]:
        """Second derivatives are bounded along each axis in turn, as the rows of their matrix."""
        centres: dict[tuple[WaveShape, int | None], list[Tree]] = defaultdict(list)
        radii: dict[tuple[WaveShape, int | None], list[Tree]] = defaultdict(list)
        others: dict[WaveShape, list[Tree]] = defaultdict(lambda: [0.0] * len(self._fields))
        for slope in _collected(slopes):
            shape = _shape(slope.operator)
            orders = slope.operator.orders
            size = apply("abs", slope.coefficient)
            axes = [axis for axis, order in enumerate(orders) if order]
            if (j := slope.field) != i:
                if (i, j) in self._share:
                    others[shape][j] = apply("+", others[shape][j], apply("*", self.weights[i] / self.weights[j], size))
                    radii.setdefault((shape, None), [])
            elif slope.is_indirect or sum(orders) not in (0, 2):
                radii[shape, None].append(size)
            elif len(axes) == 2:
                for axis in axes:
                    radii[shape, axis].append(apply("*", 0.5, size))
            else:
                centres[shape, axes[0] if axes else None].append(apply("*", -sign if axes else sign, slope.coefficient))

        def interval(shape: WaveShape) -> CoefficientRange:
            rows = [(total(centres[shape, a]), total(radii[shape, a])) for a in range(self._box.dimension)]
            low, high = (
                reduce(partial(apply, extreme), dict.fromkeys(apply(operation, *row) for row in rows))
                for extreme, operation in (("min", "-"), ("max", "+"))
            )
            centre = total(centres[shape, None])
            radius = total([*radii[shape, None], _sum_over_fields(others[shape])])
            return CoefficientRange(apply("+", centre, low), apply("+", centre, high), radius)

        return {shape: interval(shape) for shape in dict.fromkeys([LOCAL, *(key[0] for key in (*centres, *radii))])}

    def _effects(self, i: int, j: int) -> list[tuple[WaveShape, Tree, bool]]:
        """The sizes of the terms of ∂(∂φᵢ/∂t)/∂φⱼ, each with whether it is explicit."""
        field = self._fields[i]
        sizes = defaultdict[tuple[WaveShape, bool], list[Tree]](list)
        for slopes, factor in ((field.force, field.mobility), (field.source, 1.0), (field.diffusion, 1.0)):
            for slope in _collected([each for each in slopes if each.field == j]):
                size = apply("abs", apply("*", factor, slope.coefficient))
                sizes[_shape(slope.operator), slopes is not field.diffusion].append(size)
        return [(shape, total(each), is_explicit) for (shape, is_explicit), each in sizes.items()]


def _sum_over_fields(sizes: list[Tree]) -> Tree:
    """The sum of a size for each field. Among many, common factors are taken out and the rest is added by halves. One
    field's sum then shares most of its work with the others', where each would else cost as much as the whole equation.
    """
    if len(sizes) <= FEW_VARIABLES or not any(sizes):
        return total(sizes)
    factors = [Counter(_factors(each)) for each in sizes]
    common = reduce(operator.and_, (each for each, size in zip(factors, sizes, strict=True) if size))

    def product_of(counts: Counter[Tree]) -> Tree:
        return apply("*", 1.0, *(apply("abs", each) for each in counts.elements()))

    def by_halves(terms: list[Tree]) -> Tree:
        half = len(terms) // 2
        return apply("+", by_halves(terms[:half]), by_halves(terms[half:])) if half else terms[0]

    return apply("*", product_of(common), by_halves([product_of(each - common) for each in factors]))


def _factors(size: Tree) -> list[Tree]:
    """The factors of a product, without their signs."""
    if isinstance(size, tuple) and size[0] in ("*", "abs", "negative"):
        return [each for operand in size[1:] for each in _factors(operand)]
    return [size]


def _shape(linear: Operator) -> WaveShape:
    others = tuple(apply("abs", each) for each in linear.factors if each != "k2")
    return WaveShape(sum(linear.orders) / 2 + linear.factors.count("k2"), others)


def _collected(slopes: list[Slope]) -> list[Slope]:
    """Local terms are added up, as they may cancel. Odd ones must not be: they cancel only with frozen coefficients."""
    local = defaultdict[int, list[Tree]](list)
    for each in (each for each in slopes if each.operator == IDENTITY and not each.is_indirect):
        local[each.field].append(each.coefficient)
    sums = [Slope(j, total(coefficients)) for j, coefficients in local.items()]
    return sums + [each for each in slopes if each.operator != IDENTITY or each.is_indirect]


def _widen(intervals: dict[WaveShape, CoefficientRange], shape: WaveShape, radius: Tree) -> None:
    old = intervals.get(shape, CoefficientRange())
    intervals[shape] = old._replace(radius=apply("+", old.radius, radius))
