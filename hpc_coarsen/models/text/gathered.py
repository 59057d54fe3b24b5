"""Gathering each field's force and source from all the keys that add to them, in the user's units."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.linearisation import Slope, linearised
from hpc_coarsen.formulas.operators import operations_in, total
from hpc_coarsen.formulas.tree import Operator, Tree, apply, names_in, substitute
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Kink
from hpc_coarsen.models.mechanics.elasticity import Elasticity
from hpc_coarsen.models.mechanics.flow import VELOCITY
from hpc_coarsen.models.stiffness.linear_stability import matrix_at, sample_waves
from hpc_coarsen.models.text import sources, walls
from hpc_coarsen.models.text.divergences import Divergences
from hpc_coarsen.models.text.elastic_terms import elastic_terms
from hpc_coarsen.models.text.gradient_energy import variational_derivatives
from hpc_coarsen.models.text.linear_part import Linear
from hpc_coarsen.models.text.mobility import MobilityMatrix
from hpc_coarsen.models.text.sources import SplitSource
from hpc_coarsen.models.text.wall_stencils import SIDES, in_the_cells


class Gathered:
    """The terms of an equation whose Λ is known, and whose walls have these energies. Lists are by field."""

    def __init__(self, linear: Linear, wall_energies: Mapping[str, Tree], box: Box) -> None:
        written = linear.written
        self.linear = linear.entries
        self.box = box
        self.fields, self.names = fields, names = written.fields, written.names
        self.flow = written.flow

        holding = walls.holding_energies(written.energy, fields, linear.entries, box)
        by_side = {side: total(each.get(side, 0.0) for each in (wall_energies, holding)) for side in SIDES}
        self.surface = in_the_cells(by_side, box)
        shifts = [apply("*", -shift / 2, name, name) for name, shift in zip(names, linear.shifts, strict=True)]
        energies = {"model.energy": total([*shifts, written.energy]), "model.wall_energy": self.surface}
        self.energy = total(energies.values())
        self.forces: list[Tree] = [0.0] * len(names)
        self.force_slopes: list[list[Slope]] = [[] for _ in names]
        for key, energy in energies.items():
            with about(key):
                for i, force in enumerate(variational_derivatives(energy, names, box)):
                    self.forces[i] = apply("+", self.forces[i], force)
                    self.force_slopes[i] += linearised(force, names)
        self.solid = written.elasticity and self._add_strain(written.elasticity)

        self.potentials = mus = list(map(self._mu, range(len(names))))
        with_mu = partial(sources.written_out, operation="mu", meanings=dict(zip(names, mus, strict=True)))
        self.mobility = MobilityMatrix(fields, box, written.is_noisy, with_mu)
        self.divergences = Divergences(fields, box)
        self.whole_sources = []
        for i, field in enumerate(fields):
            walls.check_values(field, self.divergences.plain_source(i), names, holding)
            self.whole_sources.append(with_mu(self.divergences.whole_source(i)))
        self.kinks = self._kinks(wall_energies)

        self.order = sources.in_order_of_rates(self.whole_sources, names)
        self.whole_rates = dict[str, Tree]()
        for i in self.order:
            source = sources.written_out(self.whole_sources[i], "rate", self.whole_rates)
            self.whole_rates[names[i]] = apply("+", self.mobility.pull(i, mus), source)
            if self.flow and i in self.flow.advected:
                self.whole_rates[names[i]] = apply("-", self.whole_rates[names[i]], self.flow.advection(names[i]))

        self.coupled = [(i, j) for i, j in self.linear if i != j]
        """The pairs of fields that Λ or M joins."""
        self.coupled += [(i, j) for i, group in enumerate(self.mobility.groups) for j in group if j != i]
        self.sources = self._split_sources(written.is_noisy, may_couple=True)
        if self._has_growing_waves():
            self.sources = self._split_sources(written.is_noisy, may_couple=False)

    @property
    def diffusion(self) -> dict[tuple[int, int], Tree]:
        """The matrix of the sources' implicit terms, as rates of damping."""
        rows = [sources.damping_rates(each.diffusion, self.box) for each in self.sources]
        return {(i, j): each for i, row in enumerate(rows) for j, each in row.items()}

    def folding(self, i: int) -> float | None:
        """The M, if any, by which a field's source becomes the force −source / M, and so needs no transform."""
        if self.mobility.is_zero(i):
            return 1.0
        return None if self.fields[i].is_conserved else self.mobility.number(i)

    def explicit_terms(self, i: int) -> tuple[Tree, Tree]:
        """The force and the source that a step evaluates for a field."""
        force = 0.0 if self.mobility.is_zero(i) else self.forces[i]
        source = self.sources[i].rest
        if (mobility := self.folding(i)) is None:
            return force, source
        return apply("+", force, apply("*", -1 / mobility, source)), 0.0

    def _kinks(self, wall_energies: Mapping[str, Tree]) -> tuple[Kink, ...]:
        found = []
        for side, energy in wall_energies.items():
            found += [
                Kink(f.name, side, False) for f in self.fields if f.name in names_in(energy) and side not in f.values
            ]
        if self.flow and (across := self.flow.no_slip_axis) is not None:
            sliding = [VELOCITY[axis].tree for axis in range(self.box.dimension) if axis != across]
            found += [Kink(each, side, True) for each in sliding for side in SIDES[2 * across : 2 * across + 2]]
        return tuple(found)

    def _add_strain(self, given: Elasticity) -> Elasticity:
        """Add a solid's terms, and return it with its energy."""
        solid, forces, slopes = elastic_terms(given, self.names, self.box)
        self.energy = total([self.energy, solid.energy, apply("negative", solid.work)])
        self.forces = [apply("+", *both) for both in zip(self.forces, forces, strict=True)]
        self.force_slopes = [own + more for own, more in zip(self.force_slopes, slopes, strict=True)]
        self.linear = self.linear | {p: apply("+", self.linear.get(p, 0.0), each) for p, each in solid.linear.items()}
        return solid

    def _mu(self, i: int) -> Tree:
        """δF/δφ as one tree. The usual Λ is written as a Laplacian, whose power of k is known."""
        terms = [self.forces[i]]
        for j, entry in ((j, each) for (a, j), each in self.linear.items() if a == i):
            match entry:
                case "k2" | ("*", float(), "k2"):
                    terms.append(apply("*", substitute(entry, {"k2": 1.0}), (Operator(factors=("k2",)), self.names[j])))
                case _:
                    terms.append((Operator(factors=(entry,)), self.names[j]))
        return total(terms)

    def _split_sources(self, is_noisy: bool, may_couple: bool) -> list[SplitSource]:
        """A field that takes another's rate as that is made must be solved alone, after the other."""
        coupled = {i for pair in self.coupled for i in pair}
        found = []
        split = [
            (source, {}) if i in coupled else sources.without_rates(source, self.names, self.box)
            for i, source in enumerate(self.whole_sources)
        ]
        free = [j for j, (_, rates) in enumerate(split) if may_couple and not rates]
        for i, (source, rates) in enumerate(split):
            if is_noisy and "rate" in operations_in(source):
                raise InputError(
                    f"{self.fields[i].key}.source: with model.temperature a rate is mostly noise, so it can only be "
                    "added, times a constant, to a field that no gradient energy or mobility couples to another"
                )
            source = sources.written_out(source, "rate", self.whole_rates)
            others = free if i in free else []
            found.append(SplitSource(*sources.without_diffusion(source, i, self.names, self.box, others), rates))
        return found

    def _has_growing_waves(self) -> bool:
        """Whether the implicit terms alone make some wave grow, which they may if sources couple the fields."""
        if all(i == j for i, j in self.diffusion):
            return False
        count = len(self.names)
        mobility = {(i, j): each for i in range(count) for j, each in self.mobility.constant_row(i).items()}
        at = partial(matrix_at, count=count, waves=sample_waves(self.box, 60))
        rates = np.linalg.eigvals(at(mobility) @ at(self.linear) + at(self.diffusion))
        return bool((rates.real < -1e-12 * np.abs(rates).max(axis=1, keepdims=True)).any())
