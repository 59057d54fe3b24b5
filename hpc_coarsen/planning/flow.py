"""From a case's [model.flow] to the terms of its flow. What can't be solved is refused here, by name."""

from __future__ import annotations

from hpc_coarsen.case.tables.mechanics_tables import FREE_SLIP, NO_SLIP, FlowTable
from hpc_coarsen.case.tables.model_table import ModelTable
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.case.tables.vocabulary import Vocabulary
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import Tree
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.models.mechanics.flow import Flow, FlowInDomain
from hpc_coarsen.models.text.wall_stencils import SIDES

KEY = "model.flow"


def with_flow_defaults(case: Case, table: ModelTable) -> ModelTable:
    """A model with the defaults of its flow, if it has one. A fluid with no viscosity can only slip along walls."""
    if table.flow is None:
        for name in (name for name, own in (table.fields or {}).items() if own.advected):
            raise InputError(f"model.fields.{name}.advected needs a flow; give [{KEY}]")
        return table
    flow = table.flow.with_defaults(viscosity=1.0, density=0.0, friction=0.0)
    if case.grid.build().walls:
        flow = flow.with_defaults(walls=NO_SLIP if case.vocabulary().energy("", flow.viscosity) else FREE_SLIP)
    return table.model_copy(update={"flow": flow})


def flow_of(case: Case, table: ModelTable, words: Vocabulary) -> Flow | None:
    """The flow of a model that has its defaults, in the user's units."""
    if (flow := table.flow) is None:
        return None
    grid = case.grid.build()
    viscosity = words.energy(f"{KEY}.viscosity", flow.viscosity)
    tables = table.field_tables()
    if grid.dimension == 1:
        raise InputError(f"{KEY} needs two or three axes: along a line, an incompressible fluid can't move")
    numbers = {key: words.constant(f"{KEY}.{key}", getattr(flow, key)) for key in ("density", "friction")}
    for key, value in {"viscosity": viscosity, **numbers}.items():
        if isinstance(value, float) and value < 0:
            raise InputError(f"{KEY}.{key} is negative")
    if viscosity == 0 and not numbers["friction"]:
        raise InputError(f"{KEY}: nothing resists this flow; give a viscosity or a friction above 0")
    axis = _no_slip_axis(flow, grid, viscosity)
    return (FlowInDomain if grid.has_domain else Flow)(
        viscosity=viscosity,
        density=numbers["density"],
        friction=numbers["friction"],
        force=words.vector(f"{KEY}.force", flow.force, may_vary=True),
        advected=tuple(i for i, name in enumerate(table.names) if tables[table.table_name(name)].advected is not False),
        no_slip_axis=axis,
        wall_velocities=_wall_velocities(flow, grid, axis, words),
    )


def _no_slip_axis(flow: FlowTable, grid: Grid, viscosity: Tree) -> int | None:
    if flow.walls is not None and not grid.walls:
        raise InputError(f'{KEY}.walls needs walls; set grid.boundary = "no-flux" along an axis')
    kinds = flow.walls if isinstance(flow.walls, list) else [flow.walls] * grid.dimension
    if len(kinds) != grid.dimension:
        raise InputError(f"{KEY}.walls should be one word, or one for each of the {grid.dimension} axes")
    axes = [axis for axis in grid.walls if kinds[axis] == NO_SLIP]
    if len(axes) > 1:
        mixed = ", ".join(f'"{NO_SLIP if axis == axes[-1] else FREE_SLIP}"' for axis in range(grid.dimension))
        raise InputError(
            f"{KEY}.walls: no slip can be solved on one axis only, and there are walls along "
            f"{' and '.join('xyz'[axis] for axis in axes)}. Make the others periodic, or give walls = [{mixed}] or "
            f'"{FREE_SLIP}"'
        )
    if axes and viscosity == 0:
        raise InputError(f'{KEY}.walls: a fluid with no viscosity can\'t have no slip; give walls = "{FREE_SLIP}"')
    return axes[0] if axes else None


def _wall_velocities(flow: FlowTable, grid: Grid, axis: int | None, words: Vocabulary) -> tuple[tuple[Tree, ...], ...]:
    given = flow.wall_velocity or {}
    found = {}
    for side, text in given.items():
        key = f"{KEY}.wall_velocity.{side}"
        across = SIDES.index(side) // 2
        if across not in grid.walls:
            raise InputError(f"{key}: there is no wall there; grid.boundary is periodic along {'xyz'[across]}")
        if across != axis:
            raise InputError(f'{key}: a wall with free slip can\'t drag the fluid; give {KEY}.walls = "{NO_SLIP}"')
        found[side] = words.vector(key, text, may_vary=False)
        for other in (other for other in grid.walls if found[side][other] != 0):
            raise InputError(f"{key}: a wall can only slide along a periodic axis, and {'xyz'[other]} has walls")
    if axis is None or not found:
        return ()
    return tuple(found.get(side, (0.0,) * grid.dimension) for side in SIDES[2 * axis : 2 * axis + 2])
