"""What every engine gives: a plan, which is a list of kernels to call, and the order in which it leaves the modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.codegen.arguments import Ints, pack
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import KernelCache
from hpc_coarsen.backends.cpu.codegen.vector_code import Code


class Line(NamedTuple):
    """Where a line is: element i has the address `base + offsets[i]`. So a transform can read and write a line that is
    spread over the memory of several ranks, and nothing need be copied.
    """

    offsets: Ints
    base: int

    def at(self, i: Any) -> Any:
        """The address of an element."""
        return self.base + self.offsets[i]


class Plan(NamedTuple):
    """The passes of an unnormalised transform. Each is the address of a kernel, and that of its settings."""

    passes: int
    kernels: Ints
    settings: Ints


class LineFFT:
    """The transforms of lines of n elements, each way. The forward one leaves mode `order[i]` as element i, and the
    inverse takes it from there. `work` is how many elements each of them moves, over all its passes.
    """

    def __init__(self, order: NDArray, work: int, kernels: KernelCache) -> None:
        self.order = order
        self.work = work
        self._kernels = kernels
        self.plans: dict[bool, Plan] = {}  # by whether they are forward
        self.kept: list[Any] = []  # all that the plans point to

    def add_plan(self, forward: bool, passes: Sequence[tuple[Generated, tuple]]) -> None:
        """Make a plan from kernels and their settings. It can be run once the kernels are loaded."""
        requests = {kernel: self._kernels.request(kernel) for kernel in dict.fromkeys(kernel for kernel, _ in passes)}
        addresses = np.zeros(len(passes), np.int64)
        settings = [pack(each) for _, each in passes]
        for i, (kernel, _) in enumerate(passes):
            requests[kernel].listings.append(addresses[i : i + 1])
        self.kept += [requests, settings]
        self.plans[forward] = Plan(len(passes), addresses, np.array([each.address for each in settings], np.int64))


def run(code: Code, plan: Plan, source: Line, target: Line, work: Any) -> None:
    """Write the call of a plan. `work` is the address of a contiguous line, which may be the source or target."""
    ends = [each for line in (source, target) for each in (code.address(line.offsets), line.base)]
    for i in code.range(0, plan.passes):
        code.call(plan.kernels[i], plan.settings[i], *ends, work)
