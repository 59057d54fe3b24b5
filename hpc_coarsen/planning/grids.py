"""The grids that a run may work on: the first, from the box and the equation, and the ladder of finer ones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from hpc_coarsen.case.tables.schema import LONGEST_AXIS, Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import WAVE, Operator, distinct_parts, names_in
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.scales import derive
from hpc_coarsen.models.thermodynamics import double_well
from hpc_coarsen.planning.initial_estimates import expected_stiffness

Shape = tuple[int, ...]

RUNG = 1.15  # the least ratio of one spacing to the next. That weakens the grid's hold on an interface about tenfold
MOST_REFINEMENT = 32  # the ratio of the first spacing to the last
PROBED = 2**16  # points along the longest side of the grid on which an equation is asked for its own length
SHORTEST_TOLD = 0.7  # in spacings. An equation with no length of its own gives that of its grid, which is less
FEWEST_ACROSS = 32  # points along the longest side of a box, if the equation's own length asks for no more


def can_refine(case: Case, equation: Equation) -> bool:
    """Whether a finer grid would give a better answer, and there is a tolerance to say how good it must be.

    With thermal noise or a stencil the grid is part of the model. If no point affects another, every grid is exact.
    """
    operators = [part[0] for part in distinct_parts(*equation.rates) if isinstance(part, tuple)]
    is_local = not equation.systems and not any(
        any(each.orders) or names_in(*each.factors) & set(WAVE) for each in operators if isinstance(each, Operator)
    )
    return case.scheme.tolerance is not None and case.grid.laplacian == "spectral" and not is_local


def finer_shape(shape: Sequence[int]) -> Shape:
    """The next grid of the ladder. An axis of one point keeps it."""
    return tuple(fast_length(RUNG * n) if n > 1 else 1 for n in shape)


def ladder(shape: Sequence[int]) -> list[Shape]:
    """A grid, and each finer one up to the last that is tried."""
    shapes = [tuple(shape)]
    while (
        max(shapes[-1]) < MOST_REFINEMENT * max(shape) > MOST_REFINEMENT
        and max(finer_shape(shapes[-1])) <= LONGEST_AXIS
    ):
        shapes.append(finer_shape(shapes[-1]))
    return shapes


def fast_length(least: float) -> int:
    """The first even length from `least` on that has no prime factor above 5, and so is quick to transform."""
    odd_parts = (3**threes * 5**fives for threes, fives in itertools.product(range(15), range(11)))
    return min(odd << max(1, math.ceil(math.log2(least / odd) - 1e-9)) for odd in odd_parts)


def own_length(case: Case, equation: Equation) -> float:
    """The length that a grid must resolve, in the user's units. It is infinite if the equation has none, as diffusion
    has none, or if only the real start can tell.
    """
    if equation.wells is not None:
        return equation.wells.width / double_well.WIDTH
    derived = derive(equation, expected_stiffness(case, equation))
    is_that_of_the_grid = derived is None or derived.length < SHORTEST_TOLD * max(case.grid.spacing)
    return math.inf if derived is None or is_that_of_the_grid else derived.length


def shape_for(size: Sequence[float], length: float) -> list[int]:
    """The first grid of a box. Its spacing is at most the equation's own length."""
    spacing = min(max(size) / FEWEST_ACROSS, length)
    if max(size) / spacing > LONGEST_AXIS:
        raise InputError(
            f"grid.size is {max(size) / spacing:.3g} times the equation's own length, {spacing:.3g}, and an axis has "
            f"at most {LONGEST_AXIS:,} points; are the two in the same units?"
        )
    return [fast_length(side / spacing * (1 - 1e-6)) for side in size]
