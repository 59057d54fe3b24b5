"""The graph of ∂φ/∂t. Every term of an equation reaches the solver through this file.

    μ = Λ φ + force,    ∂φ/∂t = −M μ + source + noise    or    ∇·(M ∇μ) + source + noise

In SI units M may be 10⁻⁴⁰ and μ 10⁴⁰, which single precision can't hold. So the graph multiplies M, and divides μ,
by each field's own unit of energy. That is a power of two, so no digit changes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.formulas.expression import Expression, double, operation, rounded, tree_of, where
from hpc_coarsen.formulas.matrices import cholesky
from hpc_coarsen.formulas.operators import typical_size
from hpc_coarsen.formulas.tree import WAVE, Tree, apply, names_in, substitute
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.domain.nodes import nodes_of
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.field import LARGEST_FACTOR, Field
from hpc_coarsen.models.mechanics.flow_graph import BOUNDS, FlowGraph
from hpc_coarsen.models.nodes import unit_near
from hpc_coarsen.models.stiffness_estimate import Stiffness
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import AxisValues, GridValues, Noise, NyquistModes, Parameter, kept, to_grid, to_modes

# The share of kT M′ in the drift that makes exp(−F/kT) stationary. The rest comes from using each ξ in two steps.
DRIFT = 0.75


class LinearPart(NamedTuple):
    """All that a scheme knows of a field's equation: ∂φ/∂t = −(mobility × linear + implicit) φ + N, and how stiff N
    can be.
    """

    mobility: Any  # M(k), or a bound on it
    linear: Any  # Λ(k)
    curvature: Any  # N's slope is at most mobility × curvature + reaction + explicit
    reaction: Any
    contrast: Any = 0.0  # the share by which the true mobility falls short of that bound, at worst
    implicit: Any = 0.0  # these three are the `DerivativeRates`
    explicit: Any = 0.0
    cross: Any = 0.0
    carried: Any = 0.0  # a bound on the rate that a flow adds to N's slope


class RightHandSide:
    """The graph of an equation's fields. Its `Parameter`s are the members of each field's `Stiffness`."""

    def __init__(self, equation: Equation, box: Box) -> None:
        self._fields = equation.fields
        self._box = box
        self.nodes = nodes_of(equation.names, box, is_noisy=equation.temperature > 0)
        self.systems = equation.graphs_of_systems(self.nodes, box, solves=True)
        self._equation = equation
        self._flow = next((each for each in self.systems if isinstance(each, FlowGraph)), None)
        self._advected = equation.flow.advected if equation.flow else ()
        self.energy_units = [_energy_unit(field, box) for field in self._fields]
        # The grid's last pass has set the time to that at which the step begins, and the noise is of its middle.
        middle = apply("+", graph.TIME, apply("*", 0.5, graph.DT))
        self._temperature: Any = np.maximum(Expression(substitute(equation.thermal_energy, {"t": middle})), 0.0)
        self._is_noisy = equation.temperature > 0
        self._heats = [2 * self._temperature / unit for unit in self.energy_units]
        self._kept: dict[Tree, Expression] = {}
        self.linear_parts = list(map(self._linear_part, range(len(self._fields))))
        self._passband = self.nodes.passband(equation.cutoffs)

    def parameters(self, i: int) -> list[Parameter]:
        """The parameters of a field, in the order of `Stiffness.flat`."""
        bounds = (f"bound {n}" for n in range(len(self._fields[i].derivative_rates.bounds)))
        return [Parameter(name, i) for name in (*Stiffness._fields[:-2], *bounds, *BOUNDS * (i in self._advected))]

    def increments(self, states: Sequence[Expression], steps: Sequence[Any]) -> list[Expression]:
        """Each field's h ∂φ/∂t with the noise of a time h, where its h in `steps` may depend on k. With h = 1 and no
        noise it is ∂φ/∂t, less the rates of other fields.
        """
        mus = [self._mu(i, states) for i in range(len(states))]
        found = []
        for i, (field, h) in enumerate(zip(self._fields, steps, strict=True)):
            source = self._source(i, states)
            if field.has_variable_mobility:
                found.append(h * source - np.sqrt(h) * self._transport(i, mus, np.sqrt(h)))
            else:
                pull = sum(each * mus[j] for j, each in self._mobility_row(i).items())
                found.append(h * (source - (rounded(pull) if field.mobility.fields else pull)) + self._noise(i, h))
        for i, carried in self._carried(states, steps).items():
            found[i] = found[i] - carried
        return [self._passband * each for each in found]

    def potential(self, i: int, states: Sequence[Expression]) -> Any:
        """The modes of a field's μ if they are not −∂φ/∂t / M, as its mobility varies or a flow carries it. Else 0."""
        return self._mu(i, states) if self._needs_potential(i) else 0.0

    def exchange(self, i: int, states: Sequence[Expression]) -> Expression:
        """A mode's term in ⟨μ (u·∇φ − source)⟩, the power that a field gives to the flow and to its source."""
        carried = self._flow.advection(self._fields[i].name) if self._flow and i in self._advected else 0.0
        return double(self.potential(i, states)) * self._passband * (carried - self._source(i, states))

    def implicit(self, block: Sequence[int], dampings: Sequence[Any]) -> list[list[Any]]:
        """The matrix M (s + Λ) + the other implicit rates, for some fields. `dampings` are each one's bound on M times
        its s.
        """
        matrix: dict[tuple[int, int], Any] = {(i, j): 0.0 for i in block for j in block}
        for i in block:
            field = self._fields[i]
            part = self.linear_parts[i]
            for k, mobility in self._mobility_row(i).items():
                other = self.linear_parts[k]
                damping = dampings[block.index(k)]
                if field.mobility.on_modes:
                    damping = where(other.mobility > 0, mobility / other.mobility, float(i == k)) * damping
                matrix[i, k] = matrix[i, k] + (damping + mobility * other.linear)
                for j, each in self._cross_linear(k).items():
                    matrix[i, j] = matrix[i, j] + mobility * self.nodes.of_wave(each)
            matrix[i, i] = matrix[i, i] + part.implicit
            for j in set(field.diffusion) - {i}:
                matrix[i, j] = matrix[i, j] + self.nodes.of_wave(field.diffusion[j])
        return [[matrix[i, j] for j in block] for i in block]

    def quadratic(self, i: int, states: Sequence[Expression]) -> Expression:
        """A mode's term in ⟨φᵢ Σ Λᵢⱼ φⱼ⟩. In some units, squares are beyond the range of single precision."""
        field = self._fields[i]
        unit = self.energy_units[i]
        modes = double(states[i])
        own = self.nodes.of_wave(field.linear) / unit if field.mobility.is_zero else double(self.linear_parts[i].linear)
        entries = [*field.cross_linear.items(), *field.in_energy_only.items()]
        others = sum(self.nodes.of_wave(each) * double(states[j]) for j, each in entries)
        return unit * own * modes**2 + others * modes

    def elastic(self, i: int, states: Sequence[Expression]) -> Any:
        """The part of `quadratic` that is twice an elastic energy."""
        terms = [term for system in self._equation.systems for term in system.quadratic_energy(i).items()]
        return sum(self.nodes.of_wave(tree) * double(states[j]) for j, tree in terms) * double(states[i])

    def _needs_potential(self, i: int) -> bool:
        field = self._fields[i]
        return field.has_variable_mobility or (i in self._advected and not field.mobility.is_zero)

    def _linear_part(self, i: int) -> LinearPart:
        field = self._fields[i]
        unit = self.energy_units[i]
        multiplier, operator = map(self.nodes.of_wave, field.symbols.result)  # type: ignore[arg-type]
        curvature, reaction = (Expression(Parameter(name, i)) for name in ("highest_curvature", "reaction"))
        most, least = self._extremes(i)
        contrast = where(most > 0, 1 - np.maximum(least, 0.0) / most, 0.0)
        implicit, explicit, cross, _ = self._derivative_rates(i)
        carried = self._flow_rate if i in self._advected and self._is_pushing(i) else 0.0
        others = map(rounded, (implicit, explicit, cross, carried))
        scaled = (unit * most * multiplier, operator / unit, curvature / unit)
        return LinearPart(*map(rounded, scaled), reaction, contrast, *others)  # type: ignore[call-arg]

    def _derivative_rates(self, i: int) -> list[Expression]:
        *rates, bounds = self._fields[i].derivative_rates
        meanings = dict(zip(bounds, self.parameters(i)[len(Stiffness._fields) - 2 :], strict=False))
        return list(
            map(self.nodes.of_wave, substitute(rates, {LARGEST_FACTOR: tree_of(self._extremes(i)[0]), **meanings}))
        )

    def _is_pushing(self, i: int) -> bool:
        """Whether a field drives the flow. One that is only carried along needs no stabiliser for that."""
        flow = self._equation.flow
        name = self._fields[i].name
        return flow is not None and (flow.potentials[name] != 0 or name in names_in(*flow.force))

    @cached_property
    def _flow_rate(self) -> Expression:
        """A bound on the rate that the flow adds. All fields share it, so that what they conserve together stays so."""
        assert self._flow is not None
        bounds = [[Expression(Parameter(name, i)) for name in BOUNDS] for i in self._advected]
        linears = [
            abs(self.nodes.of_wave(_bending(self._fields[i].linear))) + self._derivative_rates(i)[-1]
            for i in self._advected
        ]
        return self._flow.fastest_rate(bounds, linears, Expression(graph.DT))

    def _carried(self, states: Sequence[Expression], steps: Sequence[Any]) -> dict[int, Expression]:
        """h u·∇φ of each field that a flow carries. With noise, √h stands on each side, as in `_transport`."""
        names = {i: self._fields[i].name for i in self._advected}
        dt = Expression(graph.DT)
        if not (self._flow and self._is_noisy):
            return {i: steps[i] * self._flow.advection(name) for i, name in names.items()}  # type: ignore[union-attr]
        weights = {name: self._passband * rounded(np.sqrt(steps[i] / dt)) for i, name in names.items()}
        potentials = {}
        for i, name in names.items():
            unit = self.energy_units[i]
            mu = self._mu(i, states)
            if self._equation.has_sources or self._fields[i].mobility.is_zero:  # a source may be a part of that
                mu = self.nodes.on_modes(apply("/", self._equation.potentials[i], unit), i, f"μ_{name}")
            potentials[name] = unit * double(to_grid(weights[name] * mu, i, f"μ_{name}")) if tree_of(mu) else 0.0
        found = self._flow.noisy_advection(potentials, weights, dt, self._temperature)
        return {i: found[name] for i, name in names.items()}

    def _extremes(self, i: int) -> list[Any]:
        """The largest and the least value of the factor of a field's mobility that varies."""
        varies = self._fields[i].has_variable_mobility
        return [Expression(Parameter(name, i)) if varies else 1.0 for name in ("mobility", "least_mobility")]

    def _cross_linear(self, i: int) -> Mapping[int, Tree]:
        """The Λᵢⱼ that act on a field, in its unit of energy."""
        field = self._fields[i]
        unit = self.energy_units[i]
        return {} if field.mobility.is_zero else {j: apply("/", each, unit) for j, each in field.cross_linear.items()}

    def _mobility_row(self, i: int) -> dict[int, Any]:
        """Mᵢⱼ(k) in the unit of energy of each μⱼ, or if M varies, its bound."""
        row = {
            j: self.energy_units[j] * self.nodes.of_wave(each) for j, each in self._fields[i].mobility.on_modes.items()
        }
        return {j: rounded(each) if j == i else each for j, each in row.items()} or {i: self.linear_parts[i].mobility}

    def _product(self, multiplier: Tree, modes: Expression, is_own: bool) -> Expression:
        """One field's effect on another may be beyond the range of single precision, if their units are far apart."""
        factor = self.nodes.of_wave(multiplier)
        return rounded(factor) * modes if is_own else rounded(factor * modes)

    def _source(self, i: int, states: Sequence[Expression]) -> Expression:
        field = self._fields[i]
        explicit = self.nodes.on_modes(field.source, i, f"source of {field.name}")
        return explicit - sum(self._product(each, states[j], i == j) for j, each in field.diffusion.items())

    def _mu(self, i: int, states: Sequence[Expression]) -> Expression:
        field = self._fields[i]
        label = f"source of {field.name}" if field.mobility.is_zero else f"∂f/∂{field.name}"
        force = self.nodes.on_modes(apply("/", field.force, self.energy_units[i]), i, label)
        others = sum(self._product(each, states[j], False) for j, each in self._cross_linear(i).items())
        return self.linear_parts[i].linear * states[i] + force + others

    def _noise(self, i: int, h: Any) -> Any:
        """A field's noise over a time h, with a constant M. ξ has single precision, and its factor needs no more."""
        mobility = self._fields[i].mobility
        units = self.energy_units
        if mobility.is_zero or not self._is_noisy:
            return 0.0
        if not mobility.fields:
            return np.sqrt(operation("single", h * self._mobility_row(i)[i])) * self._noise_on_modes(i, i)

        def entry(a: int, b: int) -> Expression:
            return math.sqrt(units[a] * units[b]) * self.nodes.of_wave(self._fields[a].mobility.on_modes.get(b, 0.0))

        roots = cholesky([[entry(a, b) for b in mobility.fields] for a in mobility.fields])[mobility.fields.index(i)]
        pairs = zip(mobility.fields, roots, strict=False)
        return rounded(sum(np.sqrt(h) * root * self._noise_on_modes(i, j) for j, root in pairs))

    def _transport(self, i: int, mus: Sequence[Expression], root: Any) -> Expression:
        """Σ Dᵀ M D μ, or M μ for a field that is not conserved, less the noise. `increments` puts √h on one side of it
        and this puts it on the other, so that the product is symmetric, as the energy's fall and the noise need.
        """
        field = self._fields[i]
        box = self._box
        units = self.energy_units
        total = Expression(0.0)
        members = field.mobility.fields or (i,)
        heat = self._heats[i] / math.prod(box.spacing)  # 2 kT in a cell
        mus = [self._passband * root * mu for mu in mus]
        for axis in range(box.dimension) if field.is_conserved else [None]:
            along, axes = ("", ()) if axis is None else (f" along {'xyz'[axis]}", (axis,))
            derivative: Any = 1.0 if axis is None else Expression(graph.DERIVATIVE[axis])  # its signs cancel in Dᵀ M D
            matrix = [[self._on_grid(a, b, axis or 0) for b in members] for a in members]
            flux = Expression(0.0)
            for j, entry in zip(members, matrix[members.index(i)], strict=True):
                label = f"{'slope of ' if along else ''}μ_{self._fields[j].name}{along}"
                flux = flux + math.sqrt(units[j] / units[i]) * entry * to_grid(derivative * mus[j], j, label, axes)
            if self._is_noisy:
                flux = self._with_noise(flux, i, axis, matrix, heat, root)
            total = total + derivative * to_modes(flux, i, f"flux of {field.name}{along}", axes)
        if not field.is_conserved:
            return total
        remainder = rounded(units[i] * self._extremes(i)[0]) * Expression(graph.REMAINDER)  # it acts with the largest M
        noise = np.sqrt(remainder) * self._noise_on_modes(i, i)
        return total + remainder * kept(mus[i], NyquistModes("mu", i)) - noise

    def _with_noise(
        self,
        flux: Expression,
        i: int,
        axis: int | None,
        matrix: list[list[Expression]],
        heat: Any,
        root: Any,
        scale: Any = 1.0,
    ) -> Expression:
        """A field's M D μ on the grid, less the noise of that `matrix` M. `heat` is 2 kT in a cell; `root` is √h.

        A state holds the field times this `scale`.
        """
        mobility = self._fields[i].mobility
        members = mobility.fields or (i,)
        for j, size in zip(members, cholesky(matrix)[members.index(i)], strict=False):
            flux = flux - np.sqrt(heat) / 2 * size * operation("single", Expression(Noise("ξ", j, 1 + (axis or 0))))
        # Noise whose size depends on the field pushes it towards low M, unless kT div(√h Dᵀ M D √h) is added. That
        # needs only the diagonal of D √h, which is 0 along a periodic axis.
        if axis is None or axis in self._box.walls:
            diagonal = Expression((graph.Diagonal(AxisValues("diagonal", i, axis or 0), axis), tree_of(root)))
            slope = self._stored("slope", apply("*", self.energy_units[i], _along(mobility.slopes, axis or 0)))
            flux = flux - DRIFT * heat / 2 * rounded(diagonal) * slope / scale
        return flux

    def _on_grid(self, i: int, j: int, axis: int) -> Expression:
        """An entry of a mobility that varies, in the geometric mean of two units of energy."""
        entry = _along(self._fields[i].mobility.on_grid.get(j, (0.0,)), axis)
        return self._stored("mobility", apply("*", math.sqrt(self.energy_units[i] * self.energy_units[j]), entry))

    def _stored(self, name: str, tree: Tree) -> Expression:
        """A tree's values, kept on the grid for a later stage. Equal trees share an array."""
        if tree not in self._kept:
            self._kept[tree] = kept(Expression(self.nodes.on_grid(tree)), GridValues(name, len(self._kept)))
        return self._kept[tree]

    def _noise_on_modes(self, i: int, j: int) -> Expression:
        """√(2 kT) (ξₙ + ξₙ₊₁) / 2 in the unit of field i, where each ξ is that of field j, and has the variance
        1 / (cell volume) at each point.
        """
        size = np.sqrt(self._heats[i] / (2 * math.prod(self._box.lengths))) / 2
        return size * rounded(Expression(Noise("ξ", j)))


def _energy_unit(field: Field, box: Box) -> float:
    """A power of two near a field's Λ at the grid's scale, or if it has no Λ, near 1 / M."""
    mobility, linear = map(float, field.symbols(*box.grid_wave()))
    if stiffness := field.typical_linear or abs(linear):
        return unit_near(stiffness)
    if field.has_variable_mobility:
        mobility *= typical_size([(field.mobility.factor, 1.0)]) or 1.0
    return unit_near(1 / (mobility or 1.0))


def _bending(linear: Tree) -> Tree:
    """Half of Λ's second difference in k, which is κ k² for the usual Λ. It resists the bending of a pattern, even of
    one whose own waves have Λ = 0.
    """
    match linear:
        case "k2" | ("*", float(), "k2"):
            return linear
    twice = {name: apply("*", 4.0 if name == "k2" else 2.0, name) for name in WAVE}
    ends = apply("+", substitute(linear, twice), substitute(linear, dict.fromkeys(WAVE, 0.0)))
    return apply("-", apply("*", 0.5, ends), linear)


def _along(by_axis: tuple[Tree, ...], axis: int) -> Tree:
    return by_axis[axis % len(by_axis)]
