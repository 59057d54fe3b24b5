"""The transforms along each axis, of which a distributed one is made. Each takes a cache-sized block of lines."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Kernel, Packed, address, pack
from hpc_coarsen.compiled.kernel_cache import KernelCache
from hpc_coarsen.ranks.exchange import Exchange
from hpc_coarsen.ranks.stream import under_way
from hpc_coarsen.spectral.axes import Axis
from hpc_coarsen.spectral.blocks import Lines, Points, RealBlock, SpectralBlock
from hpc_coarsen.spectral.engines import Plan, Problem
from hpc_coarsen.spectral.rotation import angles_of, reverse, rotation
from hpc_coarsen.spectral.tiles import Rectangle, Tiles, outer_copy, paired_copy

Bounds = tuple[int, int, int, int]  # the lines s0 ≤ s < s1, i0 ≤ i < i1
Planner = Callable[[Problem], Plan]


class Scratch(NamedTuple):
    """Room for a block: of each array once transformed, and of one as it is gathered or scattered."""

    arrays: NDArray
    staged: NDArray


def staged_pitch(n: int) -> int:
    """The distance between staged lines. It is a little more than a line, so that lines which are copied together fall
    in different cache sets.
    """
    return n + 8


def problems(n: int, lines: int, is_last: bool) -> tuple[Problem, Problem]:
    """The forward and the inverse transform of a block. The staged lines are on the spectral side of the last axis, and
    the real side of others.
    """
    pitches = (n, staged_pitch(n)) if is_last else (staged_pitch(n), n)
    return Problem(n, lines, True, *pitches), Problem(n, lines, False, *pitches[::-1])


class Copier:
    """It copies between an exchange's panels and the lines of a rectangle."""

    def __init__(self, exchange: Exchange, kernel: Callable[[bool], Kernel], kernels: KernelCache) -> None:
        layout, peers = exchange.layout, exchange.peers
        tiles = Tiles(exchange.buffer, peers, len(peers), exchange.rank, exchange.rows, layout.depth, layout.width)
        self._tiles = pack(tiles)
        self._gather, self._scatter = kernels.request(kernel(True)), kernels.request(kernel(False))
        self._exchange, self._is_outer = exchange, kernel is outer_copy

    def gather(self, rectangle: Packed, array: int) -> None:
        """Copy a rectangle's lines out of the panels."""
        self._gather.call(self._tiles, rectangle, array)

    def scatter(self, rectangle: Packed, array: int) -> None:
        """Copy a rectangle's lines into the panels, and let messages take what is finished."""
        self._scatter.call(self._tiles, rectangle, array)
        if under_way:
            part = cast(Rectangle, rectangle.source)
            self._exchange.written(array, part.s1, part.a1, self._is_outer)


class OuterTransform:
    """The transform along an axis other than the last: between this rank's panels and modes in the scratch arrays."""

    def __init__(self, exchange: Exchange, axis: Axis, phases: NDArray, scratch: Scratch, kernels: KernelCache) -> None:
        """`phases` has an angle for each line. If there is one scratch array, all the arrays pass through it."""
        self._layout, self._n, self._scratch = exchange.layout, axis.n, scratch
        self._copier = Copier(exchange, outer_copy, kernels)
        self._staged, self._arrays = address(scratch.staged), [address(array) for array in scratch.arrays]
        along = axis.angles()
        self._angles = None if along is None else angles_of(axis.n, along, phases, scratch.arrays)
        rotations = [] if along is None else [rotation(forward=True), rotation(forward=False), reverse]
        self._rotations = [kernels.request(kernel) for kernel in rotations]

    def blocks(self, depth: int, plan: Planner) -> list[SpectralBlock]:
        """Cut this rank's lines into blocks, and plan their transforms."""
        (arrays, staged), n, own, found = self._scratch, self._n, self._layout.b.stop - self._layout.b.start, []
        for s0, s1, b0, b1 in rectangles(depth, own, self._layout.width, len(staged) // staged_pitch(n)):
            first, count = s0 * own + b0, (s1 - s0) * (b1 - b0)
            packed = pack(Lines(2 * len(staged), first, first + count))
            rectangle = pack(Rectangle(s0, s1, b0, b1, n, staged_pitch(n), staged))
            plans = [*map(plan, problems(n, count, is_last=False))]
            found.append(SpectralBlock(slice(first, first + count), arrays, n, packed, rectangle, plans))
        return found

    def forward(self, block: SpectralBlock, array: int, is_reversed: bool) -> None:
        """Take a block of one array from the panels to its modes. If `is_reversed`, k and n − k then change places."""
        place = array % len(self._arrays)
        self._copier.gather(block.rectangle, array)
        block.plans[0].execute(self._staged, self._arrays[place])
        if self._angles:
            self._rotations[0].call(block.packed, self._angles, place)
        if is_reversed:
            self._rotations[2].call(block.packed, self._angles, place)

    def inverse(self, block: SpectralBlock, array: int, is_reversed: bool) -> None:
        """Undo `forward`, but for the normalisation."""
        place = array % len(self._arrays)
        if is_reversed:
            self._rotations[2].call(block.packed, self._angles, place)
        if self._angles:
            self._rotations[1].call(block.packed, self._angles, place)
        block.plans[1].execute(self._arrays[place], self._staged)
        self._copier.scatter(block.rectangle, array)


class LastTransform:
    """The transform along the last axis: between the panels of all ranks and real lines in the scratch arrays."""

    def __init__(self, exchange: Exchange, axis: Axis, scratch: Scratch, kernels: KernelCache) -> None:
        self._n, self._scratch = axis.n, scratch
        self._copier = Copier(exchange, paired_copy, kernels)
        self._slots = axis.slots() if axis.has_walls else slice(None)
        self._staged, self._arrays = address(scratch.staged), [address(array) for array in scratch.arrays]

    def blocks(self, own: tuple[slice, ...], batch: range, most_pairs: int, plan: Planner) -> list[RealBlock]:
        """The blocks of some planes of this rank's region. A grid with fewer than three axes has one plane."""
        planes, rows, last = (slice(0, 1), slice(0, 1), *own)[-3:]
        (arrays, staged), count, found = self._scratch, rows.stop - rows.start, []
        for s0, s1, p0, p1 in rectangles(len(batch), (count + 1) // 2, most_pairs, most_pairs):
            a0, a1, first, stop = 2 * p0, min(2 * p1, count), batch.start + s0, batch.start + s1
            region = (slice(planes.start + first, planes.start + stop), slice(rows.start + a0, rows.start + a1), last)
            points = pack(Points(first, stop, a0, a1))
            rectangle, pairs = (
                pack(Rectangle(s0, s1, a0, a1, self._n, staged_pitch(self._n), staged)),
                (s1 - s0) * (p1 - p0),
            )
            plans = [*map(plan, problems(self._n, pairs, is_last=True))]
            found.append(RealBlock(region[-len(own) :], arrays, self._slots, points, rectangle, plans))
        return found

    def inverse(self, block: RealBlock, array: int) -> None:
        """Take a block of one array from the panels to the grid."""
        self._copier.gather(block.rectangle, array)
        block.plans[1].execute(self._staged, self._arrays[array])

    def forward(self, block: RealBlock, array: int) -> None:
        """Take a block of one array from the grid to the panels."""
        block.plans[0].execute(self._arrays[array], self._staged)
        self._copier.scatter(block.rectangle, array)


def rectangles(depth: int, count: int, width: int, most: int) -> Iterator[Bounds]:
    """Cut depth × count lines into consecutive blocks: of one layer and `width` lines, or of whole layers."""
    layers = max(1, most // count) if count <= width else 1
    for s in range(0, depth, layers):
        for i in range(0, count, width):
            yield s, min(s + layers, depth), i, min(i + width, count)
