"""The arrays in transit, and the transforms of one at a time."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hpc_coarsen.backends.cuda.devices.device import Buffer, Device
from hpc_coarsen.backends.cuda.exchange import HostExchange
from hpc_coarsen.backends.cuda.kernels.lines import ColumnTiles, LineTiles, RowTiles, Travelling
from hpc_coarsen.backends.cuda.layout import padded
from hpc_coarsen.grid.pencils import Pencils

MIDDLE = 1


class Transit:
    """The arrays in transit of every program on one back end. Each is allocated when it is first named.

    Between two stages, an array holds points along the first axis and modes along the others, and a rank has whole
    lines along the first. A stage on the grid brings it `inwards` to the last axis, and takes it `outwards` again.
    """

    def __init__(self, device: Device, pencils: Pencils, real: np.dtype) -> None:
        self._device = device
        self._pencils = pencils
        self._real = real
        self.last = pencils.grid.dimension - 1
        self._nbytes = max(math.prod(padded(each.subshape)) for each in pencils.aligned) * 2 * real.itemsize
        self.exchange = HostExchange(device, pencils, real, self._nbytes)
        self._arrays: dict[int, Buffer] = {}
        self._lines: dict[tuple[int, int], LineTiles] = {}
        self._sweeps: dict[tuple[int, int, bool, bool], Callable[[], None]] = {}
        self._workspaces: list[Buffer] = []  # the one that there is, if any

    def array(self, number: int) -> Buffer:
        """The memory of one array."""
        if number not in self._arrays:
            self._arrays[number] = self._device.zeros(self._nbytes)
        return self._arrays[number]

    def lines(self, axis: int, arrays: int) -> LineTiles:
        """The tiles along an axis, for so many arrays together."""
        if (axis, arrays) not in self._lines:
            kind = RowTiles if axis == self.last else ColumnTiles
            shape = self._pencils.aligned[axis].subshape
            axes = self._pencils.grid.axes
            self._lines[axis, arrays] = kind(self._device, self._real, axes, axis, shape, arrays, self._workspace)
        return self._lines[axis, arrays]

    def inwards(self, number: int, moved: tuple[int, ...]) -> None:
        """Get an array that has left the modes ready to arrive on the grid. Collective."""
        for axis in range(1, self.last + 1):
            self.exchange.realign(self.array(number), axis - 1, axis)
            if axis != self.last:
                self.unpark(MIDDLE, number, moved)

    def outwards(self, number: int, moved: tuple[int, ...]) -> None:
        """Get an array that has left the grid ready to arrive on the modes. Collective."""
        for axis in range(self.last, 0, -1):
            if axis != self.last:
                self.park(MIDDLE, number, moved)
            self.exchange.realign(self.array(number), axis, axis - 1)

    def park(self, axis: int, number: int, moved: tuple[int, ...]) -> None:
        """Have an array arrive along an axis, and put the result back in its memory."""
        self._sweep(axis, number, axis in moved, arrives=True)()

    def unpark(self, axis: int, number: int, moved: tuple[int, ...]) -> None:
        """Have a parked array leave along an axis."""
        self._sweep(axis, number, axis in moved, arrives=False)()

    def _sweep(self, axis: int, number: int, is_moved: bool, arrives: bool) -> Callable[[], None]:
        key = axis, number, is_moved, arrives
        if key not in self._sweeps:
            lines = self.lines(axis, 1)
            array = self.array(number)
            source = lines.begin()
            if arrives:
                lines.arrive(source, [Travelling(array, is_moved)])
                source.add(f"park(tile, {source.parameter('Complex*', 'parked', array)}, lines);")
            else:
                source.phase(f"unpark(tile, {source.parameter('const Complex*', 'parked', array)}, lines);")
                lines.leave(source, [Travelling(array, is_moved)])
            self._sweeps[key] = source.compile(self._device, lines.blocks)
        return self._sweeps[key]

    def _workspace(self, nbytes: int) -> Callable[[], Buffer]:
        """Make sure that the workspace has so many bytes. It may be replaced by a larger, so kernels look it up."""
        if not self._workspaces or self._workspaces[0].nbytes < nbytes:
            self._workspaces.clear()
            self._workspaces.append(self._device.zeros(nbytes))
        return lambda: self._workspaces[0]
