"""The round trip: some arrays go from the spectrum to the grid, something is done at each point, and some come back.

It is two fused sweeps. Each takes a cache-sized block of lines through a transform, a visitor's work and the transform
back, so a trip reads and writes each array about twice. Between the sweeps the arrays wait in the first exchange's
buffer, half transformed. Nothing here knows what they mean.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Packed, address, pack
from hpc_coarsen.compiled.kernel_cache import KernelCache
from hpc_coarsen.compiled.vectors import LANES
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.ranks.exchange import Exchange
from hpc_coarsen.ranks.forecast import BATCH_MODES
from hpc_coarsen.ranks.routes import Layout
from hpc_coarsen.ranks.window import CACHE_LINE, aligned_zeros, check_switch
from hpc_coarsen.spectral import plans
from hpc_coarsen.spectral.blocks import RealBlock, SpectralBlock
from hpc_coarsen.spectral.derivatives import is_reversed
from hpc_coarsen.spectral.engines import engine
from hpc_coarsen.spectral.line_transforms import (
    Copier,
    LastTransform,
    OuterTransform,
    Planner,
    Scratch,
    problems,
    staged_pitch,
)
from hpc_coarsen.spectral.mode_loop import ModeLoops
from hpc_coarsen.spectral.pencils import Pencils
from hpc_coarsen.spectral.point_loop import PointLoops
from hpc_coarsen.spectral.rotation import PartExchange, exchange_parts
from hpc_coarsen.spectral.tiles import Rectangle, inner_copy

BLOCK_BYTES = 256 * 1024  # a block and its transform stay in a core's L2 cache

RealVisitor = Callable[[RealBlock], None]
SpectralVisitor = Callable[[SpectralBlock], None]
# The first so many arrays; or some by number, each with the axis along which it is a derivative, or None.
Arrays = int | Mapping[int, int | None]


class Batch(NamedTuple):
    """The planes of x that the real sweep takes together. In 2D there is one batch, with no middle axis."""

    middle: list[tuple[SpectralBlock, Packed]]
    last: list[RealBlock]


class RoundTrip:
    """Transforms of up to `arrays` arrays each way. It can be used once the kernels are loaded.

    An inverse transform sums the modes, and the result of a forward one must be multiplied by `normalisation`. An array
    that a sweep does not name goes on waiting. `modes` and `points` compile loops for the blocks of the two sweeps.
    """

    def __init__(self, pencils: Pencils, arrays: int, kernels: KernelCache, kept: plans.Choice | None = None) -> None:
        grid, real = pencils.grid, kernels.real
        self.pencils, self.real_dtype, self.complex_dtype = pencils, real, np.result_type(real, 1j)
        self.normalisation = 0.5 / grid.points  # the half is left over from pairing the real lines
        self.transforms = 0
        with agree(pencils.comm):
            check_switch()

        self._axes = grid.axes
        self._arrays, self._per_cache_line = arrays, CACHE_LINE // self.complex_dtype.itemsize
        layouts = [self._layout(axis) for axis in range(len(self._axes) - 1)]
        most_pairs = self._lines_per_block(self._axes[-1].n)
        sizes = list(zip((axis.n for axis in self._axes), [*(each.width for each in layouts), most_pairs], strict=True))
        typical = [each for axis, size in enumerate(sizes) for each in problems(*size, axis == len(layouts))]
        self.choice = plans.choose(typical, grid.points, real, pencils.comm, kept)
        with agree(pencils.comm):
            library = engine(self.choice.engine, real)

        # An odd number of cache lines keeps the arrays out of each other's cache sets.
        size = max(staged_pitch(n) * max(lines, self._lines_per_block(n)) for n, lines in sizes)
        size = (-(-size // self._per_cache_line) | 1) * self._per_cache_line
        buffers = aligned_zeros((arrays + 1) * size, self.complex_dtype).reshape(-1, size)
        self._scratch = Scratch(buffers[:-1], buffers[-1])
        self.modes = ModeLoops(pencils, buffers[:-1].view(real), kernels)
        self.points = PointLoops(pencils, buffers[:-1].view(real), kernels)
        self._reversed = [axis for axis, each in enumerate(self._axes) if is_reversed(each)]
        # For D and Dᵀ. Along a periodic axis they multiply by i and −i, and between walls they change no sign.
        signs = [[-1 + 1j] * 2 if axis.has_walls else [1 + 1j, -1 - 1j] for axis in self._axes]
        tables = np.array(signs, self.complex_dtype)[..., None].repeat(LANES, axis=-1)
        self._signs = [[pack(PartExchange(grid.shape[0], buffers, each)) for each in pair] for pair in tables]
        self._exchange_parts = kernels.request(exchange_parts)

        self.exchanges = [
            Exchange(pencils.shares(i)[0], layout, self.complex_dtype) for i, layout in enumerate(layouts)
        ]
        self._outer = OuterTransform(self.exchanges[0], self._axes[0], self._phases(), self._scratch, kernels)
        if len(layouts) == 2:
            no_phases = np.zeros(layouts[1].depth * (layouts[1].b.stop - layouts[1].b.start))
            self._middle = OuterTransform(
                self.exchanges[1], self._axes[1], no_phases, Scratch(buffers[:1], buffers[-1]), kernels
            )
            self._middle_copier = Copier(self.exchanges[0], inner_copy, kernels)
        self._last = LastTransform(self.exchanges[-1], self._axes[-1], self._scratch, kernels)

        with library.knowing(self.choice.wisdom):
            plan = cache(lambda problem: library.plan(problem, address(buffers[0]), address(buffers[-1])))
            self._spectral_blocks = self._outer.blocks(layouts[0].depth, plan)
            self._batches = self._cut_into_batches(most_pairs, plan)

    def new_spectra(self, count: int) -> NDArray:
        """Zeros for this rank's modes of some arrays, by [array, line, mode]."""
        lines, n = self.pencils.lines_shape
        return aligned_zeros(count * lines * n, self.complex_dtype).reshape(count, lines, n)

    def real_blocks(self) -> list[RealBlock]:
        """The blocks that a real sweep visits, in order."""
        return [block for batch in self._batches for block in batch.last]

    def exchange_seconds(self) -> float:
        """The time that this rank has spent exchanging, and waiting for others."""
        return sum(exchange.seconds for exchange in self.exchanges)

    def spectral(self, visit: SpectralVisitor, *, forward: Arrays, inverse: Arrays) -> None:
        """Finish some forward transforms, visit the modes, and begin some inverse ones, of what the visitor leaves."""
        forward, inverse = _by_axis(forward), _by_axis(inverse)
        if forward or inverse:
            self.exchanges[0].to_outer(writing=list(inverse))
        for block in self._spectral_blocks:
            for array, axis in forward.items():
                self._outer.forward(block, array, axis == 0 and 0 in self._reversed)
                if axis is not None and axis not in self._reversed:
                    self._exchange_parts.call(block.packed, self._signs[axis][1], array)
            visit(block)
            for array, axis in inverse.items():
                if axis is not None and axis not in self._reversed:
                    self._exchange_parts.call(block.packed, self._signs[axis][0], array)
                self._outer.inverse(block, array, axis == 0 and 0 in self._reversed)

    def real(self, visit: RealVisitor, *, inverse: Arrays, forward: Arrays) -> None:
        """Finish some inverse transforms, visit the points, and begin some forward ones, of what the visitor leaves."""
        forward, inverse = _by_axis(forward), _by_axis(inverse)
        self.transforms += len(inverse) + len(forward)
        self.exchanges[0].to_inner(writing=list(forward))
        for middle, last in self._batches:
            if middle:
                self.exchanges[1].inward.open(list(inverse))
            for lines, rectangle in middle:
                for array in inverse:
                    self._middle_copier.gather(rectangle, array)
                    self._middle.inverse(lines, array, inverse[array] == 1 and 1 in self._reversed)
            if middle:
                self.exchanges[1].to_inner(writing=list(forward))
            for block in last:
                for array in inverse:
                    self._last.inverse(block, array)
                visit(block)
                for array in forward:
                    self._last.forward(block, array)
            if middle:
                self.exchanges[1].to_outer(writing=())
            for lines, rectangle in middle:
                for array in forward:
                    self._middle.forward(lines, array, forward[array] == 1 and 1 in self._reversed)
                    self._middle_copier.scatter(rectangle, array)

    def finish(self, meanwhile: Callable[[], None]) -> None:
        """A sweep leaves its last messages under way, and the next waits for them. This does too, but first runs a
        collective, whose latency they hide.
        """
        self.exchanges[0].finish(meanwhile)

    def close(self) -> None:
        """Free the messages, the shared memory and the communicators."""
        for exchange in self.exchanges:
            exchange.close()
        self.pencils.close()

    def _lines_per_block(self, n: int) -> int:
        return max(1, BLOCK_BYTES // (n * self.complex_dtype.itemsize))

    def _layout(self, axis: int) -> Layout:
        """All but the shares are the same on the ranks that exchange."""
        pencils, n = self.pencils, self._axes[axis].n
        comm, a, b = pencils.shares(axis)
        lines = -(-self._axes[axis + 1].modes // comm.size)
        # Panels of even size, as a half spectrum's 2ⁿ + 1 lines would leave one for a panel of its own. And of an odd
        # number of cache lines across, or a line's elements would crowd into a few of the cache's sets.
        most = max(1, self._lines_per_block(n) // self._per_cache_line)
        most = (most - 1 + most % 2) * self._per_cache_line
        even = -(-lines // -(-lines // most))
        width = min(lines, (-(-even // self._per_cache_line) | 1) * self._per_cache_line)
        if axis == 0:
            depth = pencils.spectral_shape[0] if len(self._axes) == 3 else 1
        else:  # with no one to send to, a batch stays in cache
            planes = pencils.real_region[0].stop - pencils.real_region[0].start
            most = max(1, (BATCH_MODES if comm.size > 1 else n * self._lines_per_block(n)) // (n * lines))
            depth = -(-planes // -(-planes // most))
        return Layout(self._arrays, depth, width, self._axes[axis].slots(), a, b, by_rows=axis + 2 < len(self._axes))

    def _phases(self) -> NDArray:
        """The last axis's rotation is the same all along a line of the spectral sweep, so it waits until there."""
        last = self._axes[-1]
        angles = last.angles() if last.has_walls else None
        return self.pencils.across_lines(
            len(self._axes) - 1, (np.zeros(last.modes) if angles is None else angles)[None]
        )[0]

    def _cut_into_batches(self, most_pairs: int, plan: Planner) -> list[Batch]:
        own = self.pencils.real_region
        if len(self.exchanges) == 1:
            return [Batch([], self._last.blocks(own, range(1), most_pairs, plan))]
        planes, depth, batches = range(own[0].stop - own[0].start), self.exchanges[1].layout.depth, []
        middle_blocks = cache(lambda depth: self._middle.blocks(depth, plan))
        for batch in (planes[first : first + depth] for first in planes[::depth]):
            middle = []
            for block in middle_blocks(len(batch)):
                s0, s1, b0, b1, n, *_ = block.rectangle.source
                seen_from_x = Rectangle(b0, b1, batch[0] + s0, batch[0] + s1, n, n, self._scratch.arrays)
                middle.append((block, pack(seen_from_x)))
            batches.append(Batch(middle, self._last.blocks(own, batch, most_pairs, plan)))
        return batches


def _by_axis(arrays: Arrays) -> Mapping[int, int | None]:
    return dict.fromkeys(range(arrays)) if isinstance(arrays, int) else arrays
