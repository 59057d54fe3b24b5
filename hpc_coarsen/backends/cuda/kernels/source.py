"""A kernel's source while it is written, and the values that it will be given."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpc_coarsen.backends.cuda.devices.device import ENTRY, Device, Kernel

C_TYPES = {4: "float", 8: "double"}  # by their bytes
_CODES = {"unsigned": "I", "Index": "Q", "double": "d"}  # `struct`'s; anything else is a pointer


class KernelSource:
    """The source of a kernel in the precision `real`, whose blocks have so many `threads`.

    Whatever may differ between ranks, fields or steps is a `parameter`, so that one compilation serves them all.
    """

    def __init__(self, real: np.dtype, threads: int) -> None:
        self.real = real
        self.shared_bytes = 0
        self.resident = 1
        """How many blocks should fit on one multiprocessor. That limits the registers of each thread."""
        self._threads = threads
        self._constants = [f"using real = {C_TYPES[real.itemsize]};", f"constexpr unsigned THREADS = {threads};"]
        self._definitions = dict.fromkeys([_header("common")])
        self._members: list[str] = []
        self._names: Counter[str] = Counter()
        self._layout = ""
        self._values: list[Any] = []
        self._statements: list[str] = []

    def constants(self, **values: int) -> None:
        """Define some whole numbers, which the headers may use."""
        self._constants += [f"constexpr unsigned {name} = {int(value)};" for name, value in values.items()]

    def include(self, header: str) -> None:
        """Put one of `headers/` before the kernel, once."""
        self.define(_header(header))

    def define(self, function: str) -> None:
        """Put a function before the kernel, once."""
        self._definitions[function] = None

    def parameter(self, kind: str, name: str, value: Any) -> str:
        """Pass the kernel a value of some C type, and return the expression that reads it.

        The value is a number, a `Buffer`, or a function that gives one at each launch. A list is passed as an array,
        and a NumPy array is copied to the device.
        """
        self._names[name] += 1
        if self._names[name] > 1:
            name = f"{name}_{self._names[name]}"
        values = value if isinstance(value, list) else [value]
        self._members.append(f"{kind} {name}[{len(values)}];" if isinstance(value, list) else f"{kind} {name};")
        self._layout += _CODES.get(kind, "P") * len(values)
        self._values += values
        return f"given.{name}"

    def add(self, *statements: str) -> None:
        """Add to the kernel's body. A statement may have several lines."""
        for each in statements:
            self._statements += textwrap.dedent(each).strip().splitlines()

    def phase(self, statement: str) -> None:
        """Add a statement that every thread of the block must finish before any goes on."""
        self.add(statement, "__syncthreads();")

    def compile(self, device: Device, blocks: int) -> Callable[[], None]:
        """The function that queues the kernel."""
        layout = self._layout + "0P"  # C pads a struct to the size of its widest member
        launch = device.compile(Kernel(self._text(), layout, self._threads, self.shared_bytes))
        fixed: list[Any] = [device.table(each) if isinstance(each, np.ndarray) else each for each in self._values]
        changing = [(place, each) for place, each in enumerate(fixed) if callable(each)]

        def queue() -> None:
            values = fixed.copy()
            for place, value_of in changing:
                values[place] = value_of()
            launch(blocks, values)

        return queue

    def _text(self) -> str:
        entry = f"__launch_bounds__(THREADS, {self.resident}) {ENTRY}(const __grid_constant__ Arguments given)"
        lines = ["struct Arguments {", *self._members, "};", f"ENTRY void {entry} {{"]
        return "\n".join([*self._constants, *self._definitions, *_indented([*lines, *self._statements, "}"]), ""])


def _indented(lines: list[str]) -> list[str]:
    """Lines of C, indented by their braces, for whoever reads a kernel in a profiler."""
    depth = 0
    indented = []
    for line in map(str.strip, lines):
        indented.append("    " * (depth - line.startswith("}")) + line)
        depth += line.count("{") - line.count("}")
    return indented


@cache
def _header(name: str) -> str:
    return (Path(__file__).parent / "headers" / f"{name}.cuh").read_text(encoding="utf-8")
