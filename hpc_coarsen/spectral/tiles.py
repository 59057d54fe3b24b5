"""Kernels that gather whole lines from an exchange's panels, and scatter them back. `Exchange` describes the layout."""

from __future__ import annotations

from typing import NamedTuple

from hpc_coarsen.compiled.arguments import Complexes, Ints, Kernel
from hpc_coarsen.compiled.intrinsics import prefetch, take
from hpc_coarsen.compiled.vectors import LANES, load, mirrored, store, sum_and_difference, times_i, transpose

PEER = (0,) * 5
AHEAD = 6  # panels; the hardware can't foresee the jump from one to the next
BAND = 32  # rows of a panel that are transposed together
STREAM = 2048  # elements ahead, within a panel


class Tiles(NamedTuple):
    """An exchange's memory, as kernels see it."""

    buffer: Complexes
    peers: Ints
    peer_count: int
    rank: int
    rows: Ints
    depth: int
    width: int


class Rectangle(NamedTuple):
    """The lines s0 ≤ s < s1, a0 ≤ a < a1, each of n elements, and where they are."""

    s0: int
    s1: int
    a0: int
    a1: int
    n: int
    pitch: int
    lines: Complexes


def outer_copy(gather: bool) -> Kernel:
    """The kernel that gathers or scatters this rank's own panels, whose columns a0 ≤ b < a1 are the lines. They are
    stored as [s][b].

    The FFT could read a panel itself, but it does so in an order that memory serves at a third of the speed.
    """

    def copy(tiles: Tiles, part: Rectangle, array: int) -> None:
        buffer, lines, n, pitch, columns = tiles.buffer, part.lines, part.n, part.pitch, part.a1 - part.a0
        _, _, count, rows, _ = take(tiles.peers, 5 * tiles.rank, 1, PEER)
        whole_rows, whole_columns = n // LANES * LANES, columns // LANES * LANES
        for s in range(part.s0, part.s1):
            panel, line = ((array * tiles.depth + s) * count + part.a0) * rows, (s - part.s0) * columns * pitch
            for first in range(0, whole_rows, BAND):
                for b in range(0, whole_columns, LANES):
                    for a in range(first, min(first + BAND, whole_rows), LANES):
                        if gather:
                            ahead = panel + first * columns + b * BAND + (a - first) * LANES + STREAM
                            for i in range(LANES):
                                prefetch(buffer, ahead + LANES * i)
                            transpose(buffer, panel + a * columns + b, columns, lines, line + b * pitch + a, pitch)
                        else:
                            transpose(lines, line + b * pitch + a, pitch, buffer, panel + a * columns + b, columns)
            for b in range(columns):
                for a in range(whole_rows if b < whole_columns else 0, n):
                    if gather:
                        lines[line + b * pitch + a] = buffer[panel + a * columns + b]
                    else:
                        buffer[panel + a * columns + b] = lines[line + b * pitch + a]

    return copy


def inner_copy(gather: bool) -> Kernel:
    """The kernel that gathers or scatters lines across the panels of all ranks. The lines are stored as [a][s]."""

    def copy(tiles: Tiles, part: Rectangle, array: int) -> None:
        buffer, lines, width = tiles.buffer, part.lines, tiles.width
        for s in range(part.s0, part.s1):
            for peer in range(tiles.peer_count):
                origin, start, count, rows, listed = take(tiles.peers, 5 * peer, 1, PEER)
                for index in range((count + width - 1) // width):
                    first = index * width
                    columns = min(width, count - first)
                    whole = columns // LANES * LANES
                    panel = origin + ((array * tiles.depth + s) * count + first) * rows
                    for a in range(part.a0, part.a1):
                        row = panel + tiles.rows[listed + a] * columns
                        line = ((a - part.a0) * (part.s1 - part.s0) + s - part.s0) * part.pitch + start + first
                        for column in range(0, whole, LANES):
                            prefetch(buffer, row + column + count * rows)  # the next s
                            if gather:
                                store(lines, line + column, load(buffer, row + column))
                            else:
                                store(buffer, row + column, load(lines, line + column))
                        for column in range(whole, columns):
                            if gather:
                                lines[line + column] = buffer[row + column]
                            else:
                                buffer[row + column] = lines[line + column]

    return copy


def paired_copy(gather: bool) -> Kernel:
    """As `inner_copy`, for the half spectra of real lines. Two of them, u and v, share the complex line u + iv, stored
    as [s][pair].

    Complex transforms vectorise better than real ones. A last line with no partner is paired with itself. Scattering
    leaves out the factor 1/2 of the untangling.
    """

    def copy(tiles: Tiles, part: Rectangle, array: int) -> None:
        buffer, lines, width, n = tiles.buffer, part.lines, tiles.width, part.n
        pairs, last, pitch = (part.a1 - part.a0 + 1) // 2, part.a1 - part.a0 - 1, part.pitch
        for s in range(part.s0, part.s1):
            for peer in range(tiles.peer_count):
                origin, start, count, rows, listed = take(tiles.peers, 5 * peer, 1, PEER)
                for index in range((count + width - 1) // width):
                    first = index * width
                    columns, k0 = min(width, count - first), start + first
                    panel = origin + ((array * tiles.depth + s) * count + first) * rows
                    # The modes k = 0 and k = n/2 are their own mirror images.
                    low, high = int(k0 == 0), min(columns, (n + 1) // 2 - k0)
                    whole = low + max(high - low, 0) // LANES * LANES
                    first_line, slots = (s - part.s0) * pairs * pitch, listed + part.a0
                    for column in range(low, whole, LANES):
                        for pair in range(pairs):
                            u = panel + column + tiles.rows[slots + 2 * pair] * columns
                            v = panel + column + tiles.rows[slots + min(2 * pair + 1, last)] * columns
                            line = first_line + pair * pitch
                            k, mirror = line + k0 + column, line + n - k0 - column - LANES + 1
                            if gather:
                                prefetch(buffer, u + AHEAD * width * rows)
                                prefetch(buffer, v + AHEAD * width * rows)
                                plus, minus = sum_and_difference(load(buffer, u), times_i(load(buffer, v)))
                                store(lines, k, plus)
                                store(lines, mirror, mirrored(minus))
                            else:
                                plus, minus = sum_and_difference(mirrored(load(lines, mirror)), load(lines, k))
                                store(buffer, v, times_i(minus))
                                store(buffer, u, plus)
                    for rest in range(low + columns - whole):  # the columns at either end
                        column = whole + rest - low if rest >= low else 0
                        for pair in range(pairs):
                            u = panel + column + tiles.rows[slots + 2 * pair] * columns
                            v = panel + column + tiles.rows[slots + min(2 * pair + 1, last)] * columns
                            line = first_line + pair * pitch
                            k, mirror = line + k0 + column, line + (n - k0 - column) * (column >= low)
                            if not gather:
                                p, q = lines[k], lines[mirror]
                                buffer[v] = complex(p.imag + q.imag, q.real - p.real)
                                buffer[u] = complex(p.real + q.real, p.imag - q.imag)
                            elif k == mirror:
                                lines[k] = complex(buffer[u].real, buffer[v].real)
                            else:
                                p, q = buffer[u], buffer[v]
                                lines[k] = complex(p.real - q.imag, p.imag + q.real)
                                lines[mirror] = complex(p.real + q.imag, q.real - p.imag)

    return copy
