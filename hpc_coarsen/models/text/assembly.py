"""Putting the terms of a written equation together, in the model's units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from hpc_coarsen.errors import about
from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.tree import Tree, apply, evaluate, names_in, substitute
from hpc_coarsen.models.equation import WAVE, Box, Equation, Field
from hpc_coarsen.models.model import Units
from hpc_coarsen.models.stiffness import measured


class WrittenField(NamedTuple):
    """One field's terms, in the user's units."""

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
    """It converts trees in the user's units to trees in the model's."""

    def __init__(self, names: Sequence[str], units: Units) -> None:
        self.units = units
        self._meanings = {
            **{name: apply("+", units.offset, apply("*", units.field, name)) for name in names},
            **{name: apply("*", units.length, name) for name in "xyz"},
            **{name: apply("*", units.length ** -(1 + (name == "k2")), name) for name in WAVE},
            "t": apply("*", units.time, "t"),
        }

    def number(self, tree: Tree, derivatives: int = 0) -> Tree:
        """A quantity with no unit, or one of its derivatives by the fields."""
        return apply("*", self.units.field**derivatives, substitute(tree, self._meanings))

    def density(self, tree: Tree, derivatives: int = 0) -> Tree:
        """An energy density, or one of its derivatives by the fields."""
        return apply("*", self.units.field**derivatives / self.units.energy, substitute(tree, self._meanings))

    def rate(self, tree: Tree, derivatives: int = 0) -> Tree:
        """A source, or one of its derivatives by the fields."""
        return apply("*", self.units.field ** (derivatives - 1) * self.units.time, substitute(tree, self._meanings))

    def mobility(self, field: WrittenField) -> float:
        """The constant factor of a field's mobility."""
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
        self._share_energy: set[tuple[int, int]] = set()  # pairs of fields
        self._reactions: list[list[Tree]] = [[0.0] * count for _ in range(count)]
        self._linears = [apply("+", linear, shift) for linear, shift in linears]
        for i, (name, (_, shift)) in enumerate(zip(self._names, linears, strict=True)):  # f gives up what Λ gains
            self._energy = apply("+", self._energy, apply("*", -shift / 2, name, name))
            self._forces[i], self._slopes[i][i] = apply("*", -shift, name), 0.0 - shift

    def add_energy(self, energy: Tree, forces: list[Tree], slopes: list[list[Tree]]) -> None:
        """Add an energy density, with its first and second derivatives by the fields."""
        self._energy = apply("+", self._energy, self._scaling.density(energy))
        for i, (force, row) in enumerate(zip(forces, slopes, strict=True)):
            self._share_energy |= {(i, j) for j, slope in enumerate(row) if slope != 0}
            self._add_force(i, self._scaling.density(force, 1), [self._scaling.density(each, 2) for each in row])

    def add_walls(self, energy: Tree) -> None:
        """Add the energy of the walls, as a density in the cells beside them."""
        with about("model.wall_energy"):
            forces = gradient(energy, self._names)
            self.add_energy(energy, forces, [gradient(force, self._names) for force in forces])
        self._surface = self._scaling.density(energy)

    def add_sources(self) -> None:
        """Add the sources. If M is just a number, a source is the force −source / M, and needs no transform."""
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
        """The whole equation. `energies` are f in the phases, if it is a double well in its scaled form."""
        names, scaling, weights, fields, maxima = self._names, self._scaling, self._weights(), [], []
        for i, field in enumerate(self._written):
            mobility = apply("*", scaling.mobility(field), "k2" if field.is_conserved else 1.0)
            own = [self._forces[i], self._sources.get(i, 0.0)]
            terms = (mobility, scaling.density(self._linears[i], 2), *own, *self._mobility_factor(field, is_noisy))
            is_isolated = not names_in(*own, field.variation) & ({*names, "t"} - {field.name})
            keeps_zero = all(substitute(each, {field.name: 0.0}) == 0 for each in own)
            fields.append(Field(field.name, *terms, energies and 1.0, self._group(i), is_isolated, keeps_zero))  # type: ignore[call-arg, arg-type]
            maxima += measured.maxima_of(self._slopes[i][i], self._reactions[i][i], self._off_diagonal(i, weights))
        variations = [scaling.number(field.variation) for field in self._written if field.varies]
        maxima += [end for each in variations for end in (apply("negative", each), each)]
        maxima += map(self._coupling, range(len(names)))
        watched = apply("+", 0.0, *(scaling.rate(field.source) for field in self._written), *variations)
        lengths = tuple(length / scaling.units.length for length in self._box.lengths)
        return Equation(
            fields=tuple(fields),
            energy=self._energy,
            estimator=partial(measured.MeasuredStiffness, lengths=lengths, energies=energies),
            means=(self._surface, watched),
            maxima=tuple(maxima),
            units=scaling.units,
            is_timed=is_timed,
        )

    def _group(self, field: int) -> int:
        """The first of the fields that the energy joins to this one."""
        members = {field}
        for _ in self._names:
            members |= {j for i, j in self._share_energy if i in members}
        return min(members)

    def _mobility(self, field: int) -> Tree:
        """M of a wave at the grid's scale."""
        written = self._written[field]
        k2 = self._box.k2[1] / 16 * self._scaling.units.length**2 if written.is_conserved else 1.0
        return apply("*", self._scaling.mobility(written) * k2, self._scaling.number(written.variation))

    def _weights(self) -> list[float]:
        """Each √Λ at the grid's scale, which times the field is the root of an energy. A field with no gradient energy
        gets the weight that would make it as fast as the others.
        """
        wave = dict(zip(WAVE, self._box.grid_wave(), strict=True))
        weights = [math.sqrt(abs(evaluate(linear, wave))) for linear in self._linears]
        mobilities = [each if isinstance(each := self._mobility(i), float) else 0.0 for i in range(len(weights))]
        rate = max(weight**2 * mobility for weight, mobility in zip(weights, mobilities, strict=True)) or 1.0
        return [
            weight or (math.sqrt(rate / mobility) if mobility else max(weights) or 1.0)
            for weight, mobility in zip(weights, mobilities, strict=True)
        ]

    def _rate_slope(self, i: int, j: int) -> Tree:
        """The size of ∂(∂φᵢ/∂t)/∂φⱼ, for a wave at the grid's scale."""
        by_force = apply("abs", apply("*", self._mobility(i), self._slopes[i][j]))
        return apply("+", by_force, apply("abs", self._reactions[i][j]))

    def _off_diagonal(self, i: int, weights: list[float]) -> tuple[Tree, Tree]:
        """What the other fields add to a bound on ∂μᵢ/∂φ, and to one on ∂sourceᵢ/∂φ, whatever their units.

        Fields that share an energy are compared by their weights. Those that only sources join have no unit in common,
        and count by the geometric mean of their effects on each other, which is what enters an eigenvalue.
        """
        stiffness: list[Tree] = []
        reaction: list[Tree] = []
        for j in (j for j in range(len(weights)) if j != i):
            if (i, j) in self._share_energy:
                stiffness.append(apply("*", weights[i] / weights[j], apply("abs", self._slopes[i][j])))
                reaction.append(apply("*", weights[i] / weights[j], apply("abs", self._reactions[i][j])))
                continue
            mean = apply("sqrt", apply("*", self._rate_slope(i, j), self._rate_slope(j, i)))
            if i in self._sources:
                reaction.append(mean)
            elif mean != 0:
                stiffness.append(apply("/", mean, self._mobility(i)))
        return apply("+", 0.0, *stiffness), apply("+", 0.0, *reaction)

    def _coupling(self, i: int) -> Tree:
        """Σ |φⱼ ∂(∂φᵢ/∂t)/∂φⱼ| over the other fields."""

        def total(row: list[Tree]) -> Tree:
            others = (j for j in range(len(row)) if j != i)
            return apply("+", 0.0, *(apply("*", apply("abs", row[j]), apply("abs", self._names[j])) for j in others))

        return apply(
            "+", apply("*", apply("abs", self._mobility(i)), total(self._slopes[i])), total(self._reactions[i])
        )

    def _mobility_factor(self, field: WrittenField, is_noisy: bool) -> tuple[Tree, Tree]:
        """The factor of the mobility that varies, clipped at 0, and its slope where the noise's drift needs that."""
        factor, slope = self._scaling.number(field.variation), 0.0
        if is_noisy and field.name in names_in(factor) and (self._box.walls or not field.is_conserved):
            with about(f"{field.key}.mobility"):
                (found,) = gradient(field.variation, [field.name])
            slope = apply("where", apply(">", factor, 0.0), self._scaling.number(found, 1), 0.0)  # type: ignore[assignment]
        return apply("max", factor, 0.0), slope

    def _add_force(self, field: int, force: Tree, slopes: list[Tree]) -> None:
        self._forces[field] = apply("+", self._forces[field], force)
        self._slopes[field] = [apply("+", *pair) for pair in zip(self._slopes[field], slopes, strict=True)]
