"""An equation that is given as expressions.

    F = ∫ f + Σ φᵢ Lᵢ φᵢ / 2 + ∮ f_wall,    ∂φᵢ/∂t = Mᵢ ∇²μᵢ (or −Mᵢ μᵢ) + sourceᵢ,    μᵢ = δF/δφᵢ

A double well is brought to the scaled form of the built-in one. Anything else is solved in the user's units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import NamedTuple

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.tree import Formula, Tree, apply, evaluate, names_in, substitute
from hpc_coarsen.models import double_well, gauged, wetting
from hpc_coarsen.models.domain import needed_range
from hpc_coarsen.models.equation import Box, Equation, Field, Wells
from hpc_coarsen.models.linear_part import WAVE, checked_linear, weight_of
from hpc_coarsen.models.model import ScaledModel, Units
from hpc_coarsen.models.one_field import equation_of
from hpc_coarsen.models.phases import find_wells


class WrittenField(NamedTuple):
    name: str
    key: str  # of its table, for messages
    is_conserved: bool
    mobility: float
    kappa: float
    linear: Tree
    source: Tree


class Written(NamedTuple):
    """In the user's units. Its trees name only the fields, x, y, z and t, or the wavenumbers."""

    energy: Tree
    fields: tuple[WrittenField, ...]
    wall_energies: Mapping[str, Tree]  # by side
    contact_angles: Mapping[str, float]
    hints: Sequence[float] = ()  # values of φ at which to look for a double well


def written_equation(written: Written, box: Box) -> Equation:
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
    scaling = _Scaling(names, _units(fields[0], wells) if wells and is_scaled else Units())
    units, sources = scaling.units, [field.source for field in fields]
    energies = (wells.energies[0] / units.energy, wells.energies[1] / units.energy) if wells and is_scaled else None
    has_length = wells is not None and fields[0].linear == 0
    is_timed = "t" in names_in(written.energy, *walls.values(), *sources)
    is_driven = is_timed or any(source != 0 for source in sources)
    facts = {
        "units": units,
        "tension": wells.tension / (units.energy * units.length) if wells and has_length else None,
        "tau_power": 2 + fields[0].is_conserved if has_length and not is_driven else None,
    }
    if energies and has_length and not is_driven and not walls:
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
        parts = _Parts(written, scaling, box, linears)
        parts.add_energy(written.energy, forces, slopes)
        parts.add_walls(wetting.in_the_cells(walls, box))
        parts.add_sources()
        equation = replace(parts.equation(energies, is_timed), **facts, is_driven=is_driven)  # type: ignore[arg-type]
    needs = needed_range([written.energy, *walls.values(), *sources], names)
    is_placed = bool(names_in(written.energy, *walls.values(), *sources).intersection("xyz"))
    return replace(equation, wells=wells, needs=needs, is_placed=is_placed, lines=_lines(written, forces, walls))


def _wells(written: Written, force: Tree, slope: Tree) -> Wells | None:
    field, *others = written.fields
    if others or field.kappa <= 0 or names_in(written.energy) != {field.name}:
        return None
    functions = [Formula((field.name,), tree) for tree in (written.energy, force, slope)]
    return find_wells(functions, field.kappa, field.is_conserved, written.hints)


def _units(field: WrittenField, wells: Wells) -> Units:
    """Those in which the largest |f″| is 2. They are rounded, so that round parameters give round units."""
    low, high = wells.phases
    energy = wells.curvature * (high - low) ** 2 / 8
    units = double_well.scaling_by_energy(field.mobility, field.kappa, wells.phases, energy, field.is_conserved)
    offset, *scales = (float(f"{value:.12g}") for value in astuple(units))
    return Units(offset * (abs(offset) > 1e-12 * units.field), *scales)


class _Scaling:
    """From trees in the user's units to trees in the model's."""

    def __init__(self, names: Sequence[str], units: Units) -> None:
        self.units = units
        self._meanings = {
            **{name: apply("+", units.offset, apply("*", units.field, name)) for name in names},
            **{name: apply("*", units.length, name) for name in "xyz"},
            **{name: apply("*", units.length ** -(1 + (name == "k2")), name) for name in WAVE},
            "t": apply("*", units.time, "t"),
        }

    def density(self, tree: Tree, derivatives: int = 0) -> Tree:
        """An energy density, or one of its derivatives by the fields."""
        return apply("*", self.units.field**derivatives / self.units.energy, substitute(tree, self._meanings))

    def rate(self, tree: Tree, derivatives: int = 0) -> Tree:
        """Likewise a source."""
        return apply("*", self.units.field ** (derivatives - 1) * self.units.time, substitute(tree, self._meanings))

    def mobility(self, field: WrittenField) -> float:
        units = self.units
        return field.mobility * units.energy * units.time / (units.field * units.length**field.is_conserved) ** 2


class _Parts:
    """The terms of an equation, as they are gathered in the model's units."""

    def __init__(self, written: Written, scaling: _Scaling, box: Box, linears: list[tuple[Tree, float]]) -> None:
        self._written, self._scaling, self._box = written.fields, scaling, box
        self._names, count = tuple(field.name for field in written.fields), len(written.fields)
        self._energy: Tree = 0.0
        self._surface: Tree = 0.0
        self._forces: list[Tree] = [0.0] * count
        self._slopes: list[list[Tree]] = [[0.0] * count for _ in range(count)]
        self._sources: dict[int, Tree] = {}
        self._reactions: list[list[Tree]] = [[0.0] * count for _ in range(count)]
        self._linears = [apply("+", linear, shift) for linear, shift in linears]
        for i, (name, (_, shift)) in enumerate(zip(self._names, linears, strict=True)):  # f gives up what L gains
            self._energy = apply("+", self._energy, apply("*", -shift / 2, name, name))
            self._forces[i], self._slopes[i][i] = apply("*", -shift, name), 0.0 - shift

    def add_energy(self, energy: Tree, forces: list[Tree], slopes: list[list[Tree]]) -> None:
        self._energy = apply("+", self._energy, self._scaling.density(energy))
        for i, (force, row) in enumerate(zip(forces, slopes, strict=True)):
            self._add_force(i, self._scaling.density(force, 1), [self._scaling.density(each, 2) for each in row])

    def add_walls(self, energy: Tree) -> None:
        with about("model.wall_energy"):
            forces = gradient(energy, self._names)
            self.add_energy(energy, forces, [gradient(force, self._names) for force in forces])
        self._surface = self._scaling.density(energy)

    def add_sources(self) -> None:
        """That of a field which is not conserved acts as a force, and so needs no transform of its own."""
        for i, field in enumerate(self._written):
            with about(f"{field.key}.source"):
                row = [self._scaling.rate(each, 1) for each in gradient(field.source, self._names)]
            source = self._scaling.rate(field.source)
            if not field.is_conserved:
                as_force = partial(apply, "*", -1 / self._scaling.mobility(field))
                self._add_force(i, as_force(source), [as_force(each) for each in row])
            elif source != 0:
                self._sources[i], self._reactions[i] = source, row

    def equation(self, energies: tuple[float, float] | None, is_timed: bool) -> Equation:
        names, scaling = self._names, self._scaling
        weights = [weight_of(linear, self._box) for linear in self._linears]
        weights = [weight or max(weights) or 1.0 for weight in weights]
        outputs, fields, maxima = [*self._forces, *self._sources.values()], [], []
        for i, field in enumerate(self._written):
            mobility = apply("*", scaling.mobility(field), "k2" if field.is_conserved else 1.0)
            symbols = Formula(WAVE, [mobility, scaling.density(self._linears[i], 2)])
            source = len(names) + list(self._sources).index(i) if i in self._sources else None
            fields.append(Field(field.name, symbols, energies and 1.0, weights[i], source))
            maxima += gauged.maxima_of(i, self._slopes[i], self._reactions[i], weights)
        ends = [end for name in names for end in (apply("negative", name), name)]
        watched = apply("+", 0.0, *(scaling.rate(field.source) for field in self._written))
        arguments = (names, "x", "y", "z", "t")
        lengths = tuple(length / scaling.units.length for length in self._box.lengths)
        chart = gauged.Chart(tuple(fields), lengths, Formula(arguments, outputs) if is_timed else None, energies)
        return Equation(
            fields=chart.fields,
            local=Formula(arguments, [outputs, [self._energy, self._surface, watched], [*ends, *maxima]]),
            terrain=partial(gauged.Gauged, chart),
            gauges=(gauged.MEANS, len(maxima)),
            units=scaling.units,
        )

    def _add_force(self, field: int, force: Tree, slopes: list[Tree]) -> None:
        self._forces[field] = apply("+", self._forces[field], force)
        self._slopes[field] = [apply("+", *pair) for pair in zip(self._slopes[field], slopes, strict=True)]


def _lines(written: Written, forces: list[Tree], walls: Mapping[str, Tree]) -> tuple[str, ...]:
    lines = [f"f = {text_of(written.energy)}"]
    for field, force in zip(written.fields, forces, strict=True):
        name, mobility = field.name, f"{field.mobility:g} " * (field.mobility != 1)
        flow = f"{mobility}∇²μ_{name}" if field.is_conserved else f"-{mobility}μ_{name}"
        lines.append(f"∂{name}/∂t = {flow}" + f" + {text_of(field.source, 1)}" * (field.source != 0))
        gradient_term = f" - {f'{field.kappa:g} ' * (field.kappa != 1)}∇²{name}" * (field.kappa != 0)
        lines.append(f"μ_{name} = {text_of(force, 1)}{gradient_term}")
        lines[-1] += f" + [{text_of(field.linear)}] {name}" * (field.linear != 0)
    lines = [line.replace("+ -", "- ") for line in lines]
    return (*lines, *(f"f_wall = {text_of(energy)} at {side}" for side, energy in walls.items()))
