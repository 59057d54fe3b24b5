"""The two phases of any double well, by the common tangent, and the interface between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.models.equation import Wells
from hpc_coarsen.models.summary import Span

ArrayFunction = Callable[[NDArray | float], NDArray]


def common_tangent(f: Callable, minima: Callable, mu: float, ends: Span, most: int, close: float) -> Span | None:
    """The two values of φ at which one line touches f, by at most `most` steps of Newton's method from the slope `mu`.

    `minima` gives the two minima of f − μ φ, if it has them, from μ and the last pair. As d(f − μ φ)/dμ = −φ in each,
    Newton's next μ is the slope of the chord between them. It stops once the two have moved no more than `close`.
    """
    for left in reversed(range(most)):
        if (found := minima(mu, ends)) is None or not left or math.dist(found, ends) <= close:
            break
        ends = found
        mu = float(f(found[1]) - f(found[0])) / (found[1] - found[0])
    return found


def find_wells(
    energy: Sequence[ArrayFunction], kappa: float, conserved: bool, hints: Sequence[float] = ()
) -> Wells | None:
    """The phases of an energy, given as f, f′ and f″, or None if it is no double well.

    A double well has just one concave part with a convex one on each side. It is looked for at every scale and not
    from the start, so every run of an equation has the same phases.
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
    inner = (phi[concave], phi[convex - 1])
    outer = (phi[max(first - 1, 0)], phi[last])

    def minima(mu: float, _: Span) -> Span | None:
        a = _last_true(lambda at: slope(at) > mu, inner[0], outer[0])
        b = _last_true(lambda at: slope(at) < mu, inner[1], outer[1])
        return None if a is None or b is None else (a, b)

    guess = float(slope(inner[0]) + slope(inner[1])) / 2 if conserved else 0.0
    if (found := common_tangent(f, minima, guess, inner, 8 if conserved else 1, 0.0)) is None:
        return None
    a, b = found
    mu = float(f(b) - f(a)) / (b - a)
    digits = 13 - math.floor(math.log10(b - a))  # so that round phases come out round
    a = round(a, digits) + 0.0
    b = round(b, digits) + 0.0

    between = np.linspace(a, b, 2001)
    stiffest = float(np.abs(curvature(between)).max())
    excess = np.maximum(f(between) - f(a) - mu * (between - a), 0)
    steepness = np.sqrt(2 * excess)
    # SciPy would take longer to load than all the rest of a start.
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
