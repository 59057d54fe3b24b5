"""A flow as it was written: working out its derivatives, bringing it to the model's units, and describing it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from hpc_coarsen.errors import about
from hpc_coarsen.formulas.operators import safe_where_flat, typical_size
from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.tree import Tree, apply
from hpc_coarsen.models.mechanics.flow import Flow
from hpc_coarsen.models.text.scaling import Scaling
from hpc_coarsen.models.text.wall_stencils import SIDES


def flow_converted(flow: Flow, convert: Callable[[Tree], Tree]) -> Flow:
    """The flow with its viscosity and its force rewritten."""
    with about("model.flow"):
        return replace(flow, viscosity=convert(flow.viscosity), force=tuple(map(convert, flow.force)))


def scaled_flow(flow: Flow, scaling: Scaling, potentials: Mapping[str, Tree]) -> Flow:
    """The flow in the model's units, in which each field has one of these μ."""
    units = scaling.units
    names = list(potentials)
    speed = units.length / units.time
    viscosity = apply("*", 1 / units.time, scaling.density(flow.viscosity))
    return replace(
        flow,
        viscosity=viscosity,
        density=flow.density * speed**2 / units.energy,
        friction=flow.friction * speed * units.length / units.energy,
        force=tuple(apply("*", units.length, scaling.density(each)) for each in flow.force),
        wall_velocities=tuple(
            tuple(apply("*", 1 / speed, scaling.number(each)) for each in wall) for wall in flow.wall_velocities
        ),
        typical_viscosity=typical_value(viscosity),
        potentials={names[i]: safe_where_flat(potentials[names[i]]) for i in flow.advected},
        velocity_unit=speed,
        pressure_unit=units.energy,
    )


def typical_value(tree: Tree) -> float:
    """Roughly the size of a coefficient. It is 1 if that can't be told, unless the coefficient is 0."""
    return typical_size([(tree, 1.0)]) or float(tree != 0)


def flow_lines(flow: Flow, names: Sequence[str]) -> list[str]:
    """A flow's equation as text."""
    viscous = f"{flow.viscosity:g} ∇²u" if isinstance(flow.viscosity, float) else "∇·(η (∇u + ∇uᵀ))"
    terms = ["-∇p"]
    if flow.viscosity != 0:
        terms.append(viscous)
    if flow.friction > 0:
        terms.append(f"-{flow.friction:g} u")
    terms += [f"μ_{names[i]} ∇{names[i]}" for i in flow.advected]
    if any(flow.force):
        terms.append(f"[{', '.join(map(text_of, flow.force))}]")
    lines = [f"{f'{flow.density:g} (∂u/∂t + u·∇u)' if flow.density else 0} = {' + '.join(terms)}, ∇·u = 0"]
    if not isinstance(flow.viscosity, float):
        lines.append(f"η = {text_of(flow.viscosity)}")
    if flow.no_slip_axis is not None:
        for side, wall in zip(SIDES[2 * flow.no_slip_axis :], flow.wall_velocities or [(), ()], strict=False):
            lines.append(f"u = [{', '.join(map(text_of, wall))}] at {side}" if any(wall) else f"u = 0 at {side}")
    return lines
