"""Putting the terms of a written equation together, in the model's units."""

from __future__ import annotations

import math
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
        self._share_energy: set[tuple[int, int]] = set()  # pairs of fields
        self._reactions: list[list[Tree]] = [[0.0] * count for _ in range(count)]
        self._linears = [apply("+", linear, shift) for linear, shift in linears]
        for i, (name, (_, shift)) in enumerate(zip(self._names, linears, strict=True)):  # f gives up what L gains
            self._energy = apply("+", self._energy, apply("*", -shift / 2, name, name))
            self._forces[i], self._slopes[i][i] = apply("*", -shift, name), 0.0 - shift

    def add_energy(self, energy: Tree, forces: list[Tree], slopes: list[list[Tree]]) -> None:
        self._energy = apply("+", self._energy, self._scaling.density(energy))
        for i, (force, row) in enumerate(zip(forces, slopes, strict=True)):
            self._share_energy |= {(i, j) for j, slope in enumerate(row) if slope != 0}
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
        weights = self._completed(weights)
        outputs, fields, maxima = [*self._forces, *self._sources.values()], [], []
        variations: list[Tree] = []
        for i, field in enumerate(self._written):
            mobility = apply("*", scaling.mobility(field), "k2" if field.is_conserved else 1.0)
            symbols = Formula(WAVE, [mobility, scaling.density(self._linears[i], 2)])
            source = len(names) + list(self._sources).index(i) if i in self._sources else None
            kept = self._kept(field, is_noisy)
            places = range(len(outputs), len(outputs) + len(kept))
            own = [self._forces[i], self._sources.get(i, 0.0)]
            is_isolated = not names_in(*own, field.variation) & ({*names, "t"} - {field.name})
            keeps_zero = all(substitute(each, {field.name: 0.0}) == 0 for each in own)
            traits = {"group": self._group(i), "is_isolated": is_isolated, "keeps_zero": keeps_zero}
            fields.append(Field(field.name, symbols, energies and 1.0, source, *places, **traits))  # type: ignore[arg-type]
            outputs += kept
            variations += [scaling.number(field.variation)] * field.varies
            maxima += gauged.maxima_of(self._slopes[i][i], self._reactions[i][i], self._off_diagonal(i, weights))
        maxima += [end for each in variations for end in (apply("negative", each), each)]
        maxima += map(self._coupling, range(len(names)))
        ends = [end for name in names for end in (apply("negative", name), name)]
        watched = apply("+", 0.0, *(scaling.rate(field.source) for field in self._written), *variations)
        arguments = (names, "x", "y", "z", "t")
        lengths = tuple(length / scaling.units.length for length in self._box.lengths)
        in_time = [Formula(arguments, each) if is_timed else None for each in (outputs, maxima)]
        chart = gauged.Chart(tuple(fields), lengths, in_time[0], in_time[1], energies)
        return Equation(
            fields=chart.fields,
            local=Formula(arguments, [outputs, [self._energy, self._surface, watched], [*ends, *maxima]]),
            terrain=partial(gauged.Gauged, chart),
            gauges=(gauged.MEANS, len(maxima)),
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

    def _completed(self, weights: list[float]) -> list[float]:
        """A field with no gradient energy gets the weight that would make it as fast as the others."""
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
