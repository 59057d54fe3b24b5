"""Kernels that copy between an exchange's tiles and a block of whole lines. `exchange.py` describes the layout.

Each takes the rectangle of lines s0 ≤ s < s1, i0 ≤ i < i1. `table` has a row (offset, start, count) for each peer.
"""

from __future__ import annotations

from typing import Any

from hpc_coarsen.parallel.intrinsics import prefetch
from hpc_coarsen.parallel.kernels import Complexes, Ints, Kernel

RUN = 8  # consecutive values of a line copied together, so that whole cache lines are used

AHEAD = 4  # panels; the hardware can't foresee the jump from one to the next


def padded(rows: Any) -> Any:
    """The rows that a panel takes up. A spare one keeps successive panels out of each other's cache sets."""
    return rows + (rows % 16 == 0)


def outer_copy(gather: bool) -> Kernel:
    def copy(
        tiles: Complexes, table: Ints, peers: int, own: int, width: int,
        s0: int, s1: int, i0: int, i1: int, lines: Complexes, s_stride: int, i_stride: int,
    ) -> None:  # fmt: skip
        columns = i1 - i0  # one panel
        for s in range(s0, s1):
            for peer in range(peers):
                start, count = table[3 * peer + 1], table[3 * peer + 2]
                panel = table[3 * peer] + (s * own + i0) * padded(count)
                for first in range(0, count, RUN):
                    for column in range(columns):
                        line = (s - s0) * s_stride + column * i_stride + start + first
                        tile = panel + first * columns + column
                        if first + RUN <= count:
                            for a in range(RUN):
                                _move(gather, tiles, tile + a * columns, lines, line + a)
                        else:
                            for a in range(count - first):
                                _move(gather, tiles, tile + a * columns, lines, line + a)

    return copy


def line_copy(gather: bool) -> Kernel:
    """As `outer_copy`, for tiles stored by lines."""

    def copy(
        tiles: Complexes, table: Ints, peers: int, own: int, width: int,
        s0: int, s1: int, i0: int, i1: int, lines: Complexes, s_stride: int, i_stride: int,
    ) -> None:  # fmt: skip
        for s in range(s0, s1):
            for peer in range(peers):
                start, count = table[3 * peer + 1], table[3 * peer + 2]
                for b in range(i0, i1):
                    tile = table[3 * peer] + (s * own + b) * count
                    line = (s - s0) * s_stride + (b - i0) * i_stride + start
                    for a in range(count):
                        _move(gather, tiles, tile + a, lines, line + a)

    return copy


def inner_copy(gather: bool) -> Kernel:
    def copy(
        tiles: Complexes, table: Ints, peers: int, own: int, width: int,
        s0: int, s1: int, i0: int, i1: int, lines: Complexes, s_stride: int, i_stride: int,
    ) -> None:  # fmt: skip
        for s in range(s0, s1):
            for peer in range(peers):
                start, count = table[3 * peer + 1], table[3 * peer + 2]
                for index in range((count + width - 1) // width):
                    first = index * width
                    columns = min(width, count - first)
                    panel = table[3 * peer] + (s * count + first) * padded(own)
                    for a in range(i0, i1):
                        line = (s - s0) * s_stride + (a - i0) * i_stride + start + first
                        for column in range(0, columns, 4):
                            prefetch(tiles, panel + a * columns + column + count * padded(own))  # the next s
                        for column in range(columns):
                            _move(gather, tiles, panel + a * columns + column, lines, line + column)

    return copy


def paired_copy(gather: bool, by_lines: bool = False) -> Kernel:
    """As `inner_copy`, for half spectra of real lines: two of them, u and v, share the complex line u + iv.

    Complex transforms vectorise better than real ones. A last line with no partner is paired with itself. Scattering
    leaves out the factor 1/2 of the untangling. Tiles stored `by_lines` are transposed on the way.
    """

    def copy(
        tiles: Complexes, table: Ints, peers: int, own: int, width: int,
        s0: int, s1: int, i0: int, i1: int, lines: Complexes, n: int,
    ) -> None:  # fmt: skip
        total, rows = (s1 - s0) * (i1 - i0), own if by_lines else padded(own)
        for peer in range(peers):
            start, count = table[3 * peer + 1], table[3 * peer + 2]
            for index in range((count + width - 1) // width):
                first = index * width
                columns = min(width, count - first)
                k0 = start + first
                a_stride, k_stride = (1, rows) if by_lines else (columns, 1)
                # The modes k = 0 and k = n/2 are their own mirror images.
                low, high = 1 if k0 == 0 else 0, min(columns, (n + 1) // 2 - k0)
                row, a = table[3 * peer] + (s0 * count + first) * rows, i0
                for pair in range((total + 1) // 2):
                    u = v = row + a * a_stride
                    row, a = (row, a + 1) if a + 1 < i1 else (row + count * rows, i0)
                    if 2 * pair + 1 < total:
                        v = row + a * a_stride
                        row, a = (row, a + 1) if a + 1 < i1 else (row + count * rows, i0)
                    if gather and not by_lines:
                        for column in range(0, 2 * columns, 4):
                            prefetch(tiles, u + column + AHEAD * width * rows)
                    k, mirror = pair * n + k0, pair * n + n - k0
                    for column in range(low, high):
                        shift = column * k_stride
                        _move_pair(gather, tiles, u + shift, v + shift, lines, k + column, mirror - column)
                    if low:
                        _move_real_pair(gather, tiles, u, v, lines, k)
                    if high < columns:
                        _move_real_pair(gather, tiles, u + high * k_stride, v + high * k_stride, lines, k + high)

    return copy


def _move(gather: bool, tiles: Complexes, tile: int, lines: Complexes, line: int) -> None:
    if gather:
        lines[line] = tiles[tile]
    else:
        tiles[tile] = lines[line]


def _move_pair(gather: bool, tiles: Complexes, u: int, v: int, lines: Complexes, k: int, mirror: int) -> None:
    if gather:
        p, q = tiles[u], tiles[v]
        lines[k] = complex(p.real - q.imag, p.imag + q.real)
        lines[mirror] = complex(p.real + q.imag, q.real - p.imag)
    else:
        p, q = lines[k], lines[mirror]
        tiles[v] = complex(p.imag + q.imag, q.real - p.real)
        tiles[u] = complex(p.real + q.real, p.imag - q.imag)


def _move_real_pair(gather: bool, tiles: Complexes, u: int, v: int, lines: Complexes, k: int) -> None:
    if gather:
        lines[k] = complex(tiles[u].real, tiles[v].real)
    else:
        tiles[v] = 2 * lines[k].imag
        tiles[u] = 2 * lines[k].real
