"""Writing the transforms of a tile: of columns along the axes before the last, and of rows along the last."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.butterflies import roots_of_unity
from hpc_coarsen.backends.cuda.devices.device import Buffer, Device
from hpc_coarsen.backends.cuda.kernels.butterfly_code import butterfly_function
from hpc_coarsen.backends.cuda.kernels.source import KernelSource
from hpc_coarsen.backends.cuda.layout import padded, tiles_along, tiling_along
from hpc_coarsen.grid.axes import Axis

FORWARD = -1
INVERSE = 1
_NAMES = {FORWARD: "FORWARD", INVERSE: "INVERSE"}


class Travelling(NamedTuple):
    """An array in transit, and whether it is moved along one axis as a derivative moves it."""

    array: Buffer
    is_moved: bool


class LineTiles(ABC):
    """The tiles along one axis of so many arrays, whose `shape` on this rank has whole lines along that axis.

    To *arrive* is to be transformed from the device's memory into the tile, and to *leave* is the reverse. A tile of
    columns holds modes, and one of rows holds points. `workspace` gives memory for tiles that are too large for a chip.
    """

    def __init__(
        self,
        device: Device,
        real: np.dtype,
        axes: Sequence[Axis],
        index: int,
        shape: tuple[int, ...],
        arrays: int,
        workspace: Callable[[int], Callable[[], Buffer]],
    ) -> None:
        self._device = device
        self._real = real
        self._index = index
        self._axis = axes[index]
        self._shape = shape
        self._workspace = workspace
        self._tables: dict[object, Buffer] = {}
        self.tiling = tiling_along(index, shape, self._axis.n, arrays, real.itemsize, device.card.shared_bytes)
        self.blocks = tiles_along(index, shape, self.tiling)

    def begin(self, has_tile: bool = True) -> KernelSource:
        """Begin a kernel that has a block for each tile, and in which `lines` says where that tile's lines are."""
        tiling = self.tiling
        source = KernelSource(self._real, tiling.threads)
        source.constants(N=tiling.n, LANES=tiling.lanes, PITCH=tiling.pitch, GAP=tiling.gap)
        source.constants(AXIS=self._index, HAS_WALLS=self._axis.has_walls)
        source.include("passes")
        source.define(self._slot_function())
        self._locate(source)
        if has_tile:
            source.resident = tiling.resident
            source.add(f"Complex* tile = {self._place_tile(source)};")
        return source

    @abstractmethod
    def arrive(self, source: KernelSource, arrays: Sequence[Travelling]) -> None:
        """Write the transform of some arrays into the tile."""

    @abstractmethod
    def leave(self, source: KernelSource, arrays: Sequence[Travelling]) -> None:
        """Write the transform of the tile into some arrays."""

    @abstractmethod
    def _locate(self, source: KernelSource) -> None:
        """Declare `lines`."""

    def _place_tile(self, source: KernelSource) -> str:
        tiling = self.tiling
        if tiling.is_on_chip:
            source.shared_bytes = tiling.nbytes
            return "(Complex*)shared_memory()"
        workspace = source.parameter("Complex*", "workspace", self._workspace(self.blocks * tiling.nbytes))
        return f"{workspace} + Index(blockIdx.x) * {tiling.arrays} * LANES * PITCH"

    def _slot_function(self) -> str:
        """The digits of a place, in the passes' radices, are those of its slot in reverse."""
        radices = self.tiling.radices
        digits = [
            f"place / {stride} % {radices[level]} * {math.prod(radices[:level])}"
            for level, stride in enumerate(self.tiling.strides)
        ]
        return f"DEVICE unsigned slot_at(unsigned place) {{ return {' + '.join(digits)}; }}\n"

    def _passes(self, source: KernelSource, arrays: int, sign: int, levels: int) -> None:
        """Write the first so many passes, counted from the modes."""
        for level in range(levels) if sign == INVERSE else reversed(range(levels)):
            radix = self.tiling.radices[level]
            stride = self.tiling.strides[level]
            twiddles = "nullptr"
            if stride > 1:
                powers = roots_of_unity(sign * np.outer(range(radix), range(stride)), radix * stride)
                twiddles = self._table(source, "twiddles", powers, key=(level, sign))
            source.define(butterfly_function(radix, sign))
            source.phase(f"pass<{arrays}, {radix}, {stride}, {_NAMES[sign]}>(tile, {twiddles});")

    def _table(self, source: KernelSource, name: str, values: NDArray, key: object = None) -> str:
        """Each use is a parameter of its own. Otherwise the compiler keeps the values in registers, and spills."""
        if (name, key) not in self._tables:
            self._tables[name, key] = self._device.table(values.astype(np.result_type(self._real, 1j)))
        return source.parameter("const Complex*", name, self._tables[name, key])


class ColumnTiles(LineTiles):
    """The lines along an axis that is not the last. `headers/columns.cuh` has their code."""

    def arrive(self, source: KernelSource, arrays: Sequence[Travelling]) -> None:
        *earlier, radix = self.tiling.radices
        source.define(butterfly_function(radix, FORWARD))
        source.phase(f"gather<{len(arrays)}, {radix}>(tile, {_arriving(source, arrays)}, lines);")
        self._passes(source, len(arrays), FORWARD, len(earlier))
        self._mix(source, arrays, FORWARD)

    def leave(self, source: KernelSource, arrays: Sequence[Travelling]) -> None:
        *earlier, radix = self.tiling.radices
        self._mix(source, arrays, INVERSE)
        self._passes(source, len(arrays), INVERSE, len(earlier))
        source.define(butterfly_function(radix, INVERSE))
        source.add(f"scatter<{len(arrays)}, {radix}>(tile, {_leaving(source, arrays)}, lines);")

    def _locate(self, source: KernelSource) -> None:
        source.include("columns")
        inner = math.prod(padded(self._shape)[self._index + 1 :])
        source.add(f"const Columns lines({source.parameter('unsigned', 'inner', inner)});")

    def _mix(self, source: KernelSource, arrays: Sequence[Travelling], sign: int) -> None:
        options = f"{len(arrays)}, {_moved_bits(arrays)}, {_NAMES[sign]}"
        if self._axis.angles() is not None:
            source.phase(f"mix<{options}>(tile, {self._table(source, 'mixing', self._mixing())});")
        elif _moved_bits(arrays):
            source.phase(f"turn<{options}>(tile);")

    def _mixing(self) -> NDArray:
        """The factors that make cosine modes between walls, and otherwise Hartley's with their signs."""
        n = self._axis.n
        k = np.arange(n)
        if self._axis.has_walls:
            return np.where(k > 0, roots_of_unity(-k, 4 * n) * np.sqrt(np.longdouble(0.5)), 0.5)
        return np.where(2 * k > n, -1, 1) * (1 + 1j) / 2


class RowTiles(LineTiles):
    """The lines along the last axis. `headers/rows.cuh` has their code."""

    def arrive(self, source: KernelSource, arrays: Sequence[Travelling]) -> None:
        options = f"{len(arrays)}, {_moved_bits(arrays)}"
        source.phase(f"join<{options}>(tile, {_arriving(source, arrays)}, lines, {self._phases(source)});")
        self._passes(source, len(arrays), INVERSE, len(self.tiling.radices))

    def leave(self, source: KernelSource, arrays: Sequence[Travelling]) -> None:
        options = f"{len(arrays)}, {_moved_bits(arrays)}"
        self._passes(source, len(arrays), FORWARD, len(self.tiling.radices))
        source.add(f"split<{options}>(tile, {_leaving(source, arrays)}, lines, {self._phases(source)});")

    def _locate(self, source: KernelSource) -> None:
        source.constants(ROW=padded(self._shape)[-1])
        source.include("rows")
        source.add(f"const Rows lines({source.parameter('unsigned', 'rows', math.prod(self._shape[:-1]))});")

    def _phases(self, source: KernelSource) -> str:
        if not self._axis.has_walls:
            return "nullptr"
        return self._table(source, "phases", roots_of_unity(-np.arange(self._axis.modes), 4 * self._axis.n))


def _arriving(source: KernelSource, arrays: Sequence[Travelling]) -> str:
    return source.parameter("const Complex*", "arriving", [each.array for each in arrays])


def _leaving(source: KernelSource, arrays: Sequence[Travelling]) -> str:
    return source.parameter("Complex*", "leaving", [each.array for each in arrays])


def _moved_bits(arrays: Sequence[Travelling]) -> int:
    return sum(each.is_moved << place for place, each in enumerate(arrays))
