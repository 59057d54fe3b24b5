"""What acts at the walls: an energy, a flux or a fixed value. Each becomes a term in the layer of cells beside them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.linearisation import linearised
from hpc_coarsen.formulas.operators import linear_terms, nonlocal_parts, operations_in, replaced, total
from hpc_coarsen.formulas.tree import WAVE, Operator, Tree, apply, evaluate, names_in
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Wells
from hpc_coarsen.models.text.terms import WrittenField

SIDES = tuple(f"{axis}_{end}" for axis in "xyz" for end in ("low", "high"))


def energy_for_angle(degrees: float, field: str, wells: Wells) -> Tree:
    """The wall energy for a contact angle θ: −σ cos θ (3u − u³)/4, with u = ±1 in the phases. It is flat there, so
    neither phase changes at the wall, and the two differ by σ cos θ, which is Young's law.
    """
    low, high = wells.phases
    u = apply("/", apply("-", field, (low + high) / 2), (high - low) / 2)
    strength = -wells.tension * math.sin(math.radians(90 - degrees)) / 4
    return apply("*", strength, apply("-", apply("*", 3.0, u), apply("^", u, 3.0)))


def in_the_cells(energies: Mapping[str, Tree], box: Box) -> Tree:
    """The density of some sides' energies or fluxes per area: each over the spacing in the cells beside it, else 0."""
    areas: dict[Tree, Tree] = {}  # of wall per volume; sides that share an energy have it worked out once
    for side, energy in energies.items():
        axis, is_high = divmod(SIDES.index(side), 2)
        name, h, length = "xyz"[axis], box.spacing[axis], box.lengths[axis]
        is_beside = apply(">", name, length - h) if is_high else apply("<", name, h)
        energy = replaced(energy, {name: length * is_high})
        areas[energy] = apply("+", areas.get(energy, 0.0), apply("where", is_beside, 1 / h, 0.0))
    return apply("+", 0.0, *(apply("where", area, apply("*", area, energy), 0.0) for energy, area in areas.items()))


def holding_energies(energy: Tree, fields: Sequence[WrittenField], linear: Mapping, box: Box) -> dict[str, Tree]:
    """The energy per area, by side, that holds fields at their values. It is the gradient energy of the gap between the
    wall and the nearest point. `energy` is f, and `linear` is Λ by pairs of fields.
    """
    found = {}
    for side in (side for side in SIDES if any(side in field.values for field in fields)):
        (axis, is_high), held = divmod(SIDES.index(side), 2), {i: f for i, f in enumerate(fields) if side in f.values}
        gap, normal = box.wall_gap * box.spacing[axis], Operator(tuple(int(each == axis) for each in range(3)))
        steps = {i: apply("-", field.name, field.values[side]) for i, field in held.items()}
        terms = [
            apply("*", _kappa_along(axis, linear[i, j], held[i], box) / (2 * gap), steps[i], steps[j])
            for i in held
            for j in held
            if (i, j) in linear
        ]
        flat: dict[Tree, Tree] = {part: 0.0 for part in nonlocal_parts(energy) if part[0] != "mean"}
        slopes = {(normal, field.name): apply("/", steps[i], -gap if is_high else gap) for i, field in held.items()}
        at_wall: dict[Tree, Tree] = {field.name: field.values[side] for field in held.values()}
        steep = [each.tree for each in linear_terms(energy) if slopes.keys() & set(nonlocal_parts(each.tree))]
        if steep:  # a gradient of 0 may have no energy that is defined
            is_apart = total(apply("abs", each) for each in steps.values())
            terms.append(
                apply("where", is_apart, apply("*", gap, replaced(total(steep), flat | at_wall | slopes)), 0.0)
            )
        found[side] = total(terms)
    return found


def holding_fluxes(i: int, fields: Sequence[WrittenField], energies: Mapping[str, Tree], box: Box) -> dict[str, Tree]:
    """The flux, by side, with which a field's source diffuses it across the same gap. `energies` are the holding ones.

    A value is refused where the equation does not have one second derivative to carry it.
    """
    field, found = fields[i], {}
    slopes = (
        [each for each in linearised(field.source, [each.name for each in fields]) if each.field == i]
        if field.values
        else []
    )
    for side, value in field.values.items():
        axis, key = SIDES.index(side) // 2, f"{field.key}.value.{side}"
        if field.is_conserved and field.mobility:
            raise InputError(
                f"{key}: a conserved field can't be held at a wall. Give a wall_energy, or for a reservoir a flux "
                f"such as 10*(0.1 - mu({field.name}))"
            )
        if side in field.fluxes:
            raise InputError(f"{key}: this side has a flux too; give one or the other")
        second = Operator(tuple(2 * (each == axis) for each in range(3)))
        signs = {second: 1.0, Operator(factors=("k2",)): -1.0}
        diffusivity = total(apply("*", signs[s.operator], s.coefficient) for s in slopes if s.operator in signs)
        if any(sum(each.operator.orders) + 2 * len(each.operator.factors) > 2 for each in slopes):
            raise _too_high(field)
        feels_mu = field.mobility or "mu" in operations_in(field.source)
        if diffusivity == 0 and not (feels_mu and field.name in names_in(energies[side])):
            raise InputError(
                f"{key}: nothing carries it into the box; {field.name} needs a gradient energy, or a source with "
                f"lap({field.name})"
            )
        found[side] = apply("*", diffusivity, apply("-", value, field.name), 1 / (box.wall_gap * box.spacing[axis]))
    return {side: flux for side, flux in found.items() if flux != 0}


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
