"""An equation that is given as expressions.

    F = ∫ f + Σ φᵢ Λᵢ φᵢ / 2 + ∮ f_wall,    ∂φᵢ/∂t = ∇·Σ Mᵢⱼ ∇μⱼ (or −Σ Mᵢⱼ μⱼ) + sourceᵢ,    μᵢ = δF/δφᵢ

A double well is brought to the scaled form of the built-in one. Anything else is solved in the user's units.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, replace

import numpy as np

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.differentiation import Differentiator
from hpc_coarsen.formulas.operators import nonlocal_parts, safe_where_flat
from hpc_coarsen.formulas.splines import splines_in, undefined_beyond_tables
from hpc_coarsen.formulas.tree import WAVE, Formula, Operator, Tree, evaluate, names_in, substitute
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation, Wells
from hpc_coarsen.models.from_model import equation_of
from hpc_coarsen.models.model import K2, ONE, ScaledModel, Units
from hpc_coarsen.models.text.assembly import assembled
from hpc_coarsen.models.text.description import description
from hpc_coarsen.models.text.edge import refuse_unsupported
from hpc_coarsen.models.text.flow_terms import flow_converted
from hpc_coarsen.models.text.gathered import Gathered
from hpc_coarsen.models.text.linear_part import linear_part
from hpc_coarsen.models.text.scaling import Scaling
from hpc_coarsen.models.text.sources import written_out
from hpc_coarsen.models.text.terms import Written, WrittenField
from hpc_coarsen.models.text.valid_range import needed_range, without_guards
from hpc_coarsen.models.text.walls import energy_for_angle
from hpc_coarsen.models.thermodynamics import double_well
from hpc_coarsen.models.thermodynamics.phases import find_wells


def written_equation(given: Written, box: Box) -> Equation:
    """Differentiate an equation that is given as trees, check it, and bring it to the model's units."""
    if box.has_domain:
        refuse_unsupported(given)
    given = given._replace(energy=without_guards(given.energy))
    linear = linear_part(_with_operators(given, box), box)
    written = linear.written
    names = given.names[: len(given.stepped)]
    first = written.fields[0]
    wells = _wells(written)
    if written.contact_angles and wells is None:
        raise InputError(
            "model.contact_angle needs one field, with kappa above 0, whose energy is a double well that depends on "
            "neither place nor time; give model.wall_energy instead"
        )
    angles = {side: energy_for_angle(a, names[0], wells) for side, a in written.contact_angles.items()}  # type: ignore[arg-type]
    walls: Mapping[str, Tree] = {**written.wall_energies, **angles}

    is_scaled = wells is not None and evaluate(linear.entries[0, 0], dict.fromkeys(WAVE, 0.0)) == 0
    scaling = Scaling(names, _units(first, wells, box) if wells and is_scaled else Units())
    units = scaling.units
    mobilities = [each for field in given.fields for each in field.mobilities]
    energies = (wells.energies[0] / units.energy, wells.energies[1] / units.energy) if wells and is_scaled else None
    values = [each for field in given.fields for each in field.values.values()]
    sources = [each for field in given.stepped for each in (field.source, *field.fluxes.values()) if each != 0]
    solved = given.fields[len(names) :]
    terms = [given.energy, *given.wall_energies.values(), *values, *sources]
    terms += [each for field in solved for each in (field.source, *field.fluxes.values())]
    terms += [] if isinstance(given.temperature, float) else [given.temperature]
    terms += [(Operator(factors=(field.linear,)), field.name) for field in given.fields if splines_in(field.linear)]
    terms += given.elasticity.trees if given.elasticity else []
    is_driven = bool(sources) or "t" in names_in(*terms)
    is_driven |= any(field.source != ("mu", field.name) or bool(field.fluxes) for field in solved)
    has_length = wells is not None and first.linear == 0
    has_power = has_length and not is_driven and first.plain_mobility is not None
    has_power &= not (given.flow or given.elasticity)
    if given.flow:
        terms = terms + given.flow.trees
        is_driven = is_driven or given.flow.is_driven
    facts = {
        "units": units,
        "tension": wells.tension / (units.energy * units.length) if wells and has_length else None,
        "tau_power": 2 + first.is_conserved if has_power else None,
    }
    if energies and has_power and not (walls or values or box.has_domain or splines_in(*terms)):
        model = ScaledModel(
            mobility=K2 if first.is_conserved else ONE,
            linear=K2,
            potential=Formula(names, scaling.density(written.energy)),
            force=Formula(names, scaling.density(gradient(written.energy, names)[0], 1)),
            energies=energies,
            **facts,  # type: ignore[arg-type]
        )
        equation = equation_of(model, names[0])
    else:
        gathered = Gathered(linear, walls, box)
        expressions = substitute([*terms, *mobilities], gathered.solved.meanings) if solved else [*terms, *mobilities]
        equation = assembled(gathered, scaling, energies, expressions)
        equation = replace(equation, **facts, is_driven=is_driven, has_sources=bool(sources))  # type: ignore[arg-type]
    needs, bounds = needed_range([*terms, *mobilities], names)
    is_placed = box.has_domain or bool(names_in(*terms, *mobilities).intersection("xyz"))
    lines = description(given, linear, angles, box)
    return replace(equation, wells=wells, needs=needs, bounds=tuple(bounds), is_placed=is_placed, lines=lines)


def _with_operators(written: Written, box: Box) -> Written:
    """Give each derivative an `Operator`, except in the sources. In an energy, they act on the fields alone."""
    in_energy, in_rate = (Differentiator(written.names, box.dimension, box.walls, only) for only in (True, False))

    def each_of(key: str, convert: Differentiator, trees: Mapping[str, Tree]) -> dict[str, Tree]:
        with about(key):
            return {side: convert(tree) for side, tree in trees.items()}

    def converted(field: WrittenField) -> WrittenField:
        with about(f"{field.key}.mobility"):
            mobility = {name: tuple(map(in_rate, by_axis)) for name, by_axis in field.mobility.items()}
        fluxes = each_of(f"{field.key}.flux", in_rate, field.fluxes)
        values = each_of(f"{field.key}.value", in_energy, field.values)
        return field._replace(mobility=mobility, fluxes=fluxes, values=values)

    with about("model.energy"):
        energy = in_energy(written.energy)
    walls = each_of("model.wall_energy", in_energy, written.wall_energies)
    fields = tuple(map(converted, written.fields))
    flow = written.flow and flow_converted(written.flow, in_rate)
    return written._replace(energy=energy, fields=fields, wall_energies=walls, flow=flow)


def _wells(written: Written) -> Wells | None:
    (field, *others) = written.fields
    energy = written.energy
    if others or field.kappa <= 0 or not field.mobility or names_in(energy) != {field.name} or nonlocal_parts(energy):
        return None
    with about("model.energy"):
        (force,) = gradient(energy, [field.name])
        functions = [
            Formula((field.name,), undefined_beyond_tables(tree))
            for tree in (energy, force, *gradient(force, [field.name]))
        ]
    return find_wells(functions, field.kappa, field.is_conserved, written.hints)


def _typical_mobility(field: WrittenField, wells: Wells, box: Box) -> float:
    """The largest value of a field's mobility between the phases, which sets the unit of time."""
    places = np.meshgrid(
        np.linspace(*wells.phases, 21), *(np.linspace(0, each, 9) for each in box.lengths), sparse=True
    )
    given = {"t": 0.0, **dict(zip((field.name, *"xyz"), places, strict=False))}
    trees = (safe_where_flat(written_out(each, "mu", {field.name: 0.0})) for each in field.mobilities)
    values = np.concatenate([np.ravel(evaluate(each, given)) for each in trees])
    return float(f"{values[np.isfinite(values)].max(initial=0.0):.3g}") or 1.0


def _units(field: WrittenField, wells: Wells, box: Box) -> Units:
    """The units in which the largest |f″| is 2. They are rounded, so that round parameters give round units."""
    (low, high) = wells.phases
    mobility = field.plain_mobility or _typical_mobility(field, wells, box)
    energy = wells.curvature * (high - low) ** 2 / 8
    units = double_well.scaling_by_energy(mobility, field.kappa, wells.phases, energy, field.is_conserved)
    offset, *scales = (float(f"{value:.12g}") for value in astuple(units))
    return Units(offset * (abs(offset) > 1e-12 * units.field), *scales)
