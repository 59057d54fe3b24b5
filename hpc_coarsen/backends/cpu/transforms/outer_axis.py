"""The transform along an axis other than the last. Its lanes are already neighbouring lines, so the FFT reads and
writes the tiles themselves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import Rectangle
from hpc_coarsen.backends.cpu.codegen.arguments import Ints, Packed, Reals, address, pack
from hpc_coarsen.backends.cpu.codegen.call_list import Calls
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import Compiled, KernelCache
from hpc_coarsen.backends.cpu.codegen.vector_code import Code, Complex
from hpc_coarsen.backends.cpu.exchange.exchange import Exchange
from hpc_coarsen.backends.cpu.transforms.addresses import Addresses, addresses
from hpc_coarsen.backends.cpu.transforms.fft.plan import Line, LineFFT, Plan, run
from hpc_coarsen.backends.cpu.transforms.rotation import Rotation, rotate, rotation_of
from hpc_coarsen.grid.axes import Axis
from hpc_coarsen.grid.derivatives import is_reversed


class Lines(NamedTuple):
    """The lines along one axis, for one direction of the transform."""

    plan: Plan
    n: int
    per_s: int  # how many lines this rank has for each s
    points: Addresses
    modes: Addresses  # for the middle axis
    scratch: int  # the address of the first array's, and the bytes from one to the next
    scratch_pitch: int
    offsets: Ints  # of the elements of a contiguous line
    rotation: Rotation
    phases: Reals  # an element for each line


def transform_lines(
    code: Code,
    block: Rectangle,
    lines: Lines,
    array: int,
    reversal: int,
    *,
    forward: bool,
    is_middle: bool,
    rotates: bool,
    has_phases: bool,
) -> None:
    """The kernel for one array's lines of a block. If `reversal` is 1, the modes k and n − k change places."""
    size = code.element_bytes
    width = lines.points.lines_per_cell
    next_line = code.variable(lines.scratch + array * lines.scratch_pitch)
    for s in code.range(block.s0, block.s1):
        for b in code.range(block.i0, block.i1):
            with code.if_zero(b % width):
                lines.points.find(code, array, s, b // width)
            points = Line(lines.points.table, b % width * size)
            modes = work = Line(lines.offsets, next_line[0])
            if is_middle:  # its s and b are the a and s of the first exchange
                lines.modes.find(code, array, b, block.first_plane + s)
                modes = Line(lines.modes.table, 0)
            else:
                next_line[0] += lines.n * size
            phase = code.load_element(code.address(lines.phases) + (s * lines.per_s + b) * size) if has_phases else None
            fourier = work if rotates else modes
            if forward:
                run(code, lines.plan, points, fourier, work.base)
            if rotates:
                rotate(code, lines.rotation, fourier, modes, phase, reversal, forward)
            if not forward:
                run(code, lines.plan, fourier, points, work.base)


def exchange_parts(code: Code, block: Rectangle, lines: Lines, array: int, *, forward: bool, has_walls: bool) -> None:
    """The kernel by which the parts of each mode change places: as in a product with i, or going forward with −i, and
    between walls with no change of sign.
    """
    first = lines.scratch + array * lines.scratch_pitch
    count = (block.s1 - block.s0) * (block.i1 - block.i0)
    for place in code.range(first, first + count * lines.n * code.element_bytes, code.element_bytes):
        mode = code.load_element(place)
        re, im = (mode.im, mode.re) if has_walls else (mode.im, -mode.re) if forward else (-mode.im, mode.re)
        code.store_element(place, Complex(re, im))


class OuterAxis:
    """The transform along x, whose modes are in the scratch arrays, or along the middle axis of three, whose modes are
    in the first exchange. The points of axis i are in exchange i.

    `phases` are angles, by [line, lane], by which each line along x is turned.
    """

    def __init__(
        self,
        axes: list[Axis],
        index: int,
        exchanges: list[Exchange],
        fft: LineFFT,
        scratch: NDArray,
        phases: NDArray | None,
        kernels: KernelCache,
    ) -> None:
        axis = axes[index]
        exchange = exchanges[index]
        real = kernels.real
        size = exchange.layout.element_bytes
        angles = axis.angles()
        self._fft = fft
        self._index = index
        turns = np.stack([np.cos(phases), np.sin(phases)], axis=1).astype(real) if phases is not None else scratch
        # Along the middle axis, one line of scratch serves every array.
        shared = (address(scratch), 0 if index else scratch.strides[0], np.arange(axis.n, dtype=np.int64) * size)
        rotation = rotation_of(fft.order, angles, real)
        lanes = size // (2 * real.itemsize)
        options = {"is_middle": index > 0, "rotates": angles is not None, "has_phases": phases is not None}
        self._lines = {}
        self._kernels = {}
        self._exchanges_of_parts: dict[tuple[int, bool], Compiled] = {}  # by axis and direction
        for forward in (True, False):
            points = addresses(exchange, True, not forward, axis.slots().argsort())
            modes = addresses(exchanges[0], False, forward, fft.order) if index else points
            lines = Lines(fft.plans[forward], axis.n, exchange.layout.elements, points, modes, *shared, rotation, turns)
            self._lines[forward] = pack(lines)
            self._kernels[forward] = kernels.request(Generated(transform_lines, lanes, forward=forward, **options))
        if index == 0:
            for along, each in enumerate(axes):
                if not is_reversed(each):
                    for forward in (True, False):
                        kernel = Generated(exchange_parts, lanes, forward=forward, has_walls=each.has_walls)
                        self._exchanges_of_parts[along, forward] = kernels.request(kernel)
        self._reverses = is_reversed(axis)

    def forward(self, calls: Calls, block: Packed, array: int, moved: tuple[int, ...]) -> None:
        """Add the calls that take a block of one array to its modes. Along the axes in `moved`, the modes are moved as
        Dᵀ moves them.
        """
        calls.add(self._kernels[True], block, self._lines[True], array, self._index in moved and self._reverses)
        self._exchange_parts(calls, block, array, moved, forward=True)

    def inverse(self, calls: Calls, block: Packed, array: int, moved: tuple[int, ...]) -> None:
        """Add the calls that undo `forward`, but for the normalisation. They spoil the scratch array."""
        self._exchange_parts(calls, block, array, moved, forward=False)
        calls.add(self._kernels[False], block, self._lines[False], array, self._index in moved and self._reverses)

    def _exchange_parts(self, calls: Calls, block: Packed, array: int, moved: tuple[int, ...], forward: bool) -> None:
        for axis in moved:
            if (axis, forward) in self._exchanges_of_parts:
                calls.add(self._exchanges_of_parts[axis, forward], block, self._lines[forward], array)
