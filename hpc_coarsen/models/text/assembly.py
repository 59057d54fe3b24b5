"""Making an `Equation` of the terms that have been gathered, in the model's units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from hpc_coarsen.formulas.matrices import connected
from hpc_coarsen.formulas.operators import IDENTITY, linear_terms, nonlocal_parts
from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.splines import splines_in
from hpc_coarsen.formulas.tree import Tree, apply, names_in, substitute
from hpc_coarsen.models.conditions import Condition, Limit, statistics_of
from hpc_coarsen.models.domain.arrays import MEAN, QUADRATIC
from hpc_coarsen.models.domain.nodes import has_first_derivatives
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.field import Field
from hpc_coarsen.models.mechanics.linear_system import SystemTerms
from hpc_coarsen.models.stiffness.measured import MeasuredStiffness
from hpc_coarsen.models.stiffness.well_posed import check_well_posed
from hpc_coarsen.models.summary import Span, Statistic, Summary
from hpc_coarsen.models.text.edge import acts_at_edge
from hpc_coarsen.models.text.elastic_terms import check_moduli, scaled_solid
from hpc_coarsen.models.text.flow_terms import scaled_flow
from hpc_coarsen.models.text.gathered import Gathered
from hpc_coarsen.models.text.scaling import Scaling
from hpc_coarsen.models.text.statistics import Statistics


def assembled(terms: Gathered, scaling: Scaling, energies: Span | None, expressions: Sequence[Tree]) -> Equation:
    """The whole equation. `energies` are f in the phases, if it is a double well in its scaled form.
    `expressions` are all of its trees, as they were written.
    """
    names = terms.names
    units = scaling.units
    statistics = Statistics(terms, scaling)
    diffusion = terms.diffusion
    implicit = [*terms.coupled, *diffusion]
    by_rates = [(i, j) for i, source in enumerate(terms.sources) for j in source.rates]
    blocks = connected(len(names), implicit)

    def field(i: int) -> Field:
        name = names[i]
        (force, source) = terms.explicit_terms(i)
        mobility = terms.mobility.scaled(i, scaling)
        has_others = any(a == i != j for a, j in (*implicit, *by_rates))
        is_carried = terms.flow is not None and i in terms.flow.advected
        uses_others = names_in(force, source, *terms.fields[i].mobilities) & (
            {*names, *terms.solved.meanings, "t"} - {name}
        )
        has_inflow = terms.fields[i].fluxes or terms.fields[i].values or nonlocal_parts(terms.whole_sources[i])
        is_fed = bool(terms.divergences.sloped and (has_inflow or terms.solved.meanings))
        keeps_mean = terms.fields[i].is_conserved or mobility.is_zero
        return Field(
            name,
            mobility,
            scaling.density(terms.linear.get((i, i), 0.0), 2),
            scaling.density(force, 1),
            scaling.rate(source),
            cross_linear={j: scaling.density(each, 2) for (a, j), each in terms.linear.items() if a == i != j},
            diffusion={j: scaling.rate(each, 1) for (a, j), each in diffusion.items() if a == i},
            rates=terms.sources[i].rates,
            in_energy_only={j: each for (a, j), each in terms.in_energy_only.items() if a == i},
            derivative_rates=statistics.derivative_rates(i, mobility.bound),
            typical_linear=0.0 if mobility.is_zero else statistics.typical_linear(i) * units.field**2 / units.energy,
            amplitude=1.0 if energies else None,
            is_isolated=not (has_others or uses_others or is_carried or nonlocal_parts(terms.sources[i].rest)),
            is_fed_at_walls=is_fed or acts_at_edge(terms.whole_rates[name]),
            is_closed=terms.box.has_domain and keeps_mean and _only_diffuses(terms.sources_with_rates[name]),
            keeps_zero=not has_others and all(substitute(each, {name: 0.0}) == 0 for each in (force, source)),
        )

    mobilities = [each.mobilities for each in terms.fields]
    is_plain = not (implicit or nonlocal_parts(terms.energy, *terms.whole_sources, *sum(mobilities, [])))  # noqa: RUF017
    is_plain &= all(len(each) == 1 for each in mobilities) and not (terms.solved.meanings or terms.box.has_domain)
    whole_rates, whole_sources = (
        tuple(apply("*", units.time / units.field, scaling.renamed(trees[name])) for name in names)
        for trees in (terms.whole_rates, terms.sources_with_rates)
    )
    potentials = tuple(apply("*", units.field / units.energy, scaling.renamed(each)) for each in terms.potentials)
    lengths = tuple(length / units.length for length in terms.box.lengths)
    is_energy_local = all(each.operator == IDENTITY for slopes in terms.force_slopes for each in slopes)
    keeps_nyquist = terms.divergences.keeps_nyquist and is_energy_local
    drops_nyquist = statistics.highest_power >= 1 and not keeps_nyquist
    conditions = _conditions(terms, scaling)
    means, maxima = statistics_of(conditions)
    if terms.box.has_domain:
        means |= {Statistic(MEAN, i): name for i, name in enumerate(names)}
        means[QUADRATIC] = scaling.density(terms.quadratic)
        has_noisy_flux = terms.temperature != 0 and any(each.is_conserved for each in terms.fields)
        drops_nyquist = has_noisy_flux or has_first_derivatives(*whole_rates)
    systems: list[SystemTerms] = [*terms.solved.blocks]
    if terms.solid:
        systems.append(scaled_solid(terms.solid, scaling))
    if terms.flow:
        systems.append(scaled_flow(terms.flow, scaling, dict(zip(names, potentials, strict=True))))
    return Equation(
        fields=tuple(map(field, range(len(names)))),
        energy=scaling.density(terms.energy),
        estimator=partial(MeasuredStiffness, lengths=lengths, energies=energies),
        means=statistics.means() | means,
        maxima=statistics.maxima() | maxima,
        blocks=tuple(dict.fromkeys(blocks[i] for i in terms.order)),
        cutoffs=terms.box.cutoffs(units.length, without_nyquist=drops_nyquist),
        sloped_axes=tuple(along.axis for along in terms.divergences.sloped),
        kinks=terms.kinks,
        potentials=potentials,
        systems=tuple(systems),
        solved=terms.solved.meanings,
        conditions=conditions,
        rates=whole_rates,
        sources=whole_sources,
        is_plain=is_plain,
        can_alias=statistics.highest_power > 0,
        check_start=None if is_plain else partial(_check_start, terms, scaling),
        units=units,
        expressions=tuple(expressions),
    )


def _only_diffuses(rate: Tree) -> bool:
    """Whether every term of a rate is a divergence. A kernel's transpose is closed too, and may act on the mean."""
    return all(term.operator.is_closed and not term.operator(1.0) for term in linear_terms(rate))


def _conditions(terms: Gathered, scaling: Scaling) -> tuple[Condition, ...]:
    """The ranges of the tables and of the temperature, and the balances of the solved fields."""
    trees = [terms.energy, terms.temperature, *terms.whole_rates.values(), *terms.solved.meanings.values()]
    trees += [terms.solved.written_out(tree) for block in terms.solved.blocks for tree in block.interior]
    trees += [tree for system in (terms.flow, terms.solid) if system for tree in system.trees]
    found: list[Condition] = []
    for spline, argument in splines_in(*trees):
        found.append(Limit(scaling.number(argument), spline.allowed, partial(spline.out_of_range, text_of(argument))))
    if not isinstance(terms.temperature, float):
        found.append(Limit(scaling.number(terms.temperature), (0.0, math.inf), "model.temperature is {:.4g}".format))
    return (*found, *(each._replace(terms=list(map(scaling.number, each.terms))) for each in terms.solved.balances))


def _check_start(terms: Gathered, scaling: Scaling, equation: Equation, start: Summary) -> None:
    length = scaling.units.length
    box = terms.box
    middle = dict(zip("xyz", [*(each / length / 2 for each in box.lengths), 0.0, 0.0], strict=False))
    means = {name: each.mean for name, each in zip(terms.names, start.ranges, strict=True)}
    terms.mobility.check({**middle, **means, "t": 0.0}, scaling)
    if equation.solid:
        check_moduli(equation.solid, {**middle, **means, "t": 0.0}, " for the means of the starting fields")
    check_well_posed(equation, start, middle, [each / length for each in box.spacing])
