"""The round trip: some arrays go from the spectrum to the grid, something is done at each point, and some come back.

It is two fused sweeps. Each takes a cache-sized block of lines through a transform, a visitor's work and the transform
back, so a trip reads and writes each array about twice. Between the sweeps the arrays wait in the first exchange,
half transformed. Nothing here knows what they mean.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Packed
from hpc_coarsen.compiled.kernel_cache import KernelCache
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.ranks.exchange import Exchange
from hpc_coarsen.ranks.stream import under_way
from hpc_coarsen.ranks.window import check_switch
from hpc_coarsen.spectral.blocking import Blocking
from hpc_coarsen.spectral.blocks import RealBlock, SpectralBlock
from hpc_coarsen.spectral.mode_loop import ModeLoops
from hpc_coarsen.spectral.mode_storage import ModeStorage
from hpc_coarsen.spectral.pencils import Pencils
from hpc_coarsen.spectral.point_loop import PointLoops
from hpc_coarsen.spectral.transforms.fft.choice import Choice, choose
from hpc_coarsen.spectral.transforms.last_axis import LastAxis
from hpc_coarsen.spectral.transforms.lookahead import Lookahead
from hpc_coarsen.spectral.transforms.outer_axis import OuterAxis

RealVisitor = Callable[[RealBlock], None]
SpectralVisitor = Callable[[SpectralBlock], None]
# The first so many arrays; or some by number, each with the axis along which it is a derivative, or None.
Arrays = int | Mapping[int, int | None]


class RoundTrip:
    """Transforms of up to `arrays` arrays each way. It can be used once the kernels are loaded.

    An inverse transform sums the modes, and the result of a forward one must be multiplied by `normalisation`. An array
    that a sweep does not name goes on waiting. `modes` and `points` compile loops for the blocks of the two sweeps.
    """

    def __init__(self, pencils: Pencils, arrays: int, kernels: KernelCache, kept: Choice | None = None) -> None:
        grid, axes = pencils.grid, pencils.grid.axes
        self.pencils, self.real_dtype = pencils, kernels.real
        self.normalisation = 0.5 / grid.points  # the half is left over from pairing the real rows
        self.transforms = 0
        with agree(pencils.comm):
            check_switch()
        self.storage = storage = ModeStorage(pencils, kernels.real)
        self._blocking = blocking = Blocking(storage, arrays)
        scratch = blocking.scratch
        self.modes, self.points = ModeLoops(storage, scratch, kernels), PointLoops(storage, scratch, kernels)

        self.choice = choose(grid.shape, storage.lanes, kernels.real, pencils.comm, kept)
        self.exchanges = [Exchange(pencils.shares(i)[0], layout) for i, layout in enumerate(blocking.layouts)]
        self._lookahead = Lookahead(self.exchanges[0], storage.lanes, kernels)
        with agree(pencils.comm):
            ffts, _ = self.choice.plan(grid.shape, storage.lanes, self._lookahead.queue, kernels)
        self._outer = [
            OuterAxis(axes, i, self.exchanges, ffts[axes[i].n], scratch, None if i else self._phases(), kernels)
            for i in range(len(self.exchanges))
        ]
        self._last = LastAxis(self.exchanges[-1], ffts[axes[-1].n], scratch, kernels)

        self._spectral_blocks = blocking.spectral_blocks(ffts[axes[0].n].work)
        self._batches = blocking.batches([ffts[axis.n].work for axis in axes[1:]])

    def real_blocks(self) -> list[RealBlock]:
        """The blocks that a real sweep visits, in order."""
        return [block for batch in self._batches for block in batch.last]

    def exchange_seconds(self) -> float:
        """The time that this rank has spent exchanging, and waiting for others."""
        return sum(exchange.seconds for exchange in self.exchanges)

    def spectral(self, visit: SpectralVisitor, *, forward: Arrays, inverse: Arrays, stored: Sequence[int] = ()) -> None:
        """Finish some forward transforms, visit the modes, and begin some inverse ones, of what the visitor leaves.

        If the visitor reads stored arrays of modes, their addresses let them be prefetched.
        """
        forward, inverse = _by_axis(forward), _by_axis(inverse)
        exchange, along_x = self.exchanges[0], self._outer[0]
        if forward or inverse:
            exchange.to_outer(writing=list(inverse))
        if len(self._spectral_blocks) > 1:
            self._lookahead.begin(True, list(forward), len(forward) + len(inverse), stored)
        for block, following in self._spectral_blocks:
            for array, axis in forward.items():
                along_x.forward(block.packed, array, axis)
            visit(block)
            if following and (forward or inverse):
                self._lookahead.expect(following)
            for array, axis in inverse.items():
                along_x.inverse(block.packed, array, axis)
                if under_way:
                    _written(exchange, block.packed, array, by_outer=True)

    def real(self, visit: RealVisitor, *, inverse: Arrays, forward: Arrays) -> None:
        """Finish some inverse transforms, visit the points, and begin some forward ones, of what the visitor leaves."""
        forward, inverse = _by_axis(forward), _by_axis(inverse)
        self.transforms += len(inverse) + len(forward)
        first, last, along_y = self.exchanges[0], self.exchanges[-1], self._outer[-1]
        first.to_inner(writing=list(forward))
        if len(self._batches) > 1:
            self._lookahead.begin(False, list(inverse), len(forward) + len(inverse))
        for middle, blocks, following in self._batches:
            if following:
                self._lookahead.expect(following)
            if middle:
                last.inward.open(list(inverse))
                for lines in middle:
                    for array, axis in inverse.items():
                        along_y.inverse(lines, array, axis)
                        if under_way:
                            _written(last, lines, array, by_outer=True)
                last.to_inner(writing=list(forward))
            for block in blocks:
                for array in inverse:
                    self._last.inverse(block.packed, array)
                visit(block)
                for array in forward:
                    self._last.forward(block.packed, array)
                    if under_way:
                        _written(last, block.packed, array, by_outer=False)
            if middle:
                last.to_outer(writing=())
                for lines in middle:
                    for array, axis in forward.items():
                        along_y.forward(lines, array, axis)
                        if under_way:
                            _, planes, _, groups, first_plane = lines.source
                            first.written(array, groups, first_plane + planes, by_outer=False)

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

    def _phases(self) -> NDArray | None:
        """The last axis's rotation is the same all along a line of the spectral sweep, so it waits until there."""
        grid = self.pencils.grid
        angles = grid.axes[-1].angles()
        return None if angles is None else self.storage.across_lines(grid.dimension - 1, angles)


def _written(exchange: Exchange, block: Packed, array: int, by_outer: bool) -> None:
    _, s, _, line, _ = block.source
    exchange.written(array, s, -(-line // exchange.layout.width) if by_outer else line, by_outer)


def _by_axis(arrays: Arrays) -> Mapping[int, int | None]:
    return dict.fromkeys(range(arrays)) if isinstance(arrays, int) else arrays
