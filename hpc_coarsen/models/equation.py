"""What the solver is told of an equation. Every way of writing a model becomes one of these."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.linearisation import Slope, linearised
from hpc_coarsen.formulas.operators import safe_where_flat
from hpc_coarsen.formulas.tree import Formula, Tree, evaluate, names_in
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.conditions import Condition
from hpc_coarsen.models.field import Field
from hpc_coarsen.models.mechanics.elastic_graph import ElasticGraph
from hpc_coarsen.models.mechanics.elasticity import Elasticity
from hpc_coarsen.models.mechanics.flow import Flow, FlowInDomain
from hpc_coarsen.models.mechanics.flow_graph import FlowGraph
from hpc_coarsen.models.mechanics.flow_in_domain import DomainFlowGraph
from hpc_coarsen.models.mechanics.linear_system import Setting, System, SystemTerms
from hpc_coarsen.models.model import Model, Units
from hpc_coarsen.models.nodes import Nodes
from hpc_coarsen.models.solved.block import SolvedBlock
from hpc_coarsen.models.solved.graph import SolvedGraph
from hpc_coarsen.models.stiffness_estimate import StiffnessEstimate
from hpc_coarsen.models.summary import Range, Span, Statistic, Summary

GRAPHS: dict[type, Callable[[Any, Setting], System]] = {
    SolvedBlock: SolvedGraph,
    Flow: FlowGraph,
    FlowInDomain: DomainFlowGraph,
    Elasticity: ElasticGraph,
}


class Wells(NamedTuple):
    """The phases of a double well and the interface between them, in the user's units."""

    phases: Span
    energies: Span  # f in each
    curvature: float  # the largest |f″| between them
    tension: float
    width: float  # of an interface: the distance between the phases over its steepest slope


class Kink(NamedTuple):
    """A field or a velocity that a force gives a slope at one wall. Its series is a little off in the cells there."""

    leaf: Tree
    side: str
    is_sheet: bool  # the force acts on the wall itself, and not in the cells beside it


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """∂φᵢ/∂t = −Mᵢ (Λᵢ φᵢ + ∂f/∂φᵢ) + sourceᵢ, in the model's units. Λ is the linear operator, such as κ k²."""

    fields: tuple[Field, ...]
    energy: Tree  # f

    estimator: Callable[[Equation, Summary, Span], StiffnessEstimate]
    """What estimates its stiffness, from this equation, the start, and the grid's smallest and largest k²."""

    means: Mapping[Statistic, Tree] = dataclasses.field(default_factory=dict)
    maxima: Mapping[Statistic, Tree] = dataclasses.field(default_factory=dict)
    """What that estimate needs averaged over the grid in every step, and what it needs the largest value of."""

    blocks: tuple[tuple[int, ...], ...] = ()
    """The fields whose implicit terms are solved together, in an order in which each has the rates that it needs."""

    cutoffs: tuple[float, ...] = ()
    """If there are any, the fields have no waves whose |k| along an axis reaches that axis's."""

    sloped_axes: tuple[int, ...] = ()
    kinks: tuple[Kink, ...] = ()
    """The axes at whose walls a flux, a value or a drift gives the fields a slope, and the other causes of one."""

    potentials: tuple[Tree, ...]
    rates: tuple[Tree, ...]
    """Each μ, and each ∂φ/∂t without noise, as one tree."""
    sources: tuple[Tree, ...] = ()
    """Each of those rates without what its mobility and any flow give. A `Model` has none."""

    systems: tuple[SystemTerms, ...] = ()
    """The systems that are solved in each step. The terms that they add to a field's equation are in its own."""
    solved: Mapping[str, Tree] = dataclasses.field(default_factory=dict)
    """What each solved field stands for. An equation that has any is in the user's units."""
    conditions: tuple[Condition, ...] = ()
    """What each state must meet. Their statistics are among the `means` and the `maxima`."""

    is_plain: bool = True
    """Whether it has only local terms, and each field's own M and Λ."""

    can_alias: bool = False
    """Whether it has products with derivatives, whose short waves are folded back by the grid and magnified."""

    check_start: Callable[[Equation, Summary], None] | None = None
    """The check that refuses a start from which the equation is ill-posed."""

    units: Units
    tension: float | None = None
    tau_power: int | None = None
    wells: Wells | None = None

    temperature: float = 0.0
    """kT, or if that changes in time, roughly its largest value."""
    thermal_energy: Tree = 0.0
    """kT as a function of the time."""

    is_driven: bool = False
    """Whether it is driven by noise, a source or a parameter that changes in time, so that the energy may rise."""

    is_placed: bool = False
    """Whether it depends on x, y or z or has a domain. The walls do not count."""

    needs: str = ""
    """The range outside which it is not defined, in words."""

    bounds: tuple[Span, ...] = ()
    """The range that it `needs`, as far as it is one for each field alone, in the user's units."""

    expressions: tuple[Tree, ...] = ()
    """All the trees that it was written with, in the user's units. A `Model` has none."""

    has_sources: bool = False

    model: Model | None = None
    """The `Model` of this equation, if one can express it."""

    lines: tuple[str, ...] = ()
    """The equation as text, in the user's units."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    @cached_property
    def is_timed(self) -> bool:
        """Whether it depends on t."""
        return "t" in names_in(*self.expressions)

    @property
    def arrays(self) -> tuple[str, ...]:
        """The names of all that a state holds: the fields, and then the answers of any systems."""
        return (*self.names, *(name for system in self.systems for name in system.stored))

    @cached_property
    def flow(self) -> Flow | None:
        """The system that carries the fields along, if there is one."""
        return next((each for each in self.systems if isinstance(each, Flow)), None)

    @cached_property
    def solid(self) -> Elasticity | None:
        """The system that the fields strain, if there is one."""
        return next((each for each in self.systems if isinstance(each, Elasticity)), None)

    @cached_property
    def solved_blocks(self) -> list[SolvedBlock]:
        """The solved fields whose answers are stored."""
        return [each for each in self.systems if isinstance(each, SolvedBlock) and each.stored]

    def graphs_of_systems(self, nodes: Nodes, box: Box, solves: bool) -> list[System]:
        """The graph of each system, whose values `nodes` then knows. Only a step `solves` them."""
        graphs = []
        first = len(self.names)
        for system in self.systems:
            setting = Setting(nodes, box, self.cutoffs, first, solves, is_noisy=self.temperature > 0)
            graphs.append(GRAPHS[type(system)](system, setting))
            first += len(system.stored)
        return graphs

    @property
    def has_variable_mobility(self) -> bool:
        return any(field.has_variable_mobility for field in self.fields)

    @cached_property
    def local_terms(self) -> Formula:
        """Each field's force, source and factor of the mobility, from arrays of the fields, x, y, z and t."""
        return Formula((self.names, *"xyzt"), [[each.force, each.source, each.mobility.factor] for each in self.fields])

    @cached_property
    def inputs(self) -> dict[str, set[str]]:
        """For each field, the fields that its rate holds."""
        return {name: names_in(rate) & set(self.names) for name, rate in zip(self.names, self.rates, strict=True)}

    @cached_property
    def rate_values(self) -> Formula:
        """The `rates` of uniform fields, from arrays of those and of x, y, z and t."""
        return Formula((self.names, *"xyzt"), [safe_where_flat(rate) for rate in self.rates])

    @cached_property
    def slopes(self) -> list[list[Slope]]:
        """The `rates`, linearised. What acts through a mean is left out, as it moves no wave."""
        found = [[each for each in linearised(rate, self.names) if not each.is_indirect] for rate in self.rates]
        return [[each._replace(coefficient=safe_where_flat(each.coefficient)) for each in row] for row in found]

    @cached_property
    def slope_values(self) -> Formula:
        """The coefficients of the `slopes` on uniform fields, from arrays of those and of x, y, z and t."""
        return Formula((self.names, *"xyzt"), [[each.coefficient for each in row] for row in self.slopes])

    @cached_property
    def statistic_values(self) -> Formula:
        """A list of f and the `means`, and a list of the `maxima`, from arrays of the fields, x, y, z and t."""
        return Formula((self.names, *"xyzt"), [[self.energy, *self.means.values()], list(self.maxima.values())])

    def is_even_in(self, names: Sequence[str]) -> bool:
        """Whether f stays the same when any one of some fields changes sign. It is tried at random values."""
        count = len(self.names)
        values = np.random.default_rng(0).uniform(0.1, 1, (count + 4, 8, 1))  # the fields, x, y, z and t
        signs = np.ones((count + 4, 1, 1 + len(names)))
        signs[list(map(self.names.index, names)), 0, range(1, 1 + len(names))] = -1
        energies = evaluate(self.energy, dict(zip((*self.names, *"xyzt"), values * signs, strict=True)))
        energies = np.broadcast_to(energies, (8, 1 + len(names)))
        return bool(np.allclose(energies, energies[:, :1], rtol=1e-9, atol=0))

    def summary_from(self, flat: Sequence[float]) -> Summary:
        """The reverse of `Summary.flat`. Statistics that an older checkpoint lacks are 0."""
        numbers = iter(flat)
        energy = next(numbers)
        ranges = tuple(Range(next(numbers), next(numbers), next(numbers)) for _ in self.fields)
        return Summary(energy, ranges, {name: next(numbers, 0.0) for name in (*self.means, *self.maxima)})

    def spans(self, summary: Summary) -> str:
        """Each field's range in the user's units, in words."""
        ends = [[self.units.offset + self.units.field * end for end in each[1:]] for each in summary.ranges]
        return ", ".join(f"{name} spans {a:.3g} to {b:.3g}" for name, (a, b) in zip(self.names, ends, strict=True))


def estimate_stiffness(equation: Equation, start: Summary, k2: Span, is_new: bool = True) -> StiffnessEstimate:
    """The estimate for a run from this start. A start for which the equation is not defined is refused, and so is one
    from which it is ill-posed, if the start `is_new`.
    """
    is_defined = math.isfinite(sum(start.flat()))
    if not is_defined and equation.lines:
        needs = f"; it needs {equation.needs}" if equation.needs else ""
        raise InputError(f"the equation is not finite for the starting field, in which {equation.spans(start)}{needs}")
    estimate = equation.estimator(equation, start, k2)  # a `Model` says there which of its functions fails
    if not is_defined:
        raise InputError("the energy of the starting field is not finite")
    if equation.check_start and is_new:
        equation.check_start(equation, start)
    return estimate
