"""The round trip: some arrays go from the spectrum to the grid, something is done at each point, and some come back.

It is two fused sweeps. Each takes a cache-sized block of lines through a transform, a visitor's work and the transform
back, so a trip reads and writes each array about twice. Between the sweeps the arrays wait in the first exchange,
half transformed. Nothing here knows what they mean.

A sweep with no Python visitor is written down as a list of calls when it is first made, and then runs without Python.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocking import Blocking
from hpc_coarsen.backends.cpu.blocks import RealBlock, SpectralBlock
from hpc_coarsen.backends.cpu.codegen.call_list import CALLER, CallList, Calls
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.exchange.exchange import Exchange
from hpc_coarsen.backends.cpu.loops import Loop
from hpc_coarsen.backends.cpu.mode_loop import ModeLoops
from hpc_coarsen.backends.cpu.mode_storage import ModeStorage
from hpc_coarsen.backends.cpu.point_loop import PointLoops
from hpc_coarsen.backends.cpu.transforms.fft.engine import Plans, plan_lines
from hpc_coarsen.backends.cpu.transforms.fft.prefetching import empty_queue
from hpc_coarsen.backends.cpu.transforms.last_axis import LastAxis
from hpc_coarsen.backends.cpu.transforms.lookahead import MOST_ENTRIES, Lookahead
from hpc_coarsen.backends.cpu.transforms.outer_axis import OuterAxis
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.ranks.window import check_switch

# Some arrays by their numbers, each with the axes along which it is moved as a derivative.
Arrays = Mapping[int, tuple[int, ...]]


class Work(NamedTuple):
    """What a sweep does with each block: its transforms, and between them a visitor, loops and another visitor."""

    forward: Arrays
    inverse: Arrays
    before: Callable[[Any], None] | None
    loops: tuple[Loop, ...]
    after: Callable[[Any], None] | None = None

    def add_visits(self, calls: Calls, block: RealBlock | SpectralBlock) -> None:
        """Add the calls of the visitors and of the loops."""
        if self.before is not None:
            calls.add_python(self.before, block)
        for loop in self.loops:
            loop.add_to(calls, block)
        if self.after is not None:
            calls.add_python(self.after, block)


class RoundTrip:
    """Transforms of up to `arrays` arrays each way, which can be made once the kernels are loaded.

    An inverse transform sums the modes, and the result of a forward one must be multiplied by `normalisation`. An array
    that a sweep does not name goes on waiting. `modes` and `points` compile loops for the blocks of the two sweeps.
    """

    def __init__(self, storage: ModeStorage, arrays: int, plans: Plans, kernels: KernelCache) -> None:
        self.storage = storage
        self.pencils = pencils = storage.pencils
        grid = pencils.grid
        axes = grid.axes
        self.normalisation = 0.5 / grid.points  # the half is left over from pairing the real rows
        with agree(pencils.comm):
            check_switch()
        blocking = Blocking(storage, arrays)
        scratch = blocking.scratch
        self.modes = ModeLoops(storage, scratch, kernels)
        self.points = PointLoops(storage, scratch, kernels)

        queue = empty_queue(MOST_ENTRIES)
        with agree(pencils.comm):
            ffts = plan_lines(plans, grid.shape, storage.lanes, queue, kernels)
        self.exchanges = [Exchange(pencils.shares(i)[0], layout) for i, layout in enumerate(blocking.layouts)]
        self._lookahead = Lookahead(self.exchanges[0], queue, storage.lanes, kernels)
        self._outer = [
            OuterAxis(axes, i, self.exchanges, ffts[axes[i].n], scratch, None if i else self._phases(), kernels)
            for i in range(len(self.exchanges))
        ]
        self._last = LastAxis(self.exchanges[-1], ffts[axes[-1].n], scratch, kernels)

        self._sends_early = any(each.delivery and each.delivery.groups > 1 for each in self.exchanges)
        self._caller = kernels.request(CALLER)
        self._lists: dict[tuple, CallList] = {}
        self._spectral_blocks = blocking.spectral_blocks(ffts[axes[0].n].work)
        self._batches = blocking.batches([ffts[axis.n].work for axis in axes[1:]])

    def real_blocks(self) -> list[RealBlock]:
        """The blocks that a real sweep visits, in order."""
        return [block for batch in self._batches for block in batch.last]

    def spectral(
        self,
        *,
        forward: Arrays,
        inverse: Arrays,
        before: Callable[[SpectralBlock], None] | None = None,
        loops: tuple[Loop, ...] = (),
    ) -> None:
        """Finish some forward transforms, work on the modes, and begin some inverse transforms of the results."""
        if forward or inverse:
            self.exchanges[0].to_outer(writing=list(inverse))
        self._sweep(self._add_spectral_sweep, Work(forward, inverse, before, loops))

    def real(
        self,
        *,
        inverse: Arrays,
        forward: Arrays,
        before: Callable[[RealBlock], None] | None = None,
        loops: tuple[Loop, ...] = (),
        after: Callable[[RealBlock], None] | None = None,
    ) -> None:
        """Finish some inverse transforms, work on the points, and begin some forward transforms of the results."""
        self.exchanges[0].to_inner(writing=list(forward))
        self._sweep(self._add_real_sweep, Work(forward, inverse, before, loops, after))

    def finish(self, meanwhile: Callable[[], None]) -> None:
        """Run a collective, and then wait for the last messages of a sweep, which hide its latency."""
        self.exchanges[0].finish(meanwhile)

    def close(self) -> None:
        """Free the messages and the shared memory."""
        for exchange in self.exchanges:
            exchange.close()

    def _sweep(self, add_sweep: Callable[[Calls, Work], None], work: Work) -> None:
        if work.before or work.after:
            return add_sweep(Calls(), work)
        key = (add_sweep.__name__, work.loops, *work.forward.items(), None, *work.inverse.items())
        if key not in self._lists:
            add_sweep(calls := CallList(self._caller), work)
            self._lists[key] = calls
        return self._lists[key]()

    def _add_spectral_sweep(self, calls: Calls, work: Work) -> None:
        forward = work.forward
        inverse = work.inverse
        along_x = self._outer[0]
        stored = [place for loop in work.loops for place in loop.stored]
        sweep = self._lookahead.sweep(True, list(forward), list(inverse), stored)
        for block, following in self._spectral_blocks:
            for array, axes in forward.items():
                along_x.forward(calls, block.packed, array, axes)
            work.add_visits(calls, block)
            if following and (forward or inverse):
                calls.add(self._lookahead.kernel, following, sweep)
            for array, axes in inverse.items():
                along_x.inverse(calls, block.packed, array, axes)
                self._add_sending(calls, 0, array, block.packed.source, by_outer=True)

    def _add_real_sweep(self, calls: Calls, work: Work) -> None:
        forward = work.forward
        inverse = work.inverse
        last = self.exchanges[-1]
        along_y = self._outer[-1]
        sweep = self._lookahead.sweep(False, list(inverse), list(forward))
        has_peers = len(last.layouts) > 1
        for middle, blocks, following in self._batches:
            if following:
                calls.add(self._lookahead.kernel, following, sweep)
            if middle and has_peers:
                calls.add_python(last.inward.open, list(inverse))
            for lines, array in product(middle, inverse):
                along_y.inverse(calls, lines, array, inverse[array])
                self._add_sending(calls, 1, array, lines.source, by_outer=True)
            if middle and has_peers:
                calls.add_python(last.to_inner, list(forward))
            for block in blocks:
                for array in inverse:
                    self._last.inverse(calls, block.packed, array)
                work.add_visits(calls, block)
                for array in forward:
                    self._last.forward(calls, block.packed, array)
                    self._add_sending(calls, -1, array, block.packed.source, by_outer=False)
            if middle and has_peers:
                calls.add_python(last.to_outer, ())
            for lines, array in product(middle, forward):
                along_y.forward(calls, lines, array, forward[array])
                s0, s1, b0, b1, plane = lines.source
                self._add_sending(calls, 0, array, (b0, b1, plane + s0, plane + s1), by_outer=False)

    def _add_sending(self, calls: Calls, exchange: int, array: int, block: tuple, by_outer: bool) -> None:
        """Let messages take what a block has finished, if any are to leave before their sweep ends."""
        if self._sends_early:
            _, s, _, line, *_ = block
            cell = -(-line // self.exchanges[exchange].layout.width) if by_outer else line
            calls.add_python(self.exchanges[exchange].written, array, s, cell, by_outer)

    def _phases(self) -> NDArray | None:
        """The last axis's rotation is the same all along a line of the spectral sweep, so it waits until there."""
        grid = self.pencils.grid
        angles = grid.axes[-1].angles()
        return None if angles is None else self.storage.across_lines(grid.dimension - 1, angles)
