"""The three kernels of a field whose mobility varies: μ to its gradient, that to a flux, and that to a pull.

A field that is not conserved has one component, and no derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Ints, Kernel, Real, Reals
from hpc_coarsen.compiled.normals import Draws, draw
from hpc_coarsen.models.equation import Field
from hpc_coarsen.schemes.scheme import Pacing, Scheme
from hpc_coarsen.spectral.derivatives import is_turned, multipliers, sign_of_real_part
from hpc_coarsen.spectral.modes import Lines, Modes, across_line, wave
from hpc_coarsen.spectral.round_trip import RoundTrip
from hpc_coarsen.spectral.stages import Points


class Parts(NamedTuple):
    """Where one field's things are, in the spectral sweeps."""

    array: int  # of the force, the first component and the pull
    others: int  # the first of the other components
    noise: int
    normalisation: Real
    state: Reals
    remainders: Reals  # V μ, for the modes that have a remainder
    rows: Ints  # where each line's are. Those with none but at the Nyquist mode along x share the first row,
    nyquist: Reals  # and that one waits here
    middle: int  # its place in a line


class Component(NamedTuple):
    """Of a flux."""

    array: int
    n: int  # the points of a line
    mobility: Reals  # as this rank's blocks are stored
    slope: Reals
    agitation: Real
    key: int
    step: int
    first_line: int  # the name of this rank's first, and how many there are to a plane
    rows: int
    by_plane: Reals  # the three add up to the factor of `slope` in the drift
    by_row: Reals
    along: Reals


def gradient_kernel(field: Field, scheme: Scheme, trip: RoundTrip) -> Kernel:
    symbols, rounded, of_wave = field.symbols, trip.real_dtype.type, multipliers(trip.pencils.grid, trip.real_dtype)
    is_paced, mode_rate = scheme.mode_rate is not None, scheme.mode_rate or _no_rate
    count, (move_x, move_y, move_z) = _moves(field, trip, transposed=False)

    def potential(k: tuple, phi: Any, force: Any, pacing: Pacing) -> Any:
        mobility, linear = symbols(*k)
        mu = rounded(linear) * phi + force
        return mu / np.sqrt(mode_rate(rounded(mobility) * pacing.mobility, rounded(linear), pacing)) if is_paced else mu

    def gradient(block: Lines, modes: Modes, parts: Parts, pacing: Pacing) -> None:
        values, state, remainders, size = block.values, parts.state, parts.remainders, block.array_size
        for line in range(block.first, block.stop):
            x, y = (
                parts.array * size + (line - block.first) * modes.n,
                parts.others * size + (line - block.first) * modes.n,
            )
            across, in_state, row = across_line(modes, line), line * modes.n, parts.rows[line]
            for i in range(modes.n):
                force = parts.normalisation * values[x + i]
                values[x + i] = potential(wave(modes, across, i), state[in_state + i], force, pacing)
            if count == 0:
                continue
            parts.nyquist[2 * line], parts.nyquist[2 * line + 1] = (
                values[x + parts.middle],
                values[x + parts.middle + 1],
            )
            for i in range(modes.n * (row > 0)):
                remainders[row + i] = values[x + i]
            for mode in range(modes.n // 2):
                i = 2 * mode
                p, q = values[x + i], values[x + i + 1]
                dp, dq = of_wave(*wave(modes, across, i)), of_wave(*wave(modes, across, i + 1))
                values[x + i], values[x + i + 1] = move_x(dp[0] * p, dq[0] * q)
                if count > 1:
                    values[y + i], values[y + i + 1] = move_y(dp[1] * p, dq[1] * q)
                if count > 2:
                    values[y + size + i], values[y + size + i + 1] = move_z(dp[2] * p, dq[2] * q)

    return gradient


def divergence_kernel(field: Field, is_noisy: bool, trip: RoundTrip) -> Kernel:
    """The remainder of k² acts with the largest mobility, and has a noise to match."""
    of_wave, (count, (move_x, move_y, move_z)) = (
        multipliers(trip.pencils.grid, trip.real_dtype),
        _moves(field, trip, True),
    )

    def divergence(block: Lines, modes: Modes, parts: Parts, pacing: Pacing) -> None:
        values, size = block.values, block.array_size
        for line in range(block.first, block.stop):
            start, across, row = (line - block.first) * modes.n, across_line(modes, line), parts.rows[line]
            x, y = parts.array * size + start, parts.others * size + start
            for mode in range(modes.n // 2):
                i = 2 * mode
                dp, dq = of_wave(*wave(modes, across, i)), of_wave(*wave(modes, across, i + 1))
                u, v = move_x(values[x + i], values[x + i + 1])
                p, q = dp[0] * u, dq[0] * v
                if count > 1:
                    u, v = move_y(values[y + i], values[y + i + 1])
                    p, q = p + dp[1] * u, q + dq[1] * v
                if count > 2:
                    u, v = move_z(values[y + size + i], values[y + size + i + 1])
                    p, q = p + dp[2] * u, q + dq[2] * v
                values[x + i], values[x + i + 1] = p, q
            for i in range(0 if row else parts.middle, modes.n if row else parts.middle + 2):
                m = pacing.mobility * of_wave(*wave(modes, across, i))[3]
                pull = m * (parts.remainders[row + i] if row else parts.nyquist[2 * line + i - parts.middle])
                if is_noisy:
                    pull -= np.sqrt(m) * values[parts.noise * size + start + i]
                values[x + i] += pull / parts.normalisation

    return divergence


def flux_kernel(is_noisy: bool, drifts: bool) -> Kernel:
    def flux(block: Points, component: Component, draws: Draws, stored: int) -> None:
        values, mobility, drawn, n = block.values, component.mobility, draws.values, component.n
        start = component.array * block.array_size
        for plane in range(block.plane0, block.plane1):
            for row in range(block.row0, block.row1, 2):
                partner = min(row + 1, block.row1 - 1)
                for i in range(2 * n):
                    values[start + i] *= mobility[stored + i]
                if is_noisy:
                    for which in range(4):  # for this step and the next, on each line of the pair
                        line = component.first_line + plane * component.rows + (partner if which > 1 else row)
                        draw(draws, which * (n + 4), n, component.key, line, component.step + which % 2)
                    for point in range(n):
                        i, size, other = 2 * point, component.agitation, 2 * (n + 4) + point
                        kicks = drawn[point] + drawn[n + 4 + point], drawn[other] + drawn[n + 4 + other]
                        values[start + i] -= size * np.sqrt(mobility[stored + i]) * kicks[0]
                        values[start + i + 1] -= size * np.sqrt(mobility[stored + i + 1]) * kicks[1]
                if drifts:
                    even, odd = component.by_row[row], component.by_row[partner]
                    for i in range(2 * n):
                        factor = component.by_plane[plane] + (odd if i & 1 else even) + component.along[i]
                        values[start + i] -= factor * component.slope[stored + i]
                start, stored = start + 2 * n, stored + 2 * n

    return flux


def _no_rate(m: Any, ell: Any, pacing: Pacing) -> Any:
    return m


def _moves(field: Field, trip: RoundTrip, transposed: bool) -> tuple[int, list[Callable[[Any, Any], tuple]]]:
    """How many derivatives there are, and for each axis what D does to the two parts of a mode."""

    def move(stays: bool, sign: Any) -> Callable[[Any, Any], tuple]:
        def moved(p: Any, q: Any) -> tuple:
            return (p, q) if stays else (q, sign * p) if transposed else (sign * q, p)

        return moved

    axes = trip.pencils.grid.axes
    moves = [move(is_turned(axis), trip.real_dtype.type(sign_of_real_part(axis))) for axis in [*axes, axes[-1]][:3]]
    return trip.pencils.dimension * field.is_conserved, moves
