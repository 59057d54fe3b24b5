"""The energies at the walls: that of a contact angle, and that which holds a field at a value."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.linearisation import linearised
from hpc_coarsen.formulas.operators import (
    linear_terms,
    nonlocal_parts,
    operations_in,
    partial_derivatives,
    replaced,
    safe_where_flat,
    total,
)
from hpc_coarsen.formulas.tree import WAVE, Operator, Tree, apply, evaluate, names_in
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.domain.arrays import EDGE
from hpc_coarsen.models.equation import Wells
from hpc_coarsen.models.text import edge
from hpc_coarsen.models.text.terms import WrittenField
from hpc_coarsen.models.text.wall_stencils import SIDES, WallStencils, first_derivative, outward


def energy_for_angle(degrees: float, field: str, wells: Wells) -> Tree:
    """The wall energy for a contact angle θ: −σ cos θ (3u − u³)/4, with u = ±1 in the phases. It is flat there, so
    neither phase changes at the wall, and the two differ by σ cos θ, which is Young's law.
    """
    low, high = wells.phases
    u = apply("/", apply("-", field, (low + high) / 2), (high - low) / 2)
    strength = -wells.tension * math.sin(math.radians(90 - degrees)) / 4
    return apply("*", strength, apply("-", apply("*", 3.0, u), apply("^", u, 3.0)))


def holding_energies(energy: Tree, fields: Sequence[WrittenField], linear: Mapping, box: Box) -> dict[str, Tree]:
    """Find the energy per area, by side, that holds fields at their values.

    It is the gradient energy of the wall's gap. `energy` is f, and `linear` is Λ by pairs of fields.
    """
    found = {}
    for side in SIDES:
        if not (held := [i for i, field in enumerate(fields) if side in field.values]):
            continue
        along = WallStencils(box, SIDES.index(side) // 2)
        steps = [apply("-", along.near(fields[i].name), fields[i].values[side]) for i in held]
        kappas = _effective_kappas(held, fields, linear, along.axis, box)
        terms = [
            apply("*", float(kappas[a, b]) / (2 * along.gap), steps[a], steps[b]) for a, b in np.ndindex(kappas.shape)
        ]

        # The terms of f that hold a slope across the wall have their share too.
        meanings: dict[Tree, Tree] = {part: 0.0 for part in nonlocal_parts(energy) if isinstance(part[0], Operator)}
        slopes = [(first_derivative(along.axis), fields[i].name) for i in held]
        for i, slope, step in zip(held, slopes, steps, strict=True):
            meanings[slope] = apply("*", -outward(side) / along.gap, step)
            meanings[fields[i].name] = fields[i].values[side]
        steep = [each.tree for each in linear_terms(energy) if set(slopes) & set(nonlocal_parts(each.tree))]
        share = apply("*", along.gap, replaced(total(steep), meanings))
        # A gradient of 0 may have no energy that is defined. But Newton's method needs the curvature there.
        if steep and not all(fields[i].is_solved for i in held):
            share = apply("where", total(apply("abs", each) for each in steps), share, 0.0)
        terms.append(share)
        found[side] = total(terms)
    return found


def holding_at_edge(energy: Tree, fields: Sequence[WrittenField], linear: Mapping, box: Box) -> Tree:
    """The energy density that holds fields at their values at a domain's edge.

    Beside Λ, the terms of f that hold their slopes count by their curvature, averaged over the axes.
    """
    if not (held := [i for i, field in enumerate(fields) if EDGE in field.values]):
        return 0.0
    kappas = _effective_kappas(held, fields, linear, 0, box)
    meanings: dict[Tree, Tree] = {part: 0.0 for part in nonlocal_parts(energy) if isinstance(part[0], Operator)}
    meanings |= {fields[i].name: fields[i].values[EDGE] for i in held}

    def curvature(i: int, j: int, axis: int) -> Tree:
        found = energy
        for field in (fields[i], fields[j]):
            found = partial_derivatives(found, []).get((first_derivative(axis), field.name), 0.0)
        return apply("/", replaced(safe_where_flat(found), meanings), box.dimension)

    whole = {
        (i, j): total([float(kappas[a, b]), *(curvature(i, j, axis) for axis in range(box.dimension))])
        for a, i in enumerate(held)
        for b, j in enumerate(held)
    }
    return edge.holding_energy(fields, whole, box)


def check_values(field: WrittenField, source: Tree, names: Sequence[str], energies: Mapping[str, Tree]) -> None:
    """Refuse a value at a wall unless the equation has one second derivative to carry it into the box.

    `source` is the field's, with its operators, and `energies` are the `holding_energies`.
    """
    if not field.values:
        return
    operators = [each.operator for each in linearised(source, names) if names[each.field] == field.name]
    for side in field.values:
        axis = 0 if side == EDGE else SIDES.index(side) // 2
        key = f"{field.key}.value.{side}"
        if field.is_conserved and field.mobility:
            raise InputError(
                f"{key}: a conserved field can't be held at a wall. Give a wall_energy, or for a reservoir a flux "
                f"such as 10*(0.1 - mu({field.name}))"
            )
        if side in field.fluxes:
            raise InputError(f"{key}: this side has a flux too; give one or the other")
        if any(sum(each.orders) + 2 * len(each.factors) > 2 for each in operators):
            raise _too_high(field)
        diffuses = any(each.orders[axis] == 2 or each.factors for each in operators)
        feels_mu = field.mobility or "mu" in operations_in(source)
        if not (diffuses or (feels_mu and field.name in names_in(energies[side]))):
            raise InputError(
                f"{key}: nothing carries it into the box; {field.name} needs a gradient energy, or a source with "
                f"lap({field.name})"
            )


def _effective_kappas(held: list[int], fields: Sequence[WrittenField], linear: Mapping, axis: int, box: Box) -> NDArray:
    """The matrix of gradient energies of the held fields. Those that are coupled to them take the slopes that lower the
    energy most, which leaves the Schur complement.
    """
    free = [j for j in range(len(fields)) if j not in held and any((i, j) in linear for i in held)]
    both = [*held, *free]
    count = len(held)
    matrix = np.array([[_kappa_along(axis, linear.get((i, j), 0.0), fields[held[0]], box) for j in both] for i in both])
    return matrix[:count, :count] - matrix[:count, count:] @ np.linalg.solve(
        matrix[count:, count:], matrix[count:, :count]
    )


def _kappa_along(axis: int, linear: Tree, field: WrittenField, box: Box) -> float:
    """The factor of k² in Λ, for waves along an axis."""
    k = np.array([0.0, 0.3, 0.6]) * math.pi / box.spacing[axis]
    values = evaluate(linear, dict(zip(WAVE, (k**2, *(k * (each == axis) for each in range(3))), strict=True))) + 0 * k
    one, other = (values[1:] - values[0]) / k[1:] ** 2
    if not math.isclose(one, other, rel_tol=1e-6):
        raise _too_high(field)
    return float(one)


def _too_high(field: WrittenField) -> InputError:
    return InputError(
        f"{field.key}.value: a value at a wall fixes an equation with second derivatives, and that of {field.name} has "
        "others; give a wall_energy or a flux"
    )
