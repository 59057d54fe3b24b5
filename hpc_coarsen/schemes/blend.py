"""Loading a stored state, or a blend of up to three, into a block of the spectral sweep."""

from __future__ import annotations

from numpy.typing import NDArray

from hpc_coarsen.models.model import Model
from hpc_coarsen.parallel.kernels import Doubles, Kernel, Real, Reals, load_kernel
from hpc_coarsen.parallel.sweeps import Sweeps
from hpc_coarsen.schemes.scheme import QUADRATIC, line_tables


class Blend:
    def __init__(self, model: Model, sweeps: Sweeps) -> None:
        self._tables = line_tables(sweeps)
        self._kernel = load_kernel(_kernel(model), sweeps.real_dtype, sweeps.pencils.comm)

    def __call__(
        self, lines: slice, block: NDArray, base: NDArray, others: list[tuple[float, NDArray]], sums: NDArray
    ) -> None:
        """block = base + Σ weight × (other − base), a form that keeps a conserved mean exactly."""
        (first_weight, first), (second_weight, second) = [*others, (0.0, base), (0.0, base)][:2]
        self._kernel(
            lines.start, lines.stop, *self._tables, block, base, first, second, sums, first_weight, second_weight
        )


def _kernel(model: Model) -> Kernel:
    linear = model.linear

    def blend(
        first: int, stop: int, n: int, offset: Reals, slope: Reals, along: Reals, weights: Doubles,
        block: Reals, base: Reals, one: Reals, two: Reals, sums: Doubles, weight_one: Real, weight_two: Real,
    ) -> None:  # fmt: skip
        for line in range(first, stop):
            in_block, in_state = (line - first) * n, line * n
            k2_offset, k2_slope = offset[line], slope[line]
            quadratic = 0.0
            for i in range(n):
                phi = base[in_state + i]
                phi += weight_one * (one[in_state + i] - phi) + weight_two * (two[in_state + i] - phi)
                block[in_block + i] = phi
                quadratic += linear(k2_offset + k2_slope * along[i]) * phi * phi
            sums[QUADRATIC] += weights[line] * quadratic

    return blend
