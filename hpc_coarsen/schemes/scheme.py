"""What a time step supplies. A scheme knows nothing of physics or ranks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.models.model import Model
from hpc_coarsen.parallel.kernels import Kernel, load_kernel
from hpc_coarsen.parallel.sweeps import Sweeps

# The sums over modes that an update adds to.
QUADRATIC = 0  # ⟨φ L φ⟩ of the new state
GRADIENT = 1  # ⟨|∇φ|²⟩ of the new state
DEVIATION = 2  # the mean square difference between the new state and its prediction
WORK = 3  # ⟨μ Δφ⟩, which is negative for a step downhill
MOMENTUM = 4  # ⟨Δφ d⟩, with d the difference from the prediction
STRIDE = 5  # ⟨Δφ²⟩
SUMS = 6


def line_tables(sweeps: Sweeps) -> tuple[int, NDArray, NDArray, NDArray, NDArray]:
    """The kernels' n, offset, slope, along and weights. They see a line as n reals, and treat both parts alike."""
    offset, slope, along = (table.astype(sweeps.real_dtype) for table in sweeps.pencils.line_k2())
    return 2 * len(along), offset, slope, along.repeat(2), sweeps.pencils.line_weights()


class Scheme(ABC):
    """The update of each mode, from the newest states and the transformed force f′(φ) of the newest."""

    order: ClassVar[int]
    """The order of accuracy, which is also how many states a step starts from."""

    def __init__(self, model: Model, sweeps: Sweeps) -> None:
        real = sweeps.real_dtype
        self._tables = line_tables(sweeps)
        self._kernel = load_kernel(self.kernel(model, real), real, sweeps.pencils.comm)
        self._normalisation = sweeps.normalisation
        self.past_forces = [sweeps.new_spectrum() for _ in range(self.order - 1)]

    @abstractmethod
    def kernel(self, model: Model, real: np.dtype) -> Kernel:
        """The update of a block. Its arguments are those that `update` passes."""

    @abstractmethod
    def coefficients(self, dt: float, previous_dt: float, curvature: float) -> tuple[float, ...]:
        """The kernel's last arguments. `previous_dt` is 0 at the first step; `curvature` bounds f″."""

    def update(
        self, states: list[NDArray], sums: NDArray, coefficients: tuple[float, ...], lines: slice, block: NDArray
    ) -> None:
        """Replace the force in `block` by the new state, and store that in `states[0]`; older states follow it."""
        self._kernel(
            lines.start, lines.stop, *self._tables,
            block, *states, *self.past_forces, sums, self._normalisation, *coefficients,
        )  # fmt: skip
