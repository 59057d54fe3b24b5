"""Turning a source as it was written into operators, with each divergence meeting the conditions at the walls.

A divergence is that of a flux, and a closed wall passes none of it. A wall that holds the field passes what the flux is
there. Any other derivative keeps its meaning at each point.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from hpc_coarsen.errors import about
from hpc_coarsen.formulas.differentiation import Differentiator
from hpc_coarsen.formulas.operators import (
    IDENTITY,
    Term,
    linear_terms,
    nonlocal_parts,
    partial_derivatives,
    replaced,
    total,
)
from hpc_coarsen.formulas.tree import (
    DERIVATIVES,
    FLUX,
    HELD_FIXED,
    WAVE,
    Operator,
    Solved,
    Tree,
    apply,
    distinct_parts,
    names_in,
    rewritten,
)
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.text import edge
from hpc_coarsen.models.text.terms import WrittenField
from hpc_coarsen.models.text.wall_slopes import MINUS_LAPLACIAN, with_first_slopes, with_wall_slopes
from hpc_coarsen.models.text.wall_stencils import WallStencils, first_derivative, outward


class Divergences:
    """The sources of some fields in a box. Their fluxes and values must already have their operators."""

    def __init__(self, fields: Sequence[WrittenField], box: Box) -> None:
        self._fields = fields
        self._box = box
        self._names = [field.name for field in fields]
        self._differentiate = Differentiator(self._names, box.dimension, box.walls)
        self._derivatives: list[dict[Tree, tuple[Tree, bool]]] = []  # with operators, and whether walls close it
        self.keeps_nyquist = False
        """Whether the periodic axes' shortest waves must stay. Leaving them out is a projection, which does not commute
        with a factor in front of a divergence, and can then make it unstable.
        """
        for field in fields:
            with about(field.source_key):
                self._derivatives.append(self._derivatives_of(field))

        sides = {side for field in fields for side in (*field.fluxes, *field.values)}
        self.sloped = [
            along
            for along in (WallStencils(box, axis) for axis in box.walls)
            if sides.intersection(along.sides) or self._has_drift(along.axis)
        ]
        """The axes at whose walls a field may have a slope. Along the others each equals its mirror image."""

    def plain_source(self, i: int) -> Tree:
        """A field's source, as it is away from the walls."""
        return self._with_meanings(i, {part: tree for part, (tree, _) in self._derivatives[i].items()})

    def through_edge(self, i: int) -> Tree:
        """What enters a field through the edge of any domain."""
        return edge.inflow(self._fields[i], self.plain_source(i), self._fields, self._box)

    def whole_source(self, i: int) -> Tree:
        """A field's source, with all that passes through the walls."""
        field = self._fields[i]
        meanings = {}
        with about(field.source_key):
            for part, (tree, is_closed) in self._derivatives[i].items():
                meanings[part] = self._with_walls(tree, field) if is_closed else with_wall_slopes(tree, self.sloped)
                if self.keeps_nyquist:
                    meanings[part] = apply("+", meanings[part], *self._nyquist_terms(tree))
        inflows = [self.through_edge(i)]
        for along in self.sloped:
            fluxes = {side: field.fluxes[side] for side in along.sides if side in field.fluxes}
            inflows.append(along.inflow({s: along.value(with_first_slopes(f, self.sloped)) for s, f in fluxes.items()}))
        return total([self._with_meanings(i, meanings), *inflows])

    def _with_meanings(self, i: int, meanings: dict[Tree, Tree]) -> Tree:
        return rewritten(
            self._fields[i].source, lambda part, _: meanings[part] if _is_written_derivative(part) else None
        )

    def _derivatives_of(self, field: WrittenField) -> dict[Tree, tuple[Tree, bool]]:
        """A divergence is closed if it is a term of the source, or holds the field itself. In c*lap(a) it is just a
        coefficient.
        """
        found = {}
        terms = [term.operand for term in linear_terms(field.source)]
        for part in filter(_is_written_derivative, distinct_parts(field.source, is_leaf=_is_written_derivative)):
            is_closed = part in terms or field.name in names_in(part)
            tree = self._closed(part) if is_closed else self._differentiate(part)
            found[part] = tree, is_closed
            if part not in terms and not self._box.has_domain and any(self._nyquist_terms(tree)):
                self.keeps_nyquist = True
        return found

    def _closed(self, part: Any) -> Tree:
        """Give a derivative its operators. If it is a divergence, nothing of it passes through a wall."""
        name, operand = part
        if self._box.has_domain:
            return self._closed_at_edge(part)
        if name != "lap":
            axis = DERIVATIVES.index(name)
            if axis in self._box.walls and self._is_flux(operand, axis):
                return apply(first_derivative(axis, sines=(axis,)), self._differentiate(operand))
            return self._differentiate(part)
        names = names_in(operand)
        if not (names.intersection(self._names) and names.intersection("xyz"[axis] for axis in self._box.walls)):
            return self._differentiate(part)
        return total(
            apply(Operator(tuple(2 * n for n in first_derivative(axis).orders)), self._differentiate(operand))
            if axis in self._box.walls
            else self._differentiate((name, (name, operand)))
            for axis, name in enumerate(DERIVATIVES[: self._box.dimension])
        )

    def _closed_at_edge(self, part: Any) -> Tree:
        """Give a derivative its operators in a domain, whose edge passes nothing of any divergence in it."""
        name, operand = part
        inner = self._differentiate(
            rewritten(operand, lambda each, _: self._closed_at_edge(each) if _is_written_derivative(each) else None)
        )
        walls = self._box.walls
        if name == "lap":
            sines = tuple(axis for axis in walls if self._differentiate.mirror_sign(inner, axis) < 0)
            return apply("negative", apply(replace(MINUS_LAPLACIAN, sines=sines, is_closed=True), inner))
        axis = DERIVATIVES.index(name)
        if (isinstance(operand, tuple) and operand[0] == FLUX) or _normal_derivatives(inner, axis):
            return apply(replace(first_derivative(axis, (axis,) * (axis in walls)), is_closed=True), inner)
        return self._differentiate.derivative(name, inner)

    def _is_flux(self, operand: Tree, axis: int) -> bool:
        """Whether it is inside a div, or is a slope along the axis with more added, as in dx(dx(c) + x*c)."""
        if isinstance(operand, tuple) and operand[0] == FLUX:
            return True
        tree = self._differentiate(operand)
        return bool(_normal_derivatives(tree, axis)) and self._differentiate.mirror_sign(tree, axis) == 0

    def _terms_in(self, tree: Tree) -> Iterator[Term]:
        for part in nonlocal_parts(tree):
            yield from linear_terms(part, self._box.walls)

    def _has_drift(self, axis: int) -> bool:
        """Whether some flux would not vanish at the walls if the fields had no slope there."""
        closed = (tree for each in self._derivatives for tree, is_closed in each.values() if is_closed)
        terms = (term for tree in closed for term in self._terms_in(tree) if axis in term.operator.sines)
        fluxes = (_flux(term, axis) for term in terms)
        return any(flux != 0 and self._differentiate.mirror_sign(flux, axis) >= 0 for flux in fluxes)

    def _with_walls(self, tree: Tree, field: WrittenField) -> Tree:
        def rule(part: Any, _: Any) -> Tree | None:
            if not (isinstance(part, tuple) and isinstance(part[0], Operator)):
                return None
            return total(self._term_with_walls(term, field) for term in linear_terms(part, self._box.walls))

        return rewritten(tree, rule) if self.sloped else tree

    def _term_with_walls(self, term: Term, field: WrittenField) -> Tree:
        corrections = []
        pointwise = []
        inside = term.operand
        for along in self.sloped:
            if (flux := _flux(term, along.axis)) == 0:
                pointwise.append(along)
                continue
            flux = with_first_slopes(flux, [other for other in self.sloped if other is not along])
            # The series' own error at a wall cancels from a flux that is linear in the slope. Any other needs the true
            # slope.
            normal = _normal_derivatives(flux, along.axis)
            slopes = (slope for by, slope in partial_derivatives(flux, []).items() if by in normal)
            if is_linear := not any(_normal_derivatives(slope, along.axis) for slope in slopes):
                steps = dict.fromkeys(along.sides, along.value(replaced(flux, dict.fromkeys(normal, 0.0))))
            else:
                steps = {side: self._at_wall(flux, along, side, {}) for side in along.sides}
            inside = inside if is_linear else with_first_slopes(inside, [along])
            corrections.append(along.for_steps({side: apply("*", outward(side), j) for side, j in steps.items()}))

            # A field whose μ diffuses is held through that μ, as by a wall energy.
            if ("mu", field.name) not in distinct_parts(flux):
                passing = {
                    side: apply("*", outward(side), self._at_wall(flux, along, side, self._values_at(side)))
                    for side in along.sides
                    if side in field.values
                }
                corrections.append(along.inflow(passing))
        return total([with_first_slopes(term._replace(operand=inside).tree, pointwise), *corrections])

    def _values_at(self, side: str) -> dict[Tree, Tree]:
        return {field.name: field.values[side] for field in self._fields if side in field.values}

    def _at_wall(self, flux: Tree, along: WallStencils, side: str, values: dict[Tree, Tree]) -> Tree:
        """A flux at a wall at which some fields have these values.

        Their slopes are across the wall's gap, and their coefficients are taken in its middle. A diffusivity that
        vanishes at the wall itself then does not close it.
        """
        meanings: dict[Tree, Tree] = {name: apply("*", 0.5, apply("+", name, each)) for name, each in values.items()}
        for part in _normal_derivatives(flux, along.axis):
            meanings[part] = total(
                self._slope(term, along, side, values) for term in linear_terms(part, self._box.walls)
            )
        return replaced(flux, meanings)

    def _slope(self, term: Term, along: WallStencils, side: str, values: dict[Tree, Tree]) -> Tree:
        if term.operator == IDENTITY or not term.operator.orders[along.axis]:
            return along.value(term.tree)
        inner = _one_derivative_less(term, along.axis)
        if (at_wall := replaced(inner, values)) == inner:
            return apply("*", -outward(side), along.inward_slope(inner))
        return apply("*", -outward(side) / along.gap, apply("-", along.near(inner), along.value(at_wall)))

    def _nyquist_terms(self, tree: Tree) -> Iterator[Tree]:
        """What each ∂(m ∂u) in a tree does to the shortest wave of a periodic axis, which has no first derivative."""
        box = self._box
        for axis in range(box.dimension):
            if axis in box.walls or round(box.lengths[axis] / box.spacing[axis]) % 2:
                continue
            derivative = first_derivative(axis)
            k = apply("abs", WAVE[1 + axis])
            shortest = Operator(factors=(apply("where", apply(">", k, box.nyquist_limits[axis]), k, 0.0),))
            for term in linear_terms(tree, box.walls):
                slopes = partial_derivatives(term.operand, []) if term.operator == derivative else {}
                for part, slope in slopes.items():
                    if isinstance(part, tuple) and part[0] == derivative:
                        # The bound on the stiffness of ∂(m ∂u) covers this too.
                        flux = (HELD_FIXED, apply("*", slope, (shortest, part[1])))
                        yield apply("*", -1.0, term.coefficient, (shortest, flux))


def _is_written_derivative(part: Tree) -> bool:
    return isinstance(part, tuple) and part[0] in DERIVATIVES


def _flux(term: Term, axis: int) -> Tree:
    """The flux along an axis with walls of which a term is the divergence, or 0 if it is none."""
    operator = term.operator
    if operator.gives_sines(axis):
        return 0.0
    if MINUS_LAPLACIAN.factors[0] in operator.factors:
        inner = term._replace(
            operator=replace(operator, factors=operator.factors[1:], is_closed=False), coefficient=1.0
        )
        return apply("*", -1.0, term.coefficient, apply(first_derivative(axis), inner.tree))
    return _one_derivative_less(term, axis) if operator.orders[axis] else 0.0


def _one_derivative_less(term: Term, axis: int) -> Tree:
    orders = tuple(order - (each == axis) for each, order in enumerate(term.operator.orders))
    operator = replace(term.operator, orders=orders, is_closed=False)
    if not operator.acts_along(axis):
        operator = replace(operator, sines=tuple(each for each in operator.sines if each != axis))
    return term._replace(operator=operator).tree


def _normal_derivatives(tree: Tree, axis: int) -> list[Tree]:
    """The parts of a tree that are sine series along an axis: slopes across its walls, and velocities through them."""

    def is_odd(operation: Any) -> bool:
        if isinstance(operation, Solved):
            return axis in operation.sines
        return isinstance(operation, Operator) and operation.gives_sines(axis)

    return [part for part in nonlocal_parts(tree) if is_odd(part[0])]
