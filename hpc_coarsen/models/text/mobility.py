"""The matrix of mobilities: checking it, bounding it, and writing what it makes of the chemical potentials."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.expression import Expression, tree_of, where
from hpc_coarsen.formulas.matrices import connected
from hpc_coarsen.formulas.operators import has_derivatives, partial_derivatives, total
from hpc_coarsen.formulas.tree import Operator, Tree, apply, evaluate, names_in
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.domain.arrays import OUTSIDE, WEIGHT
from hpc_coarsen.models.field import Mobility
from hpc_coarsen.models.text.scaling import Scaling
from hpc_coarsen.models.text.terms import WrittenField

ROUNDING = 1e-9  # of a matrix whose diagonal is 1


class MobilityMatrix:
    """Mᵢⱼ along each axis, in the user's units. `resolved` writes out what an entry says of μ."""

    def __init__(self, fields: Sequence[WrittenField], box: Box, is_noisy: bool, resolved: Callable) -> None:
        self._fields = fields
        self._box = box
        self._is_noisy = is_noisy
        self._names = names = [field.name for field in fields]
        self._rows = [{names.index(j): tuple(map(resolved, each)) for j, each in f.mobility.items()} for f in fields]
        self.groups = connected(len(fields), [(i, j) for i, row in enumerate(self._rows) for j in row])
        self.varies = [not all(isinstance(each, float) for each in self._entries(group)) for group in self.groups]
        for field, group in zip(fields, self.groups, strict=True):
            if any(fields[j].is_conserved != field.is_conserved for j in group):
                raise InputError(f"{field.key}.mobility: a matrix can't join a conserved field to one that is not")
            if is_noisy and field.is_conserved and has_derivatives(*field.mobilities):
                raise InputError(
                    f"{field.key}.mobility: with model.temperature, that of a conserved field can't depend on a "
                    "gradient, which is then mostly the noise of the grid's shortest waves"
                )
        if is_noisy and not any(self._rows):
            raise InputError("model.temperature would do nothing, as every mobility is 0")

    def is_zero(self, i: int) -> bool:
        """Whether μ does not move a field."""
        return not self._rows[i]

    def number(self, i: int) -> float | None:
        """A field's mobility, if that is one number, which no other field's flux uses."""
        return self._fields[i].plain_mobility if len(self.groups[i]) == 1 else None

    def check(self, values: dict[str, float], scaling: Scaling) -> None:
        """Refuse a matrix that would not lower the energy, where its trees have these values in the model's units."""
        for group in {each for each in self.groups if len(each) > 1}:
            key = self._fields[group[0]].key
            names = " and ".join(self._names[i] for i in group)
            for axis in self._axes(group):
                trees = [[scaling.number(self._entry(i, j, axis)) for j in group] for i in group]
                matrix = np.array([[evaluate(each, values) for each in row] for row in trees])
                sizes = np.sqrt(np.abs(np.diag(matrix)))
                sizes = np.where(sizes > 0, sizes, ROUNDING * np.sqrt(np.abs(matrix).max()) or 1.0)
                matrix = np.nan_to_num(matrix / np.outer(sizes, sizes))
                if np.linalg.eigvalsh(matrix + matrix.T).min() < -ROUNDING:
                    when = " at the start" * self.varies[group[0]]
                    raise InputError(
                        f"{key}.mobility: the mobility matrix of {names} is not positive{when}, so the energy would "
                        "rise and short waves grow without limit. Each M_ab can be √(M_aa M_bb) at most"
                    )
                if self._is_noisy and not np.allclose(matrix, matrix.T, rtol=0, atol=ROUNDING):
                    raise InputError(f"{key}.mobility: with model.temperature, the matrix of {names} must be symmetric")

    def pull(self, i: int, mus: Sequence[Tree]) -> Tree:
        """−Σ Mᵢⱼ μⱼ, or ∇·Σ Mᵢⱼ ∇μⱼ for a conserved field."""
        if not self._fields[i].is_conserved:
            return total(apply("*", -1.0, self._clipped(i, j, 0), mus[j]) for j in self._rows[i])
        if self._box.has_domain and not self.varies[i] and len(self._axes(self.groups[i])) == 1:
            potential = total(apply("*", self._entry(i, j, 0), mus[j]) for j in self._rows[i])
            return apply("negative", apply(Operator(factors=("k2",), is_closed=True), potential))  # the cheapest form
        terms = []
        for axis in range(self._box.dimension):
            orders = tuple(int(each == axis) for each in range(3))
            sines = (axis,) if axis in self._box.walls else ()
            flux = total(apply("*", self._in_flux(i, j, axis), apply(Operator(orders), mus[j])) for j in self._rows[i])
            terms.append(apply(Operator(orders, sines=sines, is_closed=self._box.has_domain), flux))
        return total(terms)

    def extremes(self, i: int) -> tuple[Tree, Tree]:
        """Gershgorin's bounds on a field's share of the matrix, over all axes, without any clipping."""
        owns = [(self._entry(i, i, axis), self._correlation(i, axis)) for axis in self._axes(self.groups[i])]
        least = [apply("*", own, apply("max", apply("-", 1.0, others), 0.0)) for own, others in owns]
        least += [each for axis in self._axes(self.groups[i]) for each in self._shortfalls(i, axis)]
        most = [apply("*", own, apply("+", 1.0, others)) for own, others in owns]
        return reduce(partial(apply, "min"), least), reduce(partial(apply, "max"), most)

    def constant_row(self, i: int) -> dict[int, Tree]:
        """Mᵢⱼ(k), or nothing if it varies."""
        return {} if self.varies[i] else {j: self._symbol(i, each) for j, each in self._rows[i].items()}

    def scaled(self, i: int, scaling: Scaling) -> Mobility:
        """A field's row, in the model's units."""
        group = self.groups[i]
        is_conserved = self._fields[i].is_conserved
        fields = group if len(group) > 1 else ()
        if self.is_zero(i):
            return Mobility(1.0, is_zero=True)
        if not self.varies[i]:
            bounds = [self._entry(i, i, axis) * (1 + self._correlation(i, axis)) for axis in self._axes(group)]  # type: ignore[operator]
            bound = self._symbol(i, [each or max(bounds) for each in bounds])  # error control must see every mode
            row = {j: scaling.mobility(each) for j, each in self.constant_row(i).items()}
            return Mobility(bound := scaling.mobility(bound), on_modes=row if row != {i: bound} else {}, fields=fields)
        on_grid = partial(scaling.mobility, is_conserved=is_conserved)
        row = {j: tuple(on_grid(self._clipped(i, j, axis)) for axis in self._axes(group)) for j in self._rows[i]}
        slopes = tuple(apply("*", scaling.units.field, on_grid(self._slope(i, axis))) for axis in self._axes(group))
        factor = apply("max", on_grid(self.extremes(i)[1]), 0.0)
        return Mobility("k2" if is_conserved else 1.0, factor, {}, row, slopes, fields, on_grid(self.extremes(i)[0]))  # type: ignore[arg-type]

    def _entries(self, group: Sequence[int]) -> list[Tree]:
        return [each for i in group for by_axis in self._rows[i].values() for each in by_axis]

    def _axes(self, group: Sequence[int]) -> range:
        """Just one, if the entries are the same along all."""
        return range(max((len(by_axis) for i in group for by_axis in self._rows[i].values()), default=1))

    def _entry(self, i: int, j: int, axis: int) -> Tree:
        by_axis = self._rows[i].get(j, (0.0,))
        return by_axis[axis % len(by_axis)]

    def _clipped(self, i: int, j: int, axis: int) -> Tree:
        """An entry, changed where a field has overshot so far that it would raise the energy."""
        entry = self._entry(i, j, axis)
        mirrored = self._entry(j, i, axis)
        if i == j or not self.varies[i]:
            return apply("max", entry, 0.0) if i == j else entry
        most = apply("sqrt", apply("*", self._clipped(i, i, axis), self._clipped(j, j, axis)))
        even = entry if entry == mirrored else apply("/", apply("+", entry, mirrored), 2.0)
        odd = 0.0 if entry == mirrored else apply("/", apply("-", entry, mirrored), 2.0)
        return apply("+", apply("min", apply("max", even, apply("negative", most)), most), odd)

    def _in_flux(self, i: int, j: int, axis: int) -> Tree:
        """A clipped entry. Far outside a domain it is its mean, as a field that froze there would gather errors."""
        entry = self._clipped(i, j, axis)
        if not (self._box.has_domain and self.varies[i]):
            return entry
        outside = apply("min", apply("/", OUTSIDE, WEIGHT.tree), 1.0)
        # The bounds on the stiffness cover a mean of the entry.
        return apply("+", entry, apply("*", outside, apply("-", apply("mean", entry), entry)))

    def _correlation(self, i: int, axis: int) -> Tree:
        """Σ |Mᵢⱼ| / √(Mᵢᵢ Mⱼⱼ) over the other fields, which does not depend on their units."""

        def entry(a: int, b: int) -> Any:
            return Expression(self._clipped(a, b, axis))

        means = {j: np.sqrt(entry(i, i) * entry(j, j)) for j in self.groups[i] if j != i}
        sizes = {j: np.maximum(abs(entry(i, j)), abs(entry(j, i))) for j in means}
        return tree_of(sum(where(means[j] > 0, sizes[j] / means[j], 0.0) for j in means))

    def _shortfalls(self, i: int, axis: int) -> Iterator[Tree]:
        """Trees that are negative where an entry is beyond √(Mᵢᵢ Mⱼⱼ), if no overshoot of a field can shrink that."""
        if self.varies[i]:
            for j in self.groups[i]:
                own = self._entry(i, i, axis)
                other = self._entry(j, j, axis)
                if j != i and not names_in(own, other).intersection(self._names):
                    even = abs(Expression(self._entry(i, j, axis)) + Expression(self._entry(j, i, axis))) / 2
                    most = np.sqrt(np.maximum(Expression(own) * Expression(other), 0.0))
                    yield tree_of(Expression(own) * (1 - where(most > 0, even / most, 0.0)))

    def _symbol(self, i: int, by_axis: Sequence[Tree]) -> Tree:
        if len(set(by_axis)) == 1:
            return apply("*", by_axis[0], "k2" if self._fields[i].is_conserved else 1.0)
        return total(apply("*", *pair) for pair in zip(by_axis, self._box.second_derivatives, strict=True))

    def _slope(self, i: int, axis: int) -> Tree:
        """Σ ∂Mᵢⱼ/∂φⱼ, where the noise's drift needs that."""
        if not (self._is_noisy and (self._box.walls or not self._fields[i].is_conserved)):
            return 0.0
        with about(f"{self._fields[i].key}.mobility"):
            names = [(self._entry(i, j, axis), self._names[j]) for j in self._rows[i]]
            slope = total(partial_derivatives(entry, [name]).get(name, 0.0) for entry, name in names)
        return slope and apply("where", apply(">", self._entry(i, i, axis), 0.0), slope, 0.0)
