"""Calls of kernels that are written down once, and then made many times with no Python between them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_coarsen.backends.cpu.codegen.arguments import Ints, Packed, pack
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.kernel_cache import Compiled
from hpc_coarsen.backends.cpu.codegen.vector_code import Code

ARGUMENTS = 4  # at most. They go in registers, so a kernel that takes fewer does not see the rest


class CallTable(NamedTuple):
    """A row for each call: the kernel's address, and its arguments."""

    rows: int
    words: Ints


def make_calls(code: Code, calls: CallTable) -> None:
    """The kernel that calls the others."""
    for row in code.range(0, calls.rows):
        code.call(*(calls.words[row * (1 + ARGUMENTS) + column] for column in range(1 + ARGUMENTS)))


CALLER = Generated(make_calls, lanes=1)


class Calls:
    """A receiver of calls of kernels and of Python functions, which makes each at once. The kernels must be loaded."""

    def add(self, kernel: Compiled, *arguments: Packed | int) -> None:
        """Add a call of a kernel. Its arguments must live as long as this object is used."""
        kernel.call(*arguments)

    def add_python(self, function: Callable[..., None], *arguments: object) -> None:
        """Add a call of a Python function."""
        function(*arguments)


class CallList(Calls):
    """A receiver that keeps the calls, and makes them all whenever it is called itself. `caller` is CALLER."""

    def __init__(self, caller: Compiled) -> None:
        self._caller = caller
        self._actions: list[Callable[[], None]] = []
        self._pending: list[list[int]] = []

    def add(self, kernel: Compiled, *arguments: Packed | int) -> None:
        words = [each.address if isinstance(each, Packed) else each for each in arguments]
        self._pending.append([kernel.address, *words, *[0] * (ARGUMENTS - len(words))])

    def add_python(self, function: Callable[..., None], *arguments: object) -> None:
        self._join_pending()
        self._actions.append(partial(function, *arguments))

    def __call__(self) -> None:
        if self._pending:
            self._join_pending()
        for action in self._actions:
            action()

    def _join_pending(self) -> None:
        if self._pending:
            calls = pack(CallTable(len(self._pending), np.array(self._pending, np.int64)))
            self._actions.append(partial(self._caller.call, calls))
            self._pending = []
