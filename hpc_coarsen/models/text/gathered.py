"""Gathering each field's force and source from all the keys that add to them, in the user's units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.linearisation import Slope, linearised
from hpc_coarsen.formulas.operators import linear_terms, operations_in, solved_in, total
from hpc_coarsen.formulas.tree import Operator, Tree, apply, names_in, substitute
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.domain.arrays import EDGE
from hpc_coarsen.models.equation import Kink
from hpc_coarsen.models.mechanics.elasticity import Elasticity
from hpc_coarsen.models.mechanics.flow import VELOCITY
from hpc_coarsen.models.stiffness.linear_stability import matrix_at, sample_waves
from hpc_coarsen.models.text import edge, sources, walls
from hpc_coarsen.models.text.divergences import Divergences
from hpc_coarsen.models.text.elastic_terms import elastic_terms
from hpc_coarsen.models.text.flow_terms import flow_converted
from hpc_coarsen.models.text.gradient_energy import quadratic_part, variational_derivatives
from hpc_coarsen.models.text.linear_part import Linear, is_positive
from hpc_coarsen.models.text.mobility import MobilityMatrix
from hpc_coarsen.models.text.solved_fields import SolvedFields, with_the_same_mean
from hpc_coarsen.models.text.sources import SplitSource
from hpc_coarsen.models.text.terms import Written
from hpc_coarsen.models.text.wall_stencils import SIDES, in_the_cells


class Gathered:
    """The terms of an equation whose Λ is known, and whose walls have these energies. Lists are by field."""

    def __init__(self, linear: Linear, wall_energies: Mapping[str, Tree], box: Box) -> None:
        written = linear.written
        self.linear = linear.entries
        self.box = box
        self.fields = fields = written.stepped
        self.names = names = written.names[: len(fields)]
        self.temperature = written.temperature

        holding = walls.holding_energies(written.energy, written.fields, linear.entries, box)
        by_side = {side: total(each.get(side, 0.0) for each in (wall_energies, holding)) for side in SIDES}
        holding[EDGE] = walls.holding_at_edge(written.energy, written.fields, linear.entries, box)
        at_edge = total([edge.over_edge(wall_energies.get(EDGE, 0.0), box), holding[EDGE]])
        self.surface = total([in_the_cells(by_side, box), at_edge])
        shifts = [apply("*", -shift / 2, name, name) for name, shift in zip(names, linear.shifts, strict=False)]
        energies = {"model.energy": total([*shifts, written.energy]), "model.wall_energy": self.surface}
        self.energy = total(energies.values())

        self.divergences = Divergences(written.fields, box)
        for i, field in enumerate(written.fields):
            walls.check_values(field, self.divergences.plain_source(i), written.names, holding)
        self.solved = self._solved_fields(written, energies, at_edge)
        self.forces: list[Tree] = [0.0] * len(names)
        self.force_slopes: list[list[Slope]] = [[] for _ in names]
        self.in_energy_only: dict[tuple[int, int], Tree] = {}
        """What the energy has beside Λ, as `Field.in_energy_only`."""
        for key, energy in energies.items():
            with about(key):
                forces = list(map(self.solved.written_out, variational_derivatives(energy, names, box)))
                if self.solved.has_direct:
                    forces = self._without_linear_terms(forces)
                for i, force in enumerate(forces):
                    self.forces[i] = apply("+", self.forces[i], force)
                    self.force_slopes[i] += linearised(force, names)
        self._write_out_energy(written)
        self.flow = written.flow and flow_converted(written.flow, self.solved.written_out)
        self.solid = written.elasticity and self._add_strain(written.elasticity)
        self.potentials = mus = [total([force, *self._linear_terms(i, names)]) for i, force in enumerate(self.forces)]

        def resolved(tree: Tree) -> Tree:
            return sources.written_out(self.solved.written_out(tree), "mu", dict(zip(names, mus, strict=True)))

        self.mobility = MobilityMatrix(fields, box, written.is_noisy, resolved)
        self.whole_sources = [resolved(self.divergences.whole_source(i)) for i in range(len(names))]
        self.kinks = self._kinks(wall_energies)

        self.order = sources.in_order_of_rates(self.whole_sources, names)
        self.whole_rates = dict[str, Tree]()
        self.sources_with_rates = dict[str, Tree]()
        """The whole sources, with the rates in them written out."""
        for i in self.order:
            source = sources.written_out(self.whole_sources[i], "rate", self.whole_rates)
            self.sources_with_rates[names[i]] = source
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

    @property
    def quadratic(self) -> Tree:
        """Σ φᵢ Λᵢⱼ φⱼ"""
        names = self.names
        return total(apply("*", name, total(self._linear_terms(i, names))) for i, name in enumerate(names))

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
        for side, energy in ((side, energy) for side, energy in wall_energies.items() if side != EDGE):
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
        self.linear = _added(self.linear, solid.linear)
        return solid

    def _linear_terms(self, i: int, names: Sequence[str]) -> list[Tree]:
        """Each Λᵢⱼ φⱼ as a tree. The usual Λ is written as a Laplacian, whose power of k is known."""
        terms: list[Tree] = []
        for j, entry in ((j, each) for (a, j), each in self.linear.items() if a == i):
            match entry:
                case "k2" | ("*", float(), "k2"):
                    terms.append(apply("*", substitute(entry, {"k2": 1.0}), (Operator(factors=("k2",)), names[j])))
                case _:
                    terms.append((Operator(factors=(entry,)), names[j]))
        return terms

    def _solved_fields(self, written: Written, energies: Mapping[str, Tree], at_edge: Tree) -> SolvedFields:
        """Each μ is taken alone, so that a factor which holds only other fields stays whole, and may be cancelled."""
        whole: dict[str, Tree] = {}
        interior: dict[str, Tree] = {}
        own = {name: i for i, name in enumerate(written.names) if name not in self.names}
        bulk: dict[str, Tree] = {}
        at_walls: dict[str, Tree] = {}
        for name, i in own.items():
            with about("model.energy"):
                force, at_walls[name] = (
                    variational_derivatives(each, [name], self.box)[0] for each in energies.values()
                )
            bulk[name] = total([force, *self._linear_terms(i, written.names)])
        with_walls = {name: apply("+", bulk[name], at_walls[name]) for name in bulk}
        with_edge = {name: apply("+", bulk[name], *variational_derivatives(at_edge, [name], self.box)) for name in bulk}
        for name, i in own.items():
            fluxes = written.fields[i].fluxes.values()
            if operations_in(*fluxes) & {"mu", "rate"} or solved_in(*fluxes):
                raise InputError(f"model.fields.{name}.flux: that of a solved field can't use μ, rates, flow or strain")
            whole[name] = sources.written_out(self.divergences.whole_source(i), "mu", with_walls)
            source = apply("+", self.divergences.plain_source(i), self.divergences.through_edge(i))
            interior[name] = sources.written_out(source, "mu", with_edge)
        return SolvedFields(written.fields[len(self.names) :], whole, interior, self.names, self.box)

    def _without_linear_terms(self, forces: list[Tree]) -> list[Tree]:
        """Move to Λ what solved fields add to some forces, where that is diagonal in Fourier space and positive. It
        is then implicit, and costs no transform.
        """
        found: dict[tuple[int, int], Tree] = {}
        rest: list[list[Tree]] = [[] for _ in forces]
        for i, force in enumerate(forces):
            for term in linear_terms(force, self.box.walls):
                factor, operator, name = term
                if (
                    isinstance(factor, float)
                    and name in self.names
                    and operator.factors
                    and self.box.is_diagonal(operator)
                ):
                    pair = i, self.names.index(name)
                    found[pair] = apply("+", found.get(pair, 0.0), apply("*", factor, self.box.multiplier(operator)))
                else:
                    rest[i].append(term.tree)
        if not (found and is_positive(found, self.box)):
            return forces
        self.linear = _added(self.linear, found)
        self.in_energy_only = _added(
            self.in_energy_only, {pair: apply("negative", each) for pair, each in found.items()}
        )
        return list(map(total, rest))

    def _write_out_energy(self, written: Written) -> None:
        """Write the energy without the solved fields' names, and leave Λ with the stepped fields' entries alone."""
        count = len(self.names)
        solved = list(enumerate(written.names))[count:]
        own = [apply("*", 0.5, name, term) for i, name in solved for term in self._linear_terms(i, written.names)]
        self.linear = {pair: each for pair, each in self.linear.items() if pair[0] < count}
        self.surface = self.solved.written_out(self.surface)
        self.energy = self.solved.written_out(total([self.energy, *own]))
        if self.solved.has_direct:  # most often its terms then need no solved field on the grid
            self.energy, entries = quadratic_part(
                with_the_same_mean(self.energy, self.box), self.names, self.box, lambda i, j: True
            )
            found = {pair: apply("+", apply("*", kappa, "k2"), rest) for pair, (kappa, rest) in entries.items()}
            self.in_energy_only = _added(self.in_energy_only, found)

    def _split_sources(self, is_noisy: bool, may_couple: bool) -> list[SplitSource]:
        """A field that takes another's rate as that is made must be solved alone, after the other."""
        coupled = {i for pair in self.coupled for i in pair}
        found = []
        split = [
            (source, {}) if i in coupled or self.box.has_domain else sources.without_rates(source, self.names, self.box)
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


def _added(one: Mapping[tuple[int, int], Tree], other: Mapping[tuple[int, int], Tree]) -> dict[tuple[int, int], Tree]:
    return {**one, **{pair: apply("+", one.get(pair, 0.0), each) for pair, each in other.items()}}
