"""The work in real space, which is the same for every scheme: φ → f′(φ), with the bulk energy and the range of φ."""

from __future__ import annotations

import numpy as np

from hpc_coarsen.models.model import Model
from hpc_coarsen.parallel.intrinsics import larger, smaller
from hpc_coarsen.parallel.kernels import Doubles, Kernel, Reals, load_kernel
from hpc_coarsen.parallel.sweeps import RealBlock, Sweeps


class Force:
    """A visitor of the real sweep. `totals` gathers this rank's Σ f(φ), min φ and max φ."""

    def __init__(self, model: Model, sweeps: Sweeps) -> None:
        self._kernel = load_kernel(_kernel(model), sweeps.real_dtype, sweeps.pencils.comm)
        self._huge = float(np.finfo(sweeps.real_dtype).max)
        self.totals = np.zeros(3)

    def reset(self) -> None:
        self.totals[:] = 0.0, self._huge, -self._huge

    def __call__(self, block: RealBlock) -> None:
        values_per_pair = 2 * block.pairs.shape[1]
        self._kernel(block.pairs, block.lines // 2 * values_per_pair, 1.0, self.totals)
        if block.lines % 2:
            self._kernel(block.pairs[-1], values_per_pair, 0.5, self.totals)


def _kernel(model: Model) -> Kernel:
    potential, force = model.potential, model.force

    def apply(values: Reals, n: int, weight: float, totals: Doubles) -> None:
        bulk, low, high = 0.0, values[0], values[0]
        for i in range(n):
            phi = values[i]
            bulk += potential(phi)
            low, high = smaller(low, phi), larger(high, phi)
            values[i] = force(phi)
        totals[0] += weight * bulk
        totals[1], totals[2] = min(totals[1], low), max(totals[2], high)

    return apply
