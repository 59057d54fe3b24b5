"""The terms at the edge of a domain, in the user's units. Each acts over the edge's width, with its area per volume."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.linearisation import linearised
from hpc_coarsen.formulas.operators import operations_in, replaced, total
from hpc_coarsen.formulas.tree import Map, Tree, apply
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.domain.arrays import AREA, CONTACT, EDGE, domain_map
from hpc_coarsen.models.text.terms import Written, WrittenField


def refuse_unsupported(written: Written) -> None:
    """Refuse the kinds of term that have no form in a domain."""
    if written.elasticity:
        raise InputError(
            "model.elasticity can't be used with grid.domain, which does not say whether the outside is empty, rigid "
            "or another solid. Leave the domain out, and let the moduli and the mobility depend on a map"
        )
    if written.flow and written.is_noisy:
        raise InputError("grid.domain can hold model.flow or model.temperature, but not both")
    if written.flow and written.flow.viscosity == 0:
        raise InputError("model.flow.viscosity: a fluid sticks to the edge of grid.domain, so it needs a viscosity")


def over_edge(tree: Tree, box: Box) -> Tree:
    """Turn an energy or a flux per area of the edge into a density."""
    return apply("*", domain_map(AREA, 1, box), tree)


def acts_at_edge(tree: Tree) -> bool:
    """Whether a tree has any of these terms."""
    return any(isinstance(each, Map) and each.name in (AREA, CONTACT) for each in operations_in(tree))


def holding_energy(fields: Sequence[WrittenField], kappas: Mapping[tuple[int, int], Tree], box: Box) -> Tree:
    """The density of the gradient energy between the fields and the values at which the edge holds them."""
    steps = {i: apply("-", field.name, field.values[EDGE]) for i, field in enumerate(fields) if EDGE in field.values}
    energy = total(apply("*", 0.5, kappa, steps[i], steps[j]) for (i, j), kappa in kappas.items())
    return apply("*", domain_map(CONTACT, 2, box), energy)


def inflow(field: WrittenField, source: Tree, fields: Sequence[WrittenField], box: Box) -> Tree:
    """What enters through the edge: a field's flux, and what its source diffuses from the values that are held there.

    A diffusivity is taken midway to those values, so that one which vanishes inside does not close the edge.
    """
    found = over_edge(field.fluxes.get(EDGE, 0.0), box)
    if EDGE not in field.values:
        return found
    values = {each.name: each.values[EDGE] for each in fields if EDGE in each.values}
    midway: dict[Tree, Tree] = {name: apply("*", 0.5, apply("+", name, value)) for name, value in values.items()}
    for slope in linearised(source, list(values)):
        name = list(values)[slope.field]
        orders = slope.operator.orders
        if slope.operator.factors == ("k2",) and not any(orders):
            share = -1.0
        elif not slope.operator.factors and sum(orders) == max(orders) == 2:
            share = 1 / box.dimension
        else:
            continue
        passed = apply("*", share, replaced(slope.coefficient, midway), apply("-", values[name], name))
        found = apply("+", found, apply("*", domain_map(CONTACT, 2, box), passed))
    return found
