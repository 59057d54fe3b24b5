"""What the loop over modes and the loop over points share: turning assignments into a kernel.

Both see an array as lines of elements. The lanes of an element's two parts are rows of the grid, or the real and
imaginary parts of modes. A template goes from line to line, and works out where each kind of array has that line.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import RealBlock, SpectralBlock
from hpc_coarsen.backends.cpu.codegen.arguments import address, pack
from hpc_coarsen.backends.cpu.codegen.call_list import Calls
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.line_loop import NOWHERE, Access, LineLoop
from hpc_coarsen.backends.cpu.mode_storage import ModeStorage
from hpc_coarsen.backends.cpu.white_noise import NoiseSource
from hpc_coarsen.formulas.tree import Formula, Variable, substitute, variables_in
from hpc_coarsen.program.graph import Assignments, InTransit, Maximum, Noise, Spectrum, StoredState, Sum

# The places in a template's `offsets`: for an array that is one line, for one in transit, and for a whole stored one.
# Each template has more of its own.
ANY_LINE, IN_BLOCK, IN_WHOLE = range(3)
CACHED_BYTES = 2**22  # of one rank's array, beyond which a step does not find the last one's result in a cache


class Loops(ABC):
    """The layout of one kind of block. `scratch` is where a block's arrays in transit are."""

    weight: Variable  # of each lane in a sum
    definitions: Assignments  # of the variables that depend on the grid

    def __init__(self, storage: ModeStorage, scratch: NDArray, kernels: KernelCache) -> None:
        self.pencils = storage.pencils
        self.lanes = storage.lanes
        self.kernels = kernels
        self.real = kernels.real
        self.is_large = (
            math.prod(storage.pencils.grid.shape) * self.real.itemsize > CACHED_BYTES * self.pencils.comm.size
        )
        self.memory: dict[Variable, NDArray] = {InTransit("array", i): array for i, array in enumerate(scratch)}

    @abstractmethod
    def allocate(self, variable: Variable) -> NDArray:
        """Zeros for an array that a loop stores."""

    @abstractmethod
    def access(self, variable: Variable) -> tuple[int, str] | None:
        """Which of the template's offsets finds a line of an array, and how it varies. None for a single number."""

    @abstractmethod
    def template(self, along_line: LineLoop, table: NDArray, loop: Loop) -> tuple[Generated, tuple]:
        """The kernel that takes `along_line` over a block, and what it needs to know of the layout."""

    @abstractmethod
    def noise_source(self, keys: list[int]) -> NoiseSource:
        """What draws some noises for each line."""


class Loop:
    """The kernel that makes some assignments at each mode or point of a block. It reads all before it writes any.

    `memory` has an array for each number and total, and for each noise its key. Other arrays are allocated
    once for the layout, except the stored states, which `bind` gives.
    """

    def __init__(self, layout: Loops, assignments: Assignments, memory: Mapping[Variable, Any]) -> None:
        self.targets = targets = list(assignments)
        values = substitute(list(assignments.values()), layout.definitions)
        read = variables_in(*values)
        noises = [each for each in read if isinstance(each, Noise)]
        self.noise = layout.noise_source([memory[each] for each in noises])
        arrays = {**layout.memory, **memory}
        arrays.update(zip(noises, self.noise.lines, strict=True))
        rows = {variable: row for row, variable in enumerate(dict.fromkeys([*targets, *read, layout.weight]))}
        self.variables = list(rows)
        self._states = [(row, variable) for variable, row in rows.items() if isinstance(variable, StoredState)]
        self.arrays = arrays
        self._table = np.zeros(len(rows), np.int64)
        for variable, row in rows.items():
            if isinstance(variable, StoredState):
                continue
            if variable not in arrays:
                arrays[variable] = layout.memory[variable] = layout.allocate(variable)
            self._table[row] = address(arrays[variable])
        # Where the table has the address of each whole array of modes that is read.
        self.stored = [address(self._table[rows[each] :]) for each in read if type(each) in (Spectrum, StoredState)]

        def access(variable: Variable, is_written: bool = False) -> Access:
            itemsize = (arrays[variable].dtype if variable in arrays else layout.real).itemsize
            offset, varies = layout.access(variable) or (ANY_LINE, NOWHERE)
            is_streamed = layout.is_large and offset == IN_WHOLE and not (is_written and variable in read)
            return Access(rows[variable], itemsize, offset, varies, is_streamed)

        sums, maxima = ([each for each in targets if isinstance(each, kind)] for kind in (Sum, Maximum))
        outputs: list[list] = [[each for each in targets if each not in (*sums, *maxima)], sums, maxima]
        body = Formula((tuple(read),), [[values[targets.index(each)] for each in group] for group in outputs])
        written, summed, compared = (tuple(access(each, is_written=True) for each in group) for group in outputs)
        along_line = LineLoop(
            body, layout.lanes, tuple(map(access, read)), written, summed, compared, access(layout.weight)
        )
        kernel, shape = layout.template(along_line, self._table, self)
        self._kernel = layout.kernels.request(kernel)
        self._shape = pack(shape)

    def bind(self, states: Mapping[str, Sequence[Any]]) -> None:
        """Say which state each name of a `StoredState` now means."""
        for row, variable in self._states:
            self._table[row] = address(states[variable.name][variable.index])

    def add_to(self, calls: Calls, block: RealBlock | SpectralBlock) -> None:
        """Add its visit of a block to some calls."""
        calls.add(self._kernel, block.packed, self._shape, self.noise.packed)
