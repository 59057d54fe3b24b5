"""The template of every loop over modes.

A rank holds whole lines along kx. The real and imaginary parts of a mode are treated as two modes, each with its own
wavenumbers, as between walls they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.compiled.arguments import Doubles, Ints, Kernel
from hpc_coarsen.compiled.kernel_cache import KernelCache
from hpc_coarsen.formulas.expression import Expression, rounded, tree_of
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import InTransit, Noise, NyquistModes, Profile, Spectrum
from hpc_coarsen.ranks.window import aligned_zeros
from hpc_coarsen.spectral import derivatives
from hpc_coarsen.spectral.blocks import Lines
from hpc_coarsen.spectral.loops import ANY_LINE, IN_BLOCK, IN_WHOLE, Loop, Loops
from hpc_coarsen.spectral.pencils import Pencils
from hpc_coarsen.spectral.white_noise import NoiseLines, NoiseSource, on_modes

BY_LINE, AT_NYQUIST = 3, 4  # in the offsets

# A loop that assigns to both of these adds each amount to its bin of the array HISTOGRAM in its memory.
BIN, AMOUNT, HISTOGRAM = Profile("bin"), Profile("amount"), Variable("histogram")


class ModeLayout(NamedTuple):
    """What the template knows of a loop's arrays. `table` holds their addresses."""

    table: Ints
    n: int
    weights: Doubles  # by line: how many modes of the full spectrum each of its own stands for
    nyquist_offsets: Ints
    bins: Doubles
    amounts: Doubles
    histogram: Doubles


class ModeLoops(Loops):
    """The layout of the modes. The Laplacian needs no table the size of the grid, as k² is an offset for each line plus
    a slope for each line times a function of kx.
    """

    def __init__(self, pencils: Pencils, scratch: NDArray, kernels: KernelCache) -> None:
        super().__init__(pencils, scratch, kernels)
        grid, others = pencils.grid, range(1, pencils.grid.dimension)
        self.n, self.line_axis = 2 * grid.shape[0], 0
        self.parts_differ = grid.axes[-1].has_walls
        self._weights = pencils.line_weights()
        self.memory |= {BIN: np.zeros(self.n), AMOUNT: np.zeros(self.n), HISTOGRAM: np.zeros(1)}

        def known(name: str, axis: int, table: NDArray) -> Expression:
            self.memory[variable := Profile(name, axis=axis)] = np.ascontiguousarray(table.T, self.real)
            return rounded(Expression(variable))

        across = [pencils.across_lines(axis, grid.second_derivative(axis)) for axis in others]
        offset = grid.k2([0.0, *across])
        slope = (grid.k2([1 + offset, *across]) - offset) / (1 + offset)
        k2 = known("offset", 1, offset) + known("slope", 1, slope) * known("along", 0, grid.second_derivative(0))
        k = [known("k", axis, self.profile(axis, grid.wavenumbers(axis)).T) for axis in range(grid.dimension)]
        multipliers, remainder = derivatives.multipliers(grid, k2, k)
        variables = (graph.REMAINDER, *graph.WAVEVECTOR, *graph.DERIVATIVE)
        meanings = map(tree_of, [remainder, k2, *[*k, 0.0][:3], *multipliers])
        self.definitions = dict(zip(variables, meanings, strict=False))

        # Most lines have one Nyquist mode, in the middle, so in an array of those they overlap but for that place.
        is_whole = np.zeros(len(self._weights), bool)
        for axis in others:
            limit = derivatives.nyquist_limit(grid.axes[axis])
            is_whole |= np.abs(pencils.across_lines(axis, grid.wavenumbers(axis))[0]) >= limit
        places = 2 * np.arange(len(is_whole))
        self._nyquist_offsets = np.where(is_whole, places[-1] + self.n * is_whole.cumsum(), places).astype(np.int64)

    def profile(self, axis: int, values: NDArray) -> NDArray:
        """The array of a `Profile`, from its values for the real parts and for the imaginary parts: two rows."""
        return np.ascontiguousarray((self.pencils.across_lines(axis, values) if axis else values).T)

    def allocate(self, variable: Variable) -> NDArray:
        sizes = {Spectrum: 2 * math.prod(self.pencils.lines_shape), NyquistModes: self._nyquist_offsets.max() + self.n}
        return aligned_zeros(sizes[type(variable)], self.real)

    def offset_of(self, variable: Variable) -> int | None:
        if isinstance(variable, Profile):
            return BY_LINE if variable.axis else ANY_LINE
        kinds = {InTransit: IN_BLOCK, Spectrum: IN_WHOLE, NyquistModes: AT_NYQUIST, Noise: ANY_LINE}
        return next((offset for kind, offset in kinds.items() if isinstance(variable, kind)), None)

    def noise_source(self, keys: list[int]) -> NoiseSource:
        return on_modes(self.pencils, keys)

    def template(self, along_line: Callable[..., None], table: NDArray, loop: Loop) -> tuple[Kernel, tuple]:
        draw, has_histogram = loop.noise.draw, BIN in loop.targets

        def over_modes(block: Lines, layout: ModeLayout, noise: NoiseLines) -> None:
            n, bins, amounts = layout.n, layout.bins, layout.amounts
            for line in range(block.first, block.stop):
                draw(noise, line)
                offsets = (0, (line - block.first) * n, line * n, 2 * line, layout.nyquist_offsets[line])
                weight = layout.weights[line]
                along_line(layout.table, offsets, n, weight)
                if has_histogram:
                    for i in range(0, n, 2):
                        if bins[i] == bins[i + 1]:  # one addition need not wait for the other
                            layout.histogram[int(bins[i])] += weight * (amounts[i] + amounts[i + 1])
                        else:
                            layout.histogram[int(bins[i])] += weight * amounts[i]
                            layout.histogram[int(bins[i + 1])] += weight * amounts[i + 1]

        histogram = (loop.arrays[each] for each in (BIN, AMOUNT, HISTOGRAM))
        return over_modes, ModeLayout(table, self.n, self._weights, self._nyquist_offsets, *histogram)
