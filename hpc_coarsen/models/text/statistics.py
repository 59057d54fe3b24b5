"""What each step measures on the grid for `MeasuredStiffness`, and how the scheme's bounds follow from that."""

from __future__ import annotations

from functools import partial

from hpc_coarsen.errors import about
from hpc_coarsen.formulas.linearisation import Slope, linearised
from hpc_coarsen.formulas.operators import IDENTITY, linear_terms, nonlocal_parts, total, typical_size
from hpc_coarsen.formulas.tree import WAVE, Tree, Variable, apply, evaluate
from hpc_coarsen.models.field import LARGEST_FACTOR, DerivativeRates
from hpc_coarsen.models.stiffness import measured
from hpc_coarsen.models.summary import Statistic
from hpc_coarsen.models.text.bounds import LOCAL, Linearised, TermBounds
from hpc_coarsen.models.text.gathered import Gathered
from hpc_coarsen.models.text.scaling import Scaling


class Statistics:
    """The statistics of an equation, in the model's units."""

    def __init__(self, terms: Gathered, scaling: Scaling) -> None:
        self._terms = terms
        self._scaling = scaling
        self._indices = range(len(terms.names))
        pairs = {(i, each.field) for i in self._indices for each in terms.force_slopes[i]} | set(terms.coupled)
        self.sharing = {pair for pair in pairs if not any(map(terms.mobility.is_zero, pair))}
        """The pairs of fields that share an energy or a mobility."""
        self._bounds = TermBounds(list(map(self._linearised, self._indices)), self.sharing, terms.box)
        self._intervals = list(map(self._bounds.of, self._indices))
        self._local = [[part.pop(LOCAL) for part in both] for both in self._intervals]

    @property
    def highest_power(self) -> float:
        """The highest power of k² by which the terms that are worked out on the grid multiply a wave."""
        return max((shape.power for both in self._intervals for part in both for shape in part), default=0.0)

    def means(self) -> dict[Statistic, Tree]:
        """The trees whose means over the grid are needed."""
        watched: list[Tree] = []
        for source in (each.rest for each in self._terms.sources):  # only what a step has on the grid in any case
            parts = [each.operand for each in linear_terms(source, self._terms.box.walls)]
            watched += map(self._scaling.rate, parts if nonlocal_parts(source) else [source])
        watched += [tree for name, tree in self._mobility_ends().items() if name.kind == measured.MOBILITY]
        return {measured.WALL_ENERGY: self._scaling.density(self._terms.surface), measured.WATCHED: total(watched)}

    def maxima(self) -> dict[Statistic, Tree]:
        """The trees whose largest values are needed. A checkpoint holds those in this order."""
        force = partial(self._scaling.density, derivatives=2)
        source = partial(self._scaling.rate, derivatives=1)
        found = {}
        for i, (of_force, of_source) in enumerate(self._local):
            found[Statistic(measured.CURVATURE, i)] = force(of_force.size)
            found[Statistic(measured.SOFTNESS, i)] = force(of_force.maxima[1])
            found[Statistic(measured.REACTION, i)] = source(of_source.size)
        found |= self._mobility_ends()
        for i, (in_force, in_source) in enumerate(self._intervals):
            terms = [map(force, each.maxima) for each in in_force.values()]
            terms += [map(source, each.maxima) for each in in_source.values()]
            for term, (upper, minus_lower) in enumerate(terms):
                found[Statistic(measured.COEFFICIENT, i, term)] = upper
                found[Statistic(measured.MINUS_COEFFICIENT, i, term)] = minus_lower
        for i in self._indices:
            found[Statistic(measured.COUPLING, i)] = self._scaling.rate(self._bounds.coupling(i))
        return found

    def derivative_rates(self, i: int, mobility: Tree) -> DerivativeRates:
        """The `DerivativeRates` of a field with this M(k).

        Each function of k has two bounds: the middle of its coefficient's range, and the distance from there to its
        ends.
        """
        terms = self._terms
        scaling = self._scaling
        (of_force, of_source) = self._intervals[i]
        mobility = apply("*", LARGEST_FACTOR, mobility)
        weights = self._bounds.weights
        diffusion = terms.diffusion
        shapes = [apply("*", mobility, scaling.number(shape.tree)) for shape in of_force]
        shapes += [scaling.number(shape.tree) for shape in of_source]
        bounds = tuple(Variable("bound", n) for n in range(2 * len(shapes)))
        implicit, explicit = (total(map(partial(apply, "*"), bounds[n::2], shapes)) for n in (0, 1))
        of_energy = total(
            apply("*", apply("+", *bounds[2 * n : 2 * n + 2]), scaling.number(shape.tree))
            for n, shape in enumerate(of_force)
        )
        cross = []  # several fields are never scaled
        for j in (j for j in self._indices if j != i):
            both_ways = apply("*", diffusion.get((i, j), 0.0), diffusion.get((j, i), 0.0))
            cross.append(apply("sqrt", apply("abs", both_ways)))
            if (i, j) in self.sharing:
                cross.append(apply("*", weights[i] / weights[j], mobility, apply("abs", terms.linear.get((i, j), 0.0))))
        own = scaling.rate(diffusion.get((i, i), 0.0), 1)
        return DerivativeRates(apply("+", own, implicit), explicit, total(cross), of_energy, bounds)

    def typical_linear(self, i: int) -> float:
        """A field's Λ at the grid's scale in the user's units, with the terms whose coefficients vary."""
        terms = self._terms
        wave = self._terms.box.grid_wave()
        own = abs(float(evaluate(terms.linear.get((i, i), 0.0), dict(zip(WAVE, wave, strict=True)))))
        slopes = [each for each in terms.force_slopes[i] if each.field == i and each.operator != IDENTITY]
        return own + typical_size([(each.coefficient, each.operator.symbol(*wave)) for each in slopes])

    def _mobility_ends(self) -> dict[Statistic, Tree]:
        """−M and M, for each field whose mobility varies."""
        matrix = self._terms.mobility
        found = {}
        for i in self._indices:
            if matrix.varies[i]:
                least, most = matrix.extremes(i)
                is_conserved = self._terms.fields[i].is_conserved
                found[Statistic(measured.MINUS_MOBILITY, i)] = self._scaling.mobility(
                    apply("negative", least), is_conserved
                )
                found[Statistic(measured.MOBILITY, i)] = self._scaling.mobility(most, is_conserved)
        return found

    def _linearised(self, i: int) -> Linearised:
        terms = self._terms
        field = self._terms.fields[i]
        is_zero = self._terms.mobility.is_zero(i)
        with about(f"{field.key}.source"):
            of_source = linearised(terms.sources[i].rest, terms.names)
        of_force = [] if is_zero else list(terms.force_slopes[i])
        if (folding := terms.folding(i)) is not None:
            of_force += [each._replace(coefficient=apply("*", -1 / folding, each.coefficient)) for each in of_source]
            of_source = []
        for slopes in (of_force, of_source):  # a field that takes this one's rate follows it, and acts back at once
            for each in list(slopes):
                if factor := terms.sources[each.field].rates.get(i):
                    slopes.append(Slope(i, apply("*", factor, each.coefficient), each.operator, is_indirect=True))
        k2 = terms.box.grid_wave()[0] if field.is_conserved else 1.0
        mobility = 1.0 if is_zero else apply("*", k2, terms.mobility.extremes(i)[1])
        others = [each for each in terms.sources[i].diffusion if each.field != i]
        typical = 0.0 if is_zero else typical_size([(mobility, 1.0)])
        return Linearised(field.name, of_force, of_source, others, mobility, typical, self.typical_linear(i))
