"""The kernels of some assignments that belong together, and of the transforms around them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from hpc_coarsen.backends.cuda.devices.device import WARP, Device
from hpc_coarsen.backends.cuda.kernels.lines import Travelling
from hpc_coarsen.backends.cuda.kernels.pointwise import ARRAYS, Bindings, Pointwise
from hpc_coarsen.backends.cuda.kernels.source import KernelSource
from hpc_coarsen.backends.cuda.totals import Arrivals, Reduction
from hpc_coarsen.backends.cuda.transit import Transit
from hpc_coarsen.formulas.tree import Variable, variables_in
from hpc_coarsen.program.graph import Assignments, InTransit, Maximum, Sum, Transform
from hpc_coarsen.program.stages import Stage

MOST_FUSED = 8  # arrays in a tile


class DeviceSweep:
    """One of the `independent_parts` of a stage, whose transforms are along this `axis`.

    The arrays that arrive fill the tile from its start, and those that leave take their places.
    """

    def __init__(
        self,
        device: Device,
        transit: Transit,
        arrivals: Arrivals,
        bindings: Bindings,
        axis: int,
        stage: Stage,
        assignments: Assignments,
    ) -> None:
        self._device = device
        self._transit = transit
        self._bindings = bindings
        self._axis = axis
        self._assignments = assignments
        read = variables_in(*assignments.values())
        self._arriving = {each: stage.arriving[each.index] for each in read if isinstance(each, InTransit)}
        written = [each for each in assignments if isinstance(each, InTransit)]
        self._leaving = {each: stage.leaving[each.index] for each in written if each.index in stage.leaving}
        self._sends = True

        arrays = max(len(self._arriving), len(self._leaving))
        self._is_fused = arrays <= 1 or (arrays <= MOST_FUSED and transit.lines(axis, arrays).tiling.is_on_chip)
        self._lines = lines = transit.lines(axis, arrays if self._is_fused else 1)

        sums = [each for each in assignments if isinstance(each, Sum)]
        self._totals: list[Variable] = [*sums, *(each for each in assignments if isinstance(each, Maximum))]
        self._reduction = None
        if self._totals:
            cells = [bindings.scalars.cells[each] for each in self._totals]
            self._reduction = Reduction(device, arrivals, cells, len(sums), lines.blocks * lines.tiling.threads // WARP)

    def run(self, sends: bool) -> None:
        """Have the arrays arrive, make the assignments, and if it `sends`, have the arrays leave."""
        if self._is_fused:
            self._sends = sends
            self._fused()
            self._reduce()
            return
        for array, how in self._arriving.items():
            self._transit.park(self._axis, array.index, how.axes)
        self.run_on_parked()
        for array, how in self._leaving.items() if sends else ():
            self._transit.unpark(self._axis, array.index, how.axes)

    def run_on_parked(self) -> None:
        """Make the assignments on parked arrays. The threads share the work as when it is fused, so the bits agree."""
        self._unfused()
        self._reduce()

    def _reduce(self) -> None:
        if self._reduction:
            self._reduction.queue()

    @cached_property
    def _fused(self) -> Callable[[], None]:
        lines = self._lines
        source = lines.begin(has_tile=lines.tiling.arrays > 0)
        if self._arriving:
            lines.arrive(source, self._travelling(self._arriving))
        self._write_assignments(source, is_fused=True)
        if self._leaving:
            source.add(f"if ({source.parameter('unsigned', 'sends', lambda: self._sends)}) {{", "__syncthreads();")
            lines.leave(source, self._travelling(self._leaving))
            source.add("}")
        return source.compile(self._device, lines.blocks)

    @cached_property
    def _unfused(self) -> Callable[[], None]:
        source = self._lines.begin(has_tile=False)
        self._write_assignments(source, is_fused=False)
        return source.compile(self._device, self._lines.blocks)

    def _travelling(self, arrays: dict[InTransit, Transform]) -> list[Travelling]:
        return [Travelling(self._transit.array(each.index), self._axis in how.axes) for each, how in arrays.items()]

    def _write_assignments(self, source: KernelSource, is_fused: bool) -> None:
        space = self._bindings.space
        if self._reduction:
            self._reduction.declare(source)
        source.add("for (unsigned item = thread(); item < LANES * N; item += THREADS) {")
        space.begin_item(source)

        pointwise = Pointwise(source, self._bindings, list(self._assignments.values()))
        pointwise.load({each: self._load(source, each, is_fused) for each in self._arriving})
        arrays = [each for each in self._assignments if isinstance(each, ARRAYS)]
        results = {each: f"new{place}" for place, each in enumerate(arrays)}
        source.add(*(f"Complex {name}{{}};" for name in results.values()))
        for target, value in zip(self._assignments, pointwise.evaluate(), strict=True):
            if target in results:
                source.add(f"{results[target]}[part] = {value};")
            else:
                total = f"totals[{self._totals.index(target)}]"
                is_sum = isinstance(target, Sum)
                source.add(
                    f"{total} += {space.weight} * double({value});"
                    if is_sum
                    else f"{total} = fmax({total}, double({value}));"
                )
        source.add("}")

        for target, name in results.items():
            if isinstance(target, InTransit):
                self._store(source, target, name, is_fused)
            else:
                pointwise.store(target, name)
        source.add("}")
        if self._reduction:
            self._reduction.gather(source)

    def _load(self, source: KernelSource, array: InTransit, is_fused: bool) -> str:
        if is_fused:
            return _in_tile(list(self._arriving).index(array))
        pointer = source.parameter("const Complex*", "parked", self._transit.array(array.index))
        return self._bindings.space.load_parked(pointer)

    def _store(self, source: KernelSource, array: InTransit, value: str, is_fused: bool) -> None:
        if not is_fused:
            pointer = source.parameter("Complex*", "parked", self._transit.array(array.index))
            source.add(self._bindings.space.store_parked(pointer, value))
        elif array in self._leaving:  # any other is only for a visitor
            source.add(f"{_in_tile(list(self._leaving).index(array))} = {value};")


def _in_tile(place: int) -> str:
    return f"element(tile, {place} * LANES + lane, item % N)"
