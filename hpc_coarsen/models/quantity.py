"""A user's own quantity, as a tree that can be evaluated beside an equation."""

from __future__ import annotations

from hpc_coarsen.formulas.differentiation import Differentiator
from hpc_coarsen.formulas.operators import safe_where_flat
from hpc_coarsen.formulas.splines import undefined_beyond_tables
from hpc_coarsen.formulas.tree import Tree, substitute
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.text.scaling import Scaling
from hpc_coarsen.models.text.sources import written_out
from hpc_coarsen.models.text.wall_slopes import with_wall_slopes
from hpc_coarsen.models.text.wall_stencils import SIDES, WallStencils


def in_model_variables(tree: Tree, equation: Equation, box: Box) -> Tree:
    """A tree as a user wrote it, with each μ, rate and solved field written out. Its value is in the user's units."""
    names = equation.names
    kinks = () if box.has_domain else equation.kinks  # their resampling reaches along the whole axis
    axes = sorted({*equation.sloped_axes, *(SIDES.index(kink.side) // 2 for kink in kinks)})
    tree = Differentiator((*names, *equation.solved), box.dimension, box.walls)(tree)
    tree = with_wall_slopes(tree, [WallStencils(box, axis) for axis in axes], kinks)
    tree = substitute(undefined_beyond_tables(tree), equation.solved)
    tree = Scaling(names, equation.units).renamed(tree)
    for operation, meanings in (("mu", equation.potentials), ("rate", equation.rates)):
        tree = written_out(tree, operation, dict(zip(names, meanings, strict=True)))
    return safe_where_flat(tree)
