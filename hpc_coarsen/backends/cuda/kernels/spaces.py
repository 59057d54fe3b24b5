"""Where pointwise work finds its variables: among the modes, or among the points.

A thread works on two *parts* at a time, which one `Complex` holds. On the modes they are the real and imaginary parts
of the mode (x, y, z). On the grid they are two rows' values at one place. A grid with two axes has x and z.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cuda.devices.device import Buffer, Device
from hpc_coarsen.backends.cuda.kernels.source import C_TYPES, KernelSource
from hpc_coarsen.backends.symbols import Symbols, mode_symbols, point_symbols
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.grid.regions import Region, region_shape
from hpc_coarsen.program.graph import AxisValues, NyquistModes


class Space(ABC):
    """This rank's `region` of the modes or of the grid, from x on, and the arrays that programs keep there."""

    weight: str
    """The C expression for how many times a part counts in a sum."""

    def __init__(self, device: Device, pencils: Pencils, real: np.dtype, region: Region, symbols: Symbols) -> None:
        self._device = device
        self._grid = pencils.grid
        self._real = real
        self._region = region
        self._names = "xyz" if self._grid.dimension == 3 else "xz"
        self._symbols = symbols
        self.definitions = symbols.definitions
        self._arrays: dict[Variable, Buffer] = {}

    def array(self, variable: Variable) -> Buffer:
        """An array that programs keep. It is 0 until it is assigned."""
        if variable not in self._arrays:
            self._arrays[variable] = self._allocate(variable)
        return self._arrays[variable]

    @abstractmethod
    def begin_item(self, source: KernelSource) -> None:
        """Find out where a tile's `item` is, and go on to the next if it is only padding."""

    @abstractmethod
    def begin_part(self, source: KernelSource) -> None:
        """Do the same for one `part` of that item."""

    def load(self, variable: Variable, pointer: str) -> str:
        """The expression for an item of a stored array."""
        return f"{pointer}[at]"

    def store(self, variable: Variable, pointer: str, value: str) -> str:
        """The statement that sets an item of a stored array."""
        return f"{pointer}[at] = {value};"

    @abstractmethod
    def load_parked(self, pointer: str) -> str:
        """The expression for an item of an array in transit that is parked."""

    @abstractmethod
    def store_parked(self, pointer: str, value: str) -> str:
        """The statement that sets such an item."""

    @abstractmethod
    def along_axis(self, source: KernelSource, variable: AxisValues) -> str:
        """The expression for a part's value in an array that varies along one axis."""

    @abstractmethod
    def noise(self, source: KernelSource) -> Callable[[str, str], str]:
        """The function that gives the expression for a part's normal number, from those for the key and the step."""

    @abstractmethod
    def _allocate(self, variable: Variable) -> Buffer: ...

    def _whole(self, source: KernelSource, name: str) -> str:
        """The expression for an index in the whole grid, given the name of that in this rank's region."""
        if name not in self._names:
            return "0"
        first = self._region[self._names.index(name)].start
        return f"({source.parameter('unsigned', f'first_{name}', first)} + {name})"

    def _own_y(self) -> int:
        return math.prod(region_shape(self._region)[1:-1])

    def _all_y(self) -> int:
        return math.prod(self._grid.shape[1:-1])


class ModeSpace(Space):
    """The modes. Neighbouring threads have neighbouring kx, as the stored arrays do."""

    weight = "weight"

    def __init__(self, device: Device, pencils: Pencils, real: np.dtype) -> None:
        super().__init__(device, pencils, real, pencils.spectral_region[::-1], mode_symbols(pencils.grid, real))
        self.count = math.prod(pencils.spectral_shape)
        self._shape = region_shape(self._region)
        self._nyquist_axes = [i for i, axis in enumerate(self._grid.axes) if not axis.has_walls and axis.n % 2 == 0]

    def begin_item(self, source: KernelSource) -> None:
        own_y = source.parameter("unsigned", "own_y", self._own_y())
        own_z = source.parameter("unsigned", "own_z", self._shape[-1])
        source.add(f"""
            const unsigned x = item % N, lane = item / N;
            const unsigned row = lines.inner / {own_y}, y = lines.first / row, z = lines.first % row + lane;
            if (z >= {own_z}) continue;
            const Index at = (Index(z) * {own_y} + y) * N + x;
        """)
        self._weigh(source)

    def begin_mode(self, source: KernelSource) -> None:
        """Find out which mode is `at` a place in the stored arrays, in a kernel that has no tiles."""
        source.constants(N=self._shape[0])
        own_y = source.parameter("unsigned", "own_y", self._own_y())
        source.add(f"const unsigned x = at % N, y = unsigned(at / N) % {own_y}, z = unsigned(at / N) / {own_y};")
        self._weigh(source)

    def begin_part(self, source: KernelSource) -> None:
        pass

    def find_nyquist(self, source: KernelSource) -> None:
        """Declare `nyquist`: the mode's place in an array of `NyquistModes`, or -1 if it has none.

        Such an array has a plane for each axis that has a Nyquist mode. A mode is in the first plane that holds it.
        """
        source.add("long long nyquist = -1;")
        start = 0
        for axis in self._nyquist_axes:
            place = "0ll"
            for other in reversed([each for each in range(len(self._shape)) if each != axis]):
                place = (
                    f"({place} * {source.parameter('unsigned', 'extent', self._shape[other])} + {self._names[other]})"
                )
            middle = source.parameter("unsigned", "middle", self._grid.shape[axis] // 2)
            first = source.parameter("Index", "plane", start)
            source.add(
                f"if (nyquist < 0 && {self._whole(source, self._names[axis])} == {middle}) nyquist = {first} + {place};"
            )
            start += self.count // self._shape[axis]

    def load(self, variable: Variable, pointer: str) -> str:
        if isinstance(variable, NyquistModes):
            return f"nyquist < 0 ? Complex{{}} : {pointer}[nyquist]"
        return super().load(variable, pointer)

    def store(self, variable: Variable, pointer: str, value: str) -> str:
        if isinstance(variable, NyquistModes):
            return f"if (nyquist >= 0) {pointer}[nyquist] = {value};"
        return super().store(variable, pointer, value)

    def load_parked(self, pointer: str) -> str:
        return f"{pointer}[lines.parked(item)]"

    def store_parked(self, pointer: str, value: str) -> str:
        return f"{pointer}[lines.parked(item)] = {value};"

    def along_axis(self, source: KernelSource, variable: AxisValues) -> str:
        table = self._symbols.tables[variable]
        pointer = source.parameter(f"const {C_TYPES[table.itemsize]}*", "table", self.array(variable))
        index = self._names[variable.axis]
        return f"{pointer}[2 * {index} + part]" if _parts_differ(table) else f"{pointer}[{index}]"

    def noise(self, source: KernelSource) -> Callable[[str, str], str]:
        source.include("noise")
        first, *_, last = axes = self._grid.axes
        flags = (first.angles() is None, len(axes) == 3 and axes[1].angles() is None, last.has_walls)
        function = f"normal_of_mode<{', '.join(str(int(each)) for each in flags)}>"
        sizes = source.parameter("unsigned", "all_y", self._all_y()), source.parameter("unsigned", "all_z", last.n)
        where = ", ".join(["x", self._whole(source, "y"), self._whole(source, "z"), *sizes, "part"])
        return lambda key, step: f"{function}({key}, {step}, {where})"

    def _weigh(self, source: KernelSource) -> None:
        """A mode counts twice if its mirror image is not stored."""
        z = self._whole(source, "z")
        all_z = source.parameter("unsigned", "all_z", self._grid.shape[-1])
        source.add(f"const double weight = {z} == 0 || 2 * {z} == {all_z} ? 1 : 2;")

    def _allocate(self, variable: Variable) -> Buffer:
        if isinstance(variable, AxisValues):
            table = self._symbols.tables[variable]
            own = table[:, self._region[variable.axis]]
            return self._device.table(own.T if _parts_differ(table) else own[0])
        count = self.count
        if isinstance(variable, NyquistModes):
            count = max(1, sum(self.count // self._shape[axis] for axis in self._nyquist_axes))
        return self._device.zeros(count * 2 * self._real.itemsize)


class PointSpace(Space):
    """The points. A stored array has an item for each pair of rows and each place, in the tile's scrambled order."""

    weight = "1"

    def __init__(self, device: Device, pencils: Pencils, real: np.dtype) -> None:
        super().__init__(device, pencils, real, pencils.real_region, point_symbols(pencils.grid, real))

    def set_axis_values(self, variable: AxisValues, values: NDArray | float) -> None:
        """Set an array that varies along one axis, from its values along all of that."""
        self._device.upload(self.array(variable), self._own(variable.axis, values))

    def begin_item(self, source: KernelSource) -> None:
        source.add("""
            const unsigned place = item % N, lane = item / N, z = point_in(slot_at(place));
            if (!lines.has(lane, 0)) continue;
            const Index at = Index(blockIdx.x) * LANES * N + item;
        """)

    def begin_part(self, source: KernelSource) -> None:
        source.add("if (!lines.has(lane, part)) continue;")
        if self._grid.dimension == 3:
            own_y = source.parameter("unsigned", "own_y", self._own_y())
            source.add(f"const unsigned x = lines.row(lane, part) / {own_y}, y = lines.row(lane, part) % {own_y};")
        else:
            source.add("const unsigned x = lines.row(lane, part);")

    def load_parked(self, pointer: str) -> str:
        return f"lines.parked({pointer}, lane, place)"

    def store_parked(self, pointer: str, value: str) -> str:
        return f"lines.park({pointer}, lane, place, {value});"

    def along_axis(self, source: KernelSource, variable: AxisValues) -> str:
        return f"{source.parameter('const real*', 'table', self.array(variable))}[{self._names[variable.axis]}]"

    def noise(self, source: KernelSource) -> Callable[[str, str], str]:
        source.include("noise")
        all_y = source.parameter("unsigned", "all_y", self._all_y())
        row = f"Index{self._whole(source, 'x')} * {all_y} + {self._whole(source, 'y')}"
        return lambda key, step: f"normal<N>({key}, {step}, {row}, slot_at(place))"

    def _own(self, axis: int, values: NDArray | float) -> NDArray:
        return np.broadcast_to(values, self._grid.shape[axis])[self._region[axis]].astype(self._real)

    def _allocate(self, variable: Variable) -> Buffer:
        if isinstance(variable, AxisValues):
            return self._device.table(self._own(variable.axis, self._symbols.tables.get(variable, 0.0)))
        *others, n = region_shape(self._region)
        return self._device.zeros(math.ceil(math.prod(others) / 2) * n * 2 * self._real.itemsize)


def _parts_differ(table: NDArray) -> bool:
    """If they don't, the compiler sees that, and does what depends on k alone once for both parts."""
    return not np.array_equal(*table)
