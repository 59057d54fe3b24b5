"""The template of every loop over modes, which lie as `ModeStorage` says.

The real and imaginary parts of a mode are treated as two modes, each with its own wavenumbers, as between walls they
are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Doubles, Ints, Kernel
from hpc_coarsen.compiled.kernel_cache import KernelCache
from hpc_coarsen.compiled.line_loop import ACROSS, ALONG, BY_LANE, EVERYWHERE, LineLoop
from hpc_coarsen.formulas.expression import Expression, rounded, tree_of
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import InTransit, Noise, NyquistModes, Profile, Spectrum
from hpc_coarsen.ranks.window import aligned_zeros
from hpc_coarsen.spectral import derivatives
from hpc_coarsen.spectral.blocks import Rectangle
from hpc_coarsen.spectral.loops import ANY_LINE, IN_BLOCK, IN_WHOLE, Loop, Loops
from hpc_coarsen.spectral.mode_storage import ModeStorage
from hpc_coarsen.spectral.white_noise import NoiseLines, NoiseSource, on_modes

BY_LINE, AT_NYQUIST = 3, 4  # in the offsets

# A loop that assigns to the first two adds each amount to its bin of the array HISTOGRAM in its memory.
BIN, AMOUNT, HISTOGRAM = Variable("bin"), Variable("amount"), Variable("histogram")
WEIGHT = Profile("weight", axis=1)  # how many modes of the full spectrum a mode stands for


class ModeLayout(NamedTuple):
    """What the template knows of a loop's arrays. `table` holds their addresses."""

    table: Ints
    n: int
    per_s: int  # how many lines there are for each s of a block
    nyquist_offsets: Ints
    bins: Doubles
    amounts: Doubles
    histogram: Doubles


class ModeLoops(Loops):
    """The layout of the modes. The Laplacian needs no table the size of the grid, as k² is an offset for each lane of a
    line plus a slope for each times a function of kx.
    """

    weight = WEIGHT

    def __init__(self, storage: ModeStorage, scratch: NDArray, kernels: KernelCache) -> None:
        super().__init__(storage, scratch, kernels)
        self._storage, grid = storage, storage.pencils.grid
        others, line = range(1, grid.dimension), math.prod(storage.shape[1:])
        self.memory |= {each: aligned_zeros(line, np.dtype(float)) for each in (BIN, AMOUNT)}
        self.memory |= {HISTOGRAM: np.zeros(1), WEIGHT: self._by_part(storage.weights, storage.weights)}

        def known(name: str, axis: int, table: NDArray) -> Expression:
            self.memory[variable := Profile(name, axis=axis)] = table.astype(self.real)
            return rounded(Expression(variable))

        along, *across = (self.profile(axis, grid.second_derivative(axis)) for axis in range(grid.dimension))
        offset = grid.k2([0.0, *across])
        slope = (grid.k2([1 + offset, *across]) - offset) / (1 + offset)
        k2 = known("offset", 1, offset) + known("slope", 1, slope) * known("along", 0, along)
        k = [known("k", axis, self.profile(axis, grid.wavenumbers(axis))) for axis in range(grid.dimension)]
        multipliers, remainder = derivatives.multipliers(grid, k2, k)
        variables = (graph.REMAINDER, *graph.WAVEVECTOR, *graph.DERIVATIVE)
        meanings = map(tree_of, [remainder, k2, *[*k, 0.0][:3], *multipliers])
        self.definitions = dict(zip(variables, meanings, strict=False))

        # Most lines have one element of Nyquist modes, so in an array of those they overlap but for that place.
        is_whole = np.zeros(storage.shape[0], bool)
        for axis in others:
            limit = derivatives.nyquist_limit(grid.axes[axis])
            is_whole |= (np.abs(storage.across_lines(axis, grid.wavenumbers(axis)[0])) >= limit).any(axis=1)
        places = 2 * self.lanes * np.arange(len(is_whole))
        self._nyquist_offsets = np.where(is_whole, places[-1] + line * is_whole.cumsum(), places).astype(np.int64)

    def profile(self, axis: int, values: NDArray) -> NDArray:
        """The array of a `Profile`, from its values for the real parts and for the imaginary parts: two rows. Along x
        they are the same.
        """
        if axis == 0:
            return values[0][self._storage.order]
        return self._by_part(*(self._storage.across_lines(axis, row) for row in values))

    def allocate(self, variable: Variable) -> NDArray:
        shape = self._storage.shape
        sizes = {Spectrum: math.prod(shape), NyquistModes: self._nyquist_offsets.max() + math.prod(shape[1:])}
        return aligned_zeros(sizes[type(variable)], self.real)

    def access(self, variable: Variable) -> tuple[int, str] | None:
        if isinstance(variable, Profile):
            parts_differ = self.pencils.grid.axes[-1].has_walls and variable != WEIGHT
            return (BY_LINE, ACROSS if parts_differ else BY_LANE) if variable.axis else (ANY_LINE, ALONG)
        if variable in (BIN, AMOUNT):
            return ANY_LINE, EVERYWHERE
        kinds = {InTransit: IN_BLOCK, Spectrum: IN_WHOLE, NyquistModes: AT_NYQUIST, Noise: ANY_LINE}
        return next(((offset, EVERYWHERE) for kind, offset in kinds.items() if isinstance(variable, kind)), None)

    def noise_source(self, keys: list[int]) -> NoiseSource:
        return on_modes(self._storage, keys)

    def template(self, along_line: LineLoop, table: NDArray, loop: Loop) -> tuple[Kernel, tuple]:
        draw, has_histogram, lanes = loop.noise.draw, BIN in loop.targets, self.lanes

        def over_modes(block: Rectangle, layout: ModeLayout, noise: NoiseLines) -> None:
            size, bins, amounts = 2 * lanes * layout.n, layout.bins, layout.amounts
            first = block.s0 * layout.per_s + block.i0
            for line in range(first, first + (block.s1 - block.s0) * (block.i1 - block.i0)):
                draw(noise, line, 0)
                offsets = (0, (line - first) * size, line * size, 2 * lanes * line, layout.nyquist_offsets[line])
                along_line(layout.table, offsets, layout.n)
                if has_histogram:
                    for element in range(0, size, 2 * lanes):
                        for i in range(element, element + lanes):
                            if bins[i] == bins[i + lanes]:  # one addition need not wait for the other
                                layout.histogram[int(bins[i])] += amounts[i] + amounts[i + lanes]
                            else:
                                layout.histogram[int(bins[i])] += amounts[i]
                                layout.histogram[int(bins[i + lanes])] += amounts[i + lanes]

        (lines, n, _, _), histogram = self._storage.shape, (loop.arrays[each] for each in (BIN, AMOUNT, HISTOGRAM))
        per_s = lines // self._storage.groups if self.pencils.grid.dimension == 3 else lines
        return over_modes, ModeLayout(table, n, per_s, self._nyquist_offsets, *histogram)

    @staticmethod
    def _by_part(real: NDArray, imaginary: NDArray) -> NDArray:
        return np.stack([real, imaginary], axis=1)
