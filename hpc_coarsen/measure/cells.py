"""The Euler characteristic and the area of an interface, as sums over the cells that neighbouring points span.

A point is inside if its height is positive. Each rank has the cells whose lowest corner is its own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.codegen.arguments import Doubles, Ints, Singles
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region


class RankCells(NamedTuple):
    """A rank's cells, along three axes. The first ones are absent from a grid that has fewer."""

    heights: Singles
    counts: Ints
    corners: Ints  # by axis and cell: the offsets of its low and its high side, and 1 if the low side is its own
    weights: Doubles  # likewise: the share of it that lies in the box
    spacing: Doubles
    sums: Doubles  # the Euler characteristic, and the area


def cells_of(heights: NDArray, grid: Grid, own: Region) -> RankCells:
    """The cells of one rank's points, for `sum_cells`. `heights` has one more point than `own` on the high side of each
    axis.
    """
    absent = 3 - grid.dimension
    tables = [np.array([[0, 0, 1]])] * absent
    weights = [np.ones(1)] * absent
    for axis, part, stride in zip(grid.axes, own, heights.strides, strict=True):
        low = np.arange(part.stop - part.start) * (stride // heights.itemsize)
        table = np.column_stack([low, low + stride // heights.itemsize, np.ones_like(low)])
        # Beyond a wall lies the mirror image, so half a cell there has the same points on both sides.
        if axis.has_walls and part.stop == axis.n:
            table[-1, 1] = table[-1, 0]
        if axis.has_walls and part.start == 0:
            table = np.vstack([[0, 0, 0], table])
        tables.append(table)
        weights.append(np.where(table[:, 0] == table[:, 1], 0.5, 1.0))
    counts = np.array([len(table) for table in tables])
    spacing = np.array([1.0] * absent + [*grid.spacing])
    return RankCells(heights, counts, np.concatenate(tables), np.concatenate(weights), spacing, np.zeros(2))


def sum_cells(cells: RankCells) -> None:
    """A kernel that adds up the Euler characteristic and the area of the interface. An interface with the unit normal n
    crosses the edges along an axis in proportion to |n| along it. Counting each crossing as |n| times the face across
    it so gives the true area, where counting faces would be up to √3 too high.
    """
    f = cells.heights
    corners = cells.corners
    nx = cells.counts[0]
    ny = cells.counts[1]
    nz = cells.counts[2]
    hx = cells.spacing[0]
    hy = cells.spacing[1]
    hz = cells.spacing[2]
    euler = 0
    area = 0.0
    for i in range(nx):
        x0 = corners[3 * i]
        x1 = corners[3 * i + 1]
        for j in range(nx, nx + ny):
            y0 = corners[3 * j]
            y1 = corners[3 * j + 1]
            line = 0.0
            for k in range(nx + ny, nx + ny + nz):
                z0 = corners[3 * k]
                z1 = corners[3 * k + 1]
                f000 = f[x0 + y0 + z0]
                f001 = f[x0 + y0 + z1]
                f010 = f[x0 + y1 + z0]
                f011 = f[x0 + y1 + z1]
                f100 = f[x1 + y0 + z0]
                f101 = f[x1 + y0 + z1]
                f110 = f[x1 + y1 + z0]
                f111 = f[x1 + y1 + z1]
                a = int(f000 > 0)
                b = int(f001 > 0)
                c = int(f010 > 0)
                d = int(f011 > 0)
                e = int(f100 > 0)
                g = int(f101 > 0)
                p = int(f110 > 0)
                q = int(f111 > 0)

                ex = e * (x0 != x1)
                ey = c * (y0 != y1)
                ez = b * (z0 != z1)
                faces = ex * ey * p + ex * ez * g + ey * ez * d
                owned = a * corners[3 * i + 2] * corners[3 * j + 2] * corners[3 * k + 2]
                euler += owned * (1 - ex - ey - ez + faces - ex * ey * ez * p * g * d * q)

                if 0 < a + b + c + d + e + g + p + q < 8:
                    gx = abs((f100 - f000) + (f101 - f001) + (f110 - f010) + (f111 - f011)) / hx
                    gy = abs((f010 - f000) + (f011 - f001) + (f110 - f100) + (f111 - f101)) / hy
                    gz = abs((f001 - f000) + (f011 - f010) + (f101 - f100) + (f111 - f110)) / hz
                    if gx + gy + gz == 0:  # a saddle
                        gx = 1.0 * (x0 != x1)
                        gy = 1.0 * (y0 != y1)
                        gz = 1.0 * (z0 != z1)
                    across_x = ((a ^ e) + (b ^ g) + (c ^ p) + (d ^ q)) * gx * hy * hz
                    across_y = ((a ^ c) + (b ^ d) + (e ^ p) + (g ^ q)) * gy * hx * hz
                    across_z = ((a ^ b) + (c ^ d) + (e ^ g) + (p ^ q)) * gz * hx * hy
                    line += cells.weights[k] * (across_x + across_y + across_z) / math.sqrt(gx * gx + gy * gy + gz * gz)
            area += cells.weights[i] * cells.weights[j] * line / 4
    cells.sums[0] = euler
    cells.sums[1] = area
