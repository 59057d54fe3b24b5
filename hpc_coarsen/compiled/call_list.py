"""Calls of kernels that are written down once, and then made many times with no Python between them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Ints, Packed, pack
from hpc_coarsen.compiled.generated import Generated
from hpc_coarsen.compiled.kernel_cache import Compiled
from hpc_coarsen.compiled.vector_code import Code

ARGUMENTS = 4  # at most. They go in registers, so a kernel that takes fewer does not see the rest


class Calls(NamedTuple):
    """A table with a row for each call: the kernel's address, and its arguments."""

    rows: int
    table: Ints


def make_calls(code: Code, calls: Calls) -> None:
    """The kernel that calls the others."""
    for row in code.range(0, calls.rows):
        code.call(*(calls.table[row * (1 + ARGUMENTS) + column] for column in range(1 + ARGUMENTS)))


CALLER = Generated(make_calls, lanes=1)


class CallList:
    """Kernels and Python functions, to be called in turn. `caller` is CALLER, and all the kernels must be loaded."""

    def __init__(self, caller: Compiled) -> None:
        self._caller = caller
        self._actions: list[Callable[[], None]] = []
        self._pending: list[list[int]] = []

    def add(self, kernel: Compiled, *arguments: Packed | int) -> None:
        """Add a call of a kernel. The caller must keep the arguments alive."""
        words = [each.address if isinstance(each, Packed) else each for each in arguments]
        self._pending.append([kernel.address, *words, *[0] * (ARGUMENTS - len(words))])

    def add_python(self, function: Callable[..., None], *arguments: object) -> None:
        """Add a call of a Python function."""
        self._join_pending()
        self._actions.append(partial(function, *arguments))

    def __call__(self) -> None:
        if self._pending:
            self._join_pending()
        for action in self._actions:
            action()

    def _join_pending(self) -> None:
        if self._pending:
            calls = pack(Calls(len(self._pending), np.array(self._pending, np.int64)))
            self._actions.append(partial(self._caller.call, calls))
            self._pending = []
