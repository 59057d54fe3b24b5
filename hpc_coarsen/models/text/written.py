"""An equation that is given as expressions.

    F = ∫ f + Σ φᵢ Λᵢ φᵢ / 2 + ∮ f_wall,    ∂φᵢ/∂t = ∇·(Mᵢ ∇μᵢ) (or −Mᵢ μᵢ) + sourceᵢ,    μᵢ = δF/δφᵢ

A double well is brought to the scaled form of the built-in one. Anything else is solved in the user's units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.printing import shortest_form, text_of
from hpc_coarsen.formulas.tree import Formula, Tree, apply, evaluate, names_in
from hpc_coarsen.models.equation import WAVE, Box, Equation, Wells
from hpc_coarsen.models.from_model import equation_of
from hpc_coarsen.models.model import ScaledModel, Units
from hpc_coarsen.models.text import wetting
from hpc_coarsen.models.text.assembly import Assembly, Scaling, WrittenField
from hpc_coarsen.models.text.linear_part import checked_linear
from hpc_coarsen.models.text.valid_range import needed_range
from hpc_coarsen.models.thermodynamics import double_well
from hpc_coarsen.models.thermodynamics.phases import find_wells


class Written(NamedTuple):
    """An equation in the user's units. Its trees name only the fields, x, y, z and t, or the wavenumbers."""

    energy: Tree
    fields: tuple[WrittenField, ...]
    wall_energies: Mapping[str, Tree]  # by side
    contact_angles: Mapping[str, float]
    hints: Sequence[float] = ()  # values of φ at which to look for a double well
    is_noisy: bool = False


def written_equation(written: Written, box: Box) -> Equation:
    """Differentiate an equation that is given as trees, check it, and bring it to the model's units."""
    fields, names = written.fields, tuple(field.name for field in written.fields)
    with about("model.energy"):
        forces = gradient(written.energy, names)
        slopes = [gradient(force, names) for force in forces]
    wells = _wells(written, forces[0], slopes[0][0])
    if written.contact_angles and wells is None:
        raise InputError(
            "model.contact_angle needs one field, with kappa above 0, whose energy is a double well that depends on "
            "neither place nor time; give model.wall_energy instead"
        )
    angles = written.contact_angles.items()
    walls = {**written.wall_energies, **{side: wetting.energy_for_angle(a, names[0], wells) for side, a in angles}}  # type: ignore[arg-type]
    linears = []
    for field in fields:
        with about(f"{field.key}.linear"):
            linears.append(checked_linear(field.kappa, field.linear, box))

    is_scaled = wells is not None and linears[0][1] == 0 == evaluate(linears[0][0], dict.fromkeys(WAVE, 0.0))
    lines, variations = _lines(written, forces, walls), [field.variation for field in fields]
    varies = any(field.varies for field in fields)
    if wells and is_scaled and varies:
        fields = (_with_typical_mobility(fields[0], wells, box),)
    scaling = Scaling(names, _units(fields[0], wells) if wells and is_scaled else Units())
    units, sources = scaling.units, [field.source for field in fields]
    energies = (wells.energies[0] / units.energy, wells.energies[1] / units.energy) if wells and is_scaled else None
    has_length = wells is not None and fields[0].linear == 0
    is_timed = "t" in names_in(written.energy, *walls.values(), *sources)
    has_sources = any(source != 0 for source in sources)
    is_driven = is_timed or has_sources
    facts = {
        "units": units,
        "tension": wells.tension / (units.energy * units.length) if wells and has_length else None,
        "tau_power": 2 + fields[0].is_conserved if has_length and not (is_driven or varies) else None,
    }
    if energies and has_length and not (is_driven or walls or varies):
        model = ScaledModel(
            mobility=(lambda k2: k2) if fields[0].is_conserved else (lambda k2: 1.0),
            linear=lambda k2: k2,
            potential=Formula(names, scaling.density(written.energy)),
            force=Formula(names, scaling.density(forces[0], 1)),
            energies=energies,
            **facts,  # type: ignore[arg-type]
        )
        equation = equation_of(model, names[0])
    else:
        parts = Assembly(fields, scaling, box, linears)
        parts.add_energy(written.energy, forces, slopes)
        parts.add_walls(wetting.in_the_cells(walls, box))
        parts.add_sources()
        equation = parts.equation(energies, is_timed or "t" in names_in(*variations), written.is_noisy)
        equation = replace(equation, **facts, is_driven=is_driven, has_sources=has_sources)  # type: ignore[arg-type]
    terms = [written.energy, *walls.values(), *sources, *variations]
    (needs, bounds), is_placed = needed_range(terms, names), bool(names_in(*terms).intersection("xyz"))
    return replace(equation, wells=wells, needs=needs, bounds=tuple(bounds), is_placed=is_placed, lines=lines)


def _wells(written: Written, force: Tree, slope: Tree) -> Wells | None:
    field, *others = written.fields
    if others or field.kappa <= 0 or names_in(written.energy) != {field.name}:
        return None
    functions = [Formula((field.name,), tree) for tree in (written.energy, force, slope)]
    return find_wells(functions, field.kappa, field.is_conserved, written.hints)


def _with_typical_mobility(field: WrittenField, wells: Wells, box: Box) -> WrittenField:
    """A field whose mobility is its largest value between the phases, times a factor that varies. That value sets the
    unit of time.
    """
    places = np.meshgrid(
        np.linspace(*wells.phases, 21), *(np.linspace(0, each, 9) for each in box.lengths), sparse=True
    )
    values = np.asarray(evaluate(field.variation, {"t": 0.0, **dict(zip((field.name, *"xyz"), places, strict=False))}))
    typical = float(f"{values[np.isfinite(values)].max(initial=0.0):.3g}") or 1.0
    return field._replace(mobility=typical, variation=apply("*", 1 / typical, field.variation))


def _units(field: WrittenField, wells: Wells) -> Units:
    """Those in which the largest |f″| is 2. They are rounded, so that round parameters give round units."""
    low, high = wells.phases
    energy = wells.curvature * (high - low) ** 2 / 8
    units = double_well.scaling_by_energy(field.mobility, field.kappa, wells.phases, energy, field.is_conserved)
    offset, *scales = (float(f"{value:.12g}") for value in astuple(units))
    return Units(offset * (abs(offset) > 1e-12 * units.field), *scales)


def _lines(written: Written, forces: list[Tree], walls: Mapping[str, Tree]) -> tuple[str, ...]:
    lines = [f"f = {text_of(written.energy)}"]
    for field, force in zip(written.fields, forces, strict=True):
        name, mobility = field.name, f"{field.mobility:g} " * (field.mobility != 1)
        rate = f"{mobility}∇²μ_{name}" if field.is_conserved else f"-{mobility}μ_{name}"
        if field.varies:
            rate = f"∇·(M_{name} ∇μ_{name})" if field.is_conserved else f"-M_{name} μ_{name}"
            lines.append(f"M_{name} = {text_of(field.variation)}")
        rate += " + noise" * written.is_noisy
        lines.append(f"∂{name}/∂t = {rate}" + f" + {text_of(field.source, 1)}" * (field.source != 0))
        gradient_term = f" - {f'{field.kappa:g} ' * (field.kappa != 1)}∇²{name}" * (field.kappa != 0)
        lines.append(f"μ_{name} = {text_of(shortest_form(force), 1)}{gradient_term}")
        lines[-1] += f" + [{text_of(field.linear)}] {name}" * (field.linear != 0)
    lines = [line.replace("+ -", "- ") for line in lines]
    return (*lines, *(f"f_wall = {text_of(energy)} at {side}" for side, energy in walls.items()))
