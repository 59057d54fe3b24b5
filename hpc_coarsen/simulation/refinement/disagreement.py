"""By what share a field would differ on a finer grid, from a rehearsal of some steps on each.

The comparison knows nothing of the equation, so it sees pinning, aliasing, lost waves and the walls' error alike.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.padding import Padding, product_of
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, within
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.monitors.resolution import SHORT
from hpc_coarsen.simulation.refinement.shelf import Shelf
from hpc_coarsen.simulation.refinement.walls import WallEffects, wall_effects
from hpc_coarsen.stepping.motion import LEAST_ROUNDING, ROUNDING

AT_REST = 0.1  # a field is at rest if, at its speed, it would move less than so many of its lengths in the time so far
AT_REST_BY_WALLS = 0.5  # or, if it has a slope at a wall, less than this share of its reach
SETTLING = 0.1  # the share of the gap at a held wall that passes into long waves in a pair of steps, as it settles
UNPINNED = 0.12  # a field's own k² times the spacing², below which no grid holds it fast. A tanh has that at 0.55
SLIGHT_OFFSET = 5e-3  # of the reach
LEAST_REACH = 1e-3  # of its lengths. A field that is exactly at rest would otherwise need a grid that is exact
# The grid's hold on an interface averages out over the cells that it crosses. So a difference in speed may be larger by
# their number, up to this factor, if the share of the squared gradient that is in short waves is below SMOOTH.
MOST_ALLOWANCE = 15.0
SMOOTH = 2e-3
MOST_LASTING = 3.0  # reaches in the time so far. Faster motion goes to and fro, and a drift adds up where it does not
MOST_PAIRS_AHEAD = 15  # over which a drift that grows by inertia is followed. Viscosity ends that growth in time
UNSTABLE_GROWTH = 2.0  # of a drift from pair to pair. Under a steady force, that of a fluid with inertia grows by 5/3
MODES_AT_ONCE = 2**14


class Texture(NamedTuple):
    """Root mean squares of one field, and what follows from them."""

    size: float
    gradient: float
    own_k2: float  # ⟨(∇²φ)²⟩ / ⟨|∇φ|²⟩
    short_share: float  # of the squared gradient


class Differences(NamedTuple):
    """Root mean squares from two rehearsals of one field. A *drift* is the difference of their motions in a pair of
    steps. Stiff waves ring from step to step, which a pair hides.

    Drifts leave out the waves that are shorter than the field's own. Those differ at once, and lead nowhere.
    """

    earlier_drift: float
    drift: float  # in the last pair
    long_motion: float  # of the same waves in that pair, on the working grid
    long_gap: float  # between the two fields at the end
    earlier_parting: float  # the drifts of all waves
    parting: float
    motion: float  # of all waves
    gap: float
    offset: float  # the part of the gap that was there at once, and so is no drift


class Disagreement(NamedTuple):
    """What a comparison has found for one field."""

    share: float
    is_unstable: bool = False  # the grids part so fast that the step may be to blame


def disagreement(coarse: Shelf, fine: Shelf, field: int, span: float, reach: float, equation: Equation) -> Disagreement:
    """The larger of two shares: the drift over the motion, and the gap over the field's `reach`. Collective.

    The shelves hold the fields after each of three pairs of steps. `span` is the time of a pair, as a share of the time
    so far, and the reach is how far the field has moved in that time. If the equation gives it a slope at a wall,
    every grid has its own short waves there, and a place of rest that differs a little.
    """
    texture = texture_of(coarse, 2, field)
    found = _differences(coarse, fine, field, texture.own_k2)
    if not math.isfinite(sum(found)):
        return Disagreement(math.inf, is_unstable=True)
    rounding = max(ROUNDING * float(np.finfo(coarse.dtype).eps), LEAST_ROUNDING) * texture.size
    if not rounding:
        return Disagreement(0.0)

    walls = wall_effects(equation, field)
    has_kinks = any(walls)
    spacing = max(coarse.pencils.grid.spacing)
    by_own_length = texture.gradient / math.sqrt(texture.own_k2)  # its change, if it moved by that length
    reach = max(reach, LEAST_REACH * by_own_length, rounding)
    noise = rounding
    may_be_pinned = found.long_motion < found.drift and texture.own_k2 * spacing**2 > UNPINNED
    if not may_be_pinned:
        noise += _settling(found, reach, walls)
    at_rest = AT_REST_BY_WALLS * reach if has_kinks else min(AT_REST * by_own_length, reach)
    fading = 1 - found.drift / found.earlier_drift if found.earlier_drift else 0.0
    at_rest *= max(span, fading)  # a drift that fades adds up to little
    allowance = 1.0
    if texture.gradient and texture.short_share < SMOOTH:
        cells = found.motion / texture.gradient / span / spacing
        allowance = min(max(cells, 1.0), MOST_ALLOWANCE)
    drift = found.drift
    if equation.flow and equation.flow.density:  # an error of the force is one of the acceleration, and so builds up
        drift += max(drift - found.earlier_drift, 0.0) * min(1 / span, MOST_PAIRS_AHEAD)

    lasting_motion = min(found.long_motion, MOST_LASTING * reach * span)
    of_speed = (drift - noise) / max(math.hypot(allowance * lasting_motion, at_rest), rounding)
    if has_kinks:  # most of the gap is in the wall's thin layer, but a large one is too much wherever it is
        gap = max(found.long_gap - noise, SETTLING * found.gap - rounding)
    else:
        gap = found.gap - rounding + _gap_to_come(found, span, rounding) / allowance
    of_position = gap / reach
    share = max(of_speed, of_position, 0.0)
    if walls.is_wetted and reach > by_own_length:
        # The wall has made a pattern. Its error falls only as the square of the spacing, so the finer grid has much of
        # it too, and the whole follows by Richardson's extrapolation.
        share /= 1 - (max(fine.pencils.grid.spacing) / spacing) ** 2
    return Disagreement(share, found.drift > UNSTABLE_GROWTH * found.earlier_drift)


def error_of_solved(coarse: Shelf, fine: Shelf, array: int) -> float:
    """The error of a solved field on the working grid, as a share of its variation over the box. Collective.

    Beside a held wall it falls as the square of the spacing, so it follows from the gap by Richardson's extrapolation.
    """
    pencils = coarse.pencils
    texture = texture_of(coarse, 2, array)
    mean = pencils.comm.allreduce(float(coarse.get(2, array).real.flat[0]) if pencils.holds_mean else 0.0)
    variation = math.sqrt(max(texture.size**2 - mean**2, 0.0))
    least = max(ROUNDING * float(np.finfo(coarse.dtype).eps), LEAST_REACH**2) * texture.size
    found = _differences(coarse, fine, array, texture.own_k2)
    gap = max(found.long_gap, SETTLING * found.gap)  # the rest is how each series draws a slope at a wall
    share = max(gap - least, 0.0) / variation if variation > least else 0.0
    return share / (1 - (max(fine.pencils.grid.spacing) / max(pencils.grid.spacing)) ** 2)


def _gap_to_come(found: Differences, span: float, rounding: float) -> float:
    """How much further the grids would part, by a geometric series, in as long again as the run has taken.

    After short steps even the short waves have not yet settled, so the gap itself shows little.
    """
    fading = 1 - found.parting / found.earlier_parting if found.earlier_parting else 0.0
    return max(found.parting - rounding, 0.0) / max(fading, MOST_LASTING * span)


def _settling(found: Differences, reach: float, walls: WallEffects) -> float:
    """How much of a drift may come from the finer grid's settling at a wall, which leads nowhere.

    That can hide a true drift. So beside a wall energy it counts only at rest, or once the offset hardly matters.
    """
    is_at_rest = found.long_motion < AT_REST * found.drift
    if walls.is_wetted and (is_at_rest or found.offset < SLIGHT_OFFSET * reach):
        return found.offset
    return SETTLING * found.gap if walls.is_fed else 0.0


def texture_of(shelf: Shelf, state: int, field: int) -> Texture:
    """Measure a field. Collective."""
    grid = shelf.pencils.grid
    own = shelf.pencils.spectral_region
    *in_layer, across = grid.wavenumbers_in(own)
    k2_in_layer = np.ravel(sum(k**2 for k in in_layer))
    angle2_in_layer = np.ravel(sum((k * h) ** 2 for k, h in zip(in_layer, grid.spacing, strict=False)))
    sums = np.zeros(4)
    for slab in _slabs(shelf.pencils):
        power = _squares(shelf.get(state, field, slab), shelf.pencils, slab)
        k2_across = np.tile(across.reshape(-1, 2)[within(slab, own)[0]] ** 2, len(k2_in_layer) // 2)
        k2 = k2_across + k2_in_layer
        is_short = k2_across * grid.spacing[-1] ** 2 + angle2_in_layer > (SHORT * math.pi) ** 2
        gradient = power * k2
        sums += power.sum(), gradient.sum(), np.vdot(gradient, k2), np.vdot(gradient, is_short)
    square, gradient, curvature, short = shelf.pencils.comm.allreduce(sums)
    if not gradient > 0:
        return Texture(math.sqrt(square), 0.0, grid.k2_range()[0], 0.0)
    return Texture(math.sqrt(square), math.sqrt(gradient), curvature / gradient, short / gradient)


def distance_between(first: Shelf, second: Shelf, state: int, field: int) -> float:
    """The root-mean-square difference of a field, from the first shelf's newest state to one of the second's."""
    pencils = first.pencils
    square = 0.0
    for slab in _slabs(pencils):
        square += float(_squares(second.get(state, field, slab) - first.get(0, field, slab), pencils, slab).sum())
    return math.sqrt(pencils.comm.allreduce(square))


def _differences(coarse: Shelf, fine: Shelf, field: int, own_k2: float) -> Differences:
    pencils = fine.pencils
    padding = Padding(coarse.pencils, pencils)
    gathered = [padding.gather(coarse.get(pair, field)) for pair in range(3)]
    own = pencils.spectral_region
    of_layers, *others = (np.exp(-2 / own_k2 * k.reshape(-1, 2) ** 2) for k in pencils.grid.wavenumbers_in(own)[::-1])
    # Within a layer, the weights that add up its long waves and all its waves, for the real and the imaginary parts.
    is_long = product_of([np.ones((1, 2)), *others]).reshape(-1, 2)
    in_layer = np.stack([is_long * (1, 0), is_long * (0, 1), np.ones_like(is_long)]).reshape(3, -1).T
    by_layer = np.empty((5, pencils.spectral_shape[0], 3))
    for slab in _slabs(pencils):
        ours = [padding.piece(each, slab) for each in gathered]
        first, second, third = (fine.get(pair, field, slab) - ours[pair] for pair in range(3))
        arrays = (second - first, third - second, ours[2] - ours[1], third, 2 * first - second)
        for sums, each in zip(by_layer, arrays, strict=True):
            squares = np.square(each.view(each.real.dtype), dtype=float)
            sums[within(slab, own)[0]] = squares.reshape(len(each), -1) @ in_layer
    multiplicity = pencils.grid.multiplicity()[own[0]]
    long_waves = (by_layer[:4, :, :2] * of_layers).sum(axis=-1) @ multiplicity
    return Differences(
        *np.sqrt(pencils.comm.allreduce(np.append(long_waves, by_layer[..., 2] @ multiplicity))).tolist()
    )


def _slabs(pencils: Pencils) -> Iterator[Region]:
    """Cut this rank's modes across the last axis, into pieces that stay in the cache."""
    own, *others = pencils.spectral_region
    step = max(1, MODES_AT_ONCE // math.prod(pencils.spectral_shape[1:]))
    for first in range(own.start, own.stop, step):
        yield slice(first, min(first + step, own.stop)), *others


def _squares(modes: NDArray, pencils: Pencils, slab: Region) -> NDArray:
    """Each part's term in the mean square, by layer. In some units that is beyond the range of single precision."""
    squares = np.square(modes.view(modes.real.dtype), dtype=float).reshape(len(modes), -1)
    squares *= pencils.grid.multiplicity()[slab[0], None]
    return squares
