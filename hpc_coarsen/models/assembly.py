"""Putting the terms of a written equation together, in the model's units."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from hpc_coarsen.errors import about
from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.tree import Formula, Tree, apply, names_in, substitute
from hpc_coarsen.models import gauged
from hpc_coarsen.models.equation import Box, Equation, Field
from hpc_coarsen.models.linear_part import WAVE, weight_of
from hpc_coarsen.models.model import Units


class WrittenField(NamedTuple):
    name: str
    key: str  # of its table, for messages
    is_conserved: bool
    mobility: float
    kappa: float
    linear: Tree
    source: Tree
    variation: Tree = 1.0  # a factor of the mobility

    @property
    def varies(self) -> bool:
        return self.variation != 1.0


class Scaling:
    """From trees in the user's units to trees in the model's."""

    def __init__(self, names: Sequence[str], units: Units) -> None:
        self.units = units
        self._meanings = {
            **{name: apply("+", units.offset, apply("*", units.field, name)) for name in names},
            **{name: apply("*", units.length, name) for name in "xyz"},
            **{name: apply("*", units.length ** -(1 + (name == "k2")), name) for name in WAVE},
            "t": apply("*", units.time, "t"),
        }

    def number(self, tree: Tree, derivatives: int = 0) -> Tree:
        """Something with no unit, or one of its derivatives by the fields."""
        return apply("*", self.units.field**derivatives, substitute(tree, self._meanings))

    def density(self, tree: Tree, derivatives: int = 0) -> Tree:
        """Likewise an energy density."""
        return apply("*", self.units.field**derivatives / self.units.energy, substitute(tree, self._meanings))

    def rate(self, tree: Tree, derivatives: int = 0) -> Tree:
        """Likewise a source."""
        return apply("*", self.units.field ** (derivatives - 1) * self.units.time, substitute(tree, self._meanings))

    def mobility(self, field: WrittenField) -> float:
        units = self.units
        return field.mobility * units.energy * units.time / (units.field * units.length**field.is_conserved) ** 2


class Assembly:
    """The terms of an equation, as they are gathered in the model's units."""

    def __init__(
        self, fields: Sequence[WrittenField], scaling: Scaling, box: Box, linears: list[tuple[Tree, float]]
    ) -> None:
        self._written, self._scaling, self._box = fields, scaling, box
        self._names, count = tuple(field.name for field in fields), len(fields)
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
        """That of a field which is not conserved, and has a constant mobility, acts as a force: no transform."""
        for i, field in enumerate(self._written):
            with about(f"{field.key}.source"):
                row = [self._scaling.rate(each, 1) for each in gradient(field.source, self._names)]
            source = self._scaling.rate(field.source)
            if not (field.is_conserved or field.varies):
                as_force = partial(apply, "*", -1 / self._scaling.mobility(field))
                self._add_force(i, as_force(source), [as_force(each) for each in row])
            elif source != 0:
                self._sources[i], self._reactions[i] = source, row

    def equation(self, energies: tuple[float, float] | None, is_timed: bool, is_noisy: bool) -> Equation:
        names, scaling = self._names, self._scaling
        weights = [weight_of(linear, self._box) for linear in self._linears]
        weights = [weight or max(weights) or 1.0 for weight in weights]
        outputs, fields, maxima = [*self._forces, *self._sources.values()], [], []
        variations: list[Tree] = []
        for i, field in enumerate(self._written):
            mobility = apply("*", scaling.mobility(field), "k2" if field.is_conserved else 1.0)
            symbols = Formula(WAVE, [mobility, scaling.density(self._linears[i], 2)])
            source = len(names) + list(self._sources).index(i) if i in self._sources else None
            kept = self._kept(field, is_noisy)
            places = range(len(outputs), len(outputs) + len(kept))
            fields.append(Field(field.name, symbols, energies and 1.0, weights[i], source, *places))
            outputs += kept
            variations += [scaling.number(field.variation)] * field.varies
            maxima += gauged.maxima_of(i, self._slopes[i], self._reactions[i], weights)
        maxima += [end for each in variations for end in (apply("negative", each), each)]
        ends = [end for name in names for end in (apply("negative", name), name)]
        watched = apply("+", 0.0, *(scaling.rate(field.source) for field in self._written), *variations)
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

    def _kept(self, field: WrittenField, is_noisy: bool) -> list[Tree]:
        """The factor of the mobility that varies, clipped at 0, and its slope where `schemes/flows.py` needs it."""
        if not field.varies:
            return []
        factor = self._scaling.number(field.variation)
        kept = [apply("max", factor, 0.0)]
        if is_noisy and field.name in names_in(factor) and (self._box.walls or not field.is_conserved):
            with about(f"{field.key}.mobility"):
                (slope,) = gradient(field.variation, [field.name])
            kept.append(apply("where", apply(">", factor, 0.0), self._scaling.number(slope, 1), 0.0))
        return kept

    def _add_force(self, field: int, force: Tree, slopes: list[Tree]) -> None:
        self._forces[field] = apply("+", self._forces[field], force)
        self._slopes[field] = [apply("+", *pair) for pair in zip(self._slopes[field], slopes, strict=True)]
