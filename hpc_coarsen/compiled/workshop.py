"""Getting kernels compiled, by all the ranks together.

Each kernel is compiled, or found in the user's cache, by one rank, which sends its object code to the rest. So ranks
share the work and never race for the cache, the install may be read-only, and a warm start does not load Numba at all.
"""

from __future__ import annotations

import ctypes
import json
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from mpi4py import MPI

from hpc_coarsen.cache import cached, keep
from hpc_coarsen.compiled.arguments import Kernel, parameters
from hpc_coarsen.compiled.compiler import ENTRY, Compiler, ObjectCode, fingerprint, target_machine
from hpc_coarsen.compiled.fingerprint import Fingerprint
from hpc_coarsen.compiled.lowering import DOUBLE, NUMBERS
from hpc_coarsen.ranks.collective import agree

_codes: dict[str, tuple[ObjectCode, Fingerprint]] = {}  # the fingerprint keeps alive what the code points to


class Compiled:
    """`call` is there once the workshop has finished. It takes a packed tuple for each of the kernel's."""

    call: Kernel

    def __init__(self, kernel: Kernel, name: Fingerprint) -> None:
        self.kernel, self.name = kernel, name


class Workshop:
    def __init__(self, real: np.dtype, comm: MPI.Intracomm) -> None:
        self.real, self._comm = real, comm
        self._orders: list[Compiled] = []

    def order(self, kernel: Kernel) -> Compiled:
        """Every rank orders the same kernels, in the same order."""
        self._orders.append(Compiled(kernel, fingerprint(kernel, self.real)))
        return self._orders[-1]

    def finish(self) -> None:
        """Collective."""
        comm, orders, self._orders = self._comm, self._orders, []
        compiler = cache(partial(Compiler, self.real))
        wanted = {order.name.key: order for order in orders if order.name.key not in _codes}
        with agree(comm):
            mine = list(wanted.values())[comm.rank :: comm.size]
            codes = {order.name.key: _object_code(order, compiler) for order in mine}
        portable = {key: code for key, code in codes.items() if not (code.holds_addresses or wanted[key].name.pinned)}
        codes = {key: code for theirs in comm.allgather(portable) for key, code in theirs.items()} | codes
        with agree(comm):
            for key, order in wanted.items():
                code = codes.get(key) or _object_code(order, compiler)  # a node with another CPU has other keys
                if not all(llvm.address_of_symbol(name) or hasattr(ctypes.pythonapi, name) for name in code.needed):
                    code = compiler()(
                        order.kernel, order.name.numbers
                    )  # it calls into Numba's runtime, which this loads
                _codes[key] = code, order.name
        for order in orders:
            order.call = _link(order.name.key, tuple(order.name.numbers), tuple(parameters(order.kernel)))


def _object_code(order: Compiled, compiler: Callable[[], Compiler]) -> ObjectCode:
    if not order.name.pinned and (content := cached(order.name.key)):
        needed, binary = content.split(b"\n", 1)
        return ObjectCode(json.loads(needed), binary)
    code = compiler()(order.kernel, order.name.numbers)
    if not (code.holds_addresses or order.name.pinned):
        keep(order.name.key, json.dumps(code.needed).encode() + b"\n" + code.binary)
    return code


@lru_cache(maxsize=256)
def _link(key: str, numbers: tuple[float, ...], groups: tuple[type, ...]) -> Kernel:
    table = ir.Module()
    kind = ir.ArrayType(DOUBLE, len(numbers))
    ir.GlobalVariable(table, kind, NUMBERS).initializer = kind(list(map(float, numbers)))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(table)), target_machine())
    engine.finalize_object()
    engine.add_object_file(llvm.ObjectFileRef.from_data(_codes[key][0].binary))
    engine.finalize_object()
    kinds = [ctypes.c_int64 if group is int else ctypes.c_char_p for group in groups]
    function: Any = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address(ENTRY))
    function.engine = engine  # which owns the machine code
    return function
