"""The transform along the last axis, between the half spectra in the tiles and real rows in the scratch arrays.

In the tiles the lanes run along this axis, so here alone squares of vectors are transposed. Two real rows u and v are
transformed as the one complex row z = u + iv, whose modes are Z[k] = U[k] + iV[k] and Z[n − k] = U[k]* + iV[k]*. So a
cell holds two rows for each lane.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import Rectangle
from hpc_coarsen.backends.cpu.codegen.arguments import Ints, Packed, address, pack
from hpc_coarsen.backends.cpu.codegen.call_list import Calls
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.vector_code import Code, Complex
from hpc_coarsen.backends.cpu.exchange.exchange import Exchange
from hpc_coarsen.backends.cpu.transforms.addresses import Addresses, addresses
from hpc_coarsen.backends.cpu.transforms.fft.plan import Line, LineFFT, Plan, run

# A line of scratch has elements beyond its end: for the mirror images of k = 0 and k = n/2, and for spare lanes.
SPARE_ELEMENTS = 3


class Rows(NamedTuple):
    """The rows along the last axis, for one direction of the transform."""

    plan: Plan
    n: int
    per_plane: int  # how many rows this rank has in each
    cells: Addresses
    scratch: int  # the address of the first array's, and the bytes from one to the next
    scratch_pitch: int
    offsets: Ints  # of the elements of a contiguous line
    modes: Ints  # by [cell, lane]: the offsets of Z[k] and of Z[n − k]
    singles: int  # the modes that are their own mirror images
    single_offsets: Ints


def transform_rows(code: Code, block: Rectangle, rows: Rows, array: int, *, forward: bool) -> None:
    """The kernel for one array's rows of a block."""
    next_line = code.variable(rows.scratch + array * rows.scratch_pitch)
    for s in code.range(block.s0, block.s1):
        for cell in code.range(block.i0, block.i1):
            rows.cells.find(code, array, s, cell)
            line = Line(rows.offsets, next_line[0])
            if forward:
                run(code, rows.plan, line, line, line.base)
                _separate(code, rows, line.base)
            else:
                _combine(code, rows, line.base, rows.per_plane - 1 - cell * 2 * code.lanes)
                run(code, rows.plan, line, line, line.base)
            next_line[0] += (rows.n + SPARE_ELEMENTS) * code.element_bytes


def _combine(code: Code, rows: Rows, line: int, last_row: int) -> None:
    """From U and V in the cells to Z in the line. Rows beyond the last repeat it."""
    lanes = code.lanes
    size = code.element_bytes
    parts = (0, code.vector_bytes)
    by_row = [code.smaller(row, last_row) * size for row in range(2 * lanes)]
    for i in code.range(0, rows.cells.length):
        cell = rows.cells.table[i]
        for part, other in (parts, parts[::-1]):  # the real parts of Z, and then the imaginary, to spare registers
            u = code.transposed([code.load(cell + row + part) for row in by_row[:lanes]])
            v = code.transposed([code.load(cell + row + other) for row in by_row[lanes:]])
            for lane, (a, b) in enumerate(zip(u, v, strict=True)):
                for side, value in enumerate((a + b, b - a) if part else (a - b, a + b)):
                    code.store(line + rows.modes[2 * (i * lanes + lane) + side] + part, value)
    for i in code.range(0, rows.singles):  # the mean leaves out the imaginary parts of U and V, which should be 0
        place = line + rows.single_offsets[i]
        image = line + (rows.n + i) * size
        code.store_element(place, (code.load_element(place) + code.load_element(image)).scaled(0.5))


def _separate(code: Code, rows: Rows, line: int) -> None:
    """From Z in the line to 2U and 2V in the cells. Spare lanes get zeros."""
    lanes = code.lanes
    size = code.element_bytes
    parts = (0, code.vector_bytes)
    code.store_element(line + (rows.n + SPARE_ELEMENTS - 1) * size, Complex(code.vector(0.0), code.vector(0.0)))
    for i in code.range(0, rows.cells.length):
        cell = rows.cells.table[i]
        for part, other in (parts, parts[::-1]):
            places = [[line + rows.modes[2 * (i * lanes + lane) + side] for side in (0, 1)] for lane in range(lanes)]
            pairs = [[code.load(place + part) for place in both] for both in places]
            u = code.transposed([mode - image if part else mode + image for mode, image in pairs])
            v = code.transposed([mode + image if part else image - mode for mode, image in pairs])
            for lane in range(lanes):
                code.store(cell + lane * size + part, u[lane])
                code.store(cell + (lanes + lane) * size + other, v[lane])


class LastAxis:
    """The transform along the last axis, whose modes are in an exchange."""

    def __init__(self, exchange: Exchange, fft: LineFFT, scratch: NDArray, kernels: KernelCache) -> None:
        layout = exchange.layout
        n = len(fft.order)
        self._fft = fft
        size = layout.element_bytes
        shares = [range(each.b.start, each.b.stop) for each in exchange.layouts]
        k = np.concatenate([[*share, *[-1] * (-len(share) % layout.lanes)] for share in shares])
        places = fft.order.argsort().astype(np.int64)
        singles = [0, n // 2][: 2 - n % 2]
        # Taking the cells in this order makes the lanes go through the line in runs, and not in leaps.
        k = k.reshape(-1, layout.lanes)
        k = k[places[k[:, 0]].argsort()].ravel()
        shared = (address(scratch), scratch.strides[0], np.arange(n, dtype=np.int64) * size)
        self._rows = {}
        self._kernels = {}
        for forward in (True, False):
            modes = np.stack([places[k], places[-k % n]], axis=1)
            modes[k < 0] = n + SPARE_ELEMENTS - 1
            if not forward:
                for spare, single in enumerate(singles):
                    modes[k == single, 1] = n + spare
            plan = fft.plans[forward] if n > 1 else fft.plans[forward]._replace(passes=0)  # as in 1D
            cells = addresses(exchange, False, forward, k[:: layout.lanes])
            count = layout.a.stop - layout.a.start
            rows = Rows(plan, n, count, cells, *shared, modes * size, len(singles), places[singles] * size)
            self._rows[forward] = pack(rows)
            self._kernels[forward] = kernels.request(Generated(transform_rows, layout.lanes, forward=forward))

    def inverse(self, calls: Calls, block: Packed, array: int) -> None:
        """Add the call that takes a block of one array from the tiles to the grid."""
        calls.add(self._kernels[False], block, self._rows[False], array)

    def forward(self, calls: Calls, block: Packed, array: int) -> None:
        """Add the call that takes it back, to twice its modes."""
        calls.add(self._kernels[True], block, self._rows[True], array)
