"""The two phases of any double well, by the common tangent, and the interface between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.models.equation import Wells

Function = Callable[[NDArray | float], NDArray]


def find_wells(energy: Sequence[Function], kappa: float, conserved: bool, hints: Sequence[float] = ()) -> Wells | None:
    """`energy` is f, f′ and f″. A double well has just one concave part with a convex one on each side.

    It is looked for at every scale and not from the start, so every run of an equation has the same phases.
    """
    f, slope, curvature = energy
    sizes = np.geomspace(1e-12, 1e30, 8401)
    phi = np.unique(np.concatenate([-sizes, sizes, np.linspace(-1, 1, 4001), hints]))
    second = curvature(phi) + 0 * phi
    with np.errstate(all="ignore"):
        kinds = np.where(np.isfinite(second + f(phi)), np.where(second < 0, -1, 1), 0)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(kinds)) + 1, [len(phi) - 1]])
    humps = [i for i in range(len(edges) - 3) if kinds[edges[i : i + 3]].tolist() == [1, -1, 1]]
    if len(humps) != 1:
        return None
    first, concave, convex, last = edges[humps[0] : humps[0] + 4]
    inner, outer = (phi[concave], phi[convex - 1]), (phi[max(first - 1, 0)], phi[last])

    mu = float(slope(inner[0]) + slope(inner[1])) / 2 if conserved else 0.0
    for _ in range(8 if conserved else 1):  # Newton's method, as d(f − μφ)/dμ = −φ in each phase
        a = _last_true(lambda at: slope(at) > mu, inner[0], outer[0])  # noqa: B023
        b = _last_true(lambda at: slope(at) < mu, inner[1], outer[1])  # noqa: B023
        if a is None or b is None:
            return None
        mu = float(f(b) - f(a)) / (b - a)
    assert a is not None and b is not None
    digits = 13 - math.floor(math.log10(b - a))  # so that round phases come out round
    a, b = round(a, digits) + 0.0, round(b, digits) + 0.0

    between = np.linspace(a, b, 2001)
    stiffest = float(np.abs(curvature(between)).max())
    excess = np.maximum(f(between) - f(a) - mu * (between - a), 0)
    steepness = np.sqrt(2 * excess)
    simpson = (steepness[:-2:2] + 4 * steepness[1::2] + steepness[2::2]).sum() * (b - a) / 6000
    if not (np.isfinite(stiffest) and simpson > 0):
        return None
    root = float(np.sqrt(kappa))
    return Wells(
        (a, b), (float(f(a)), float(f(b))), stiffest, float(root * simpson), float(root * (b - a) / steepness.max())
    )


def _last_true(holds: Callable[[NDArray], NDArray], start: float, end: float) -> float | None:
    """Where something that holds at `start` first fails, on the way to `end`."""
    for _ in range(30):
        points = np.linspace(start, end, 257)
        if (failure := int(np.argmin(holds(points)))) == 0:
            return None
        if (start, end) == (points[failure - 1], points[failure]):
            break
        start, end = points[failure - 1 : failure + 1]
    return float(start)
