"""Getting kernels compiled, by all the ranks together.

Each kernel is compiled, or found in the user's cache, by one rank, which sends its object code to the rest. So ranks
share the work and never race for the cache, the install may be read-only, and a warm start does not load Numba at all.
"""

from __future__ import annotations

import ctypes
import json
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from mpi4py import MPI

from hpc_coarsen.cache import cached, keep
from hpc_coarsen.compiled.arguments import Kernel, parameters
from hpc_coarsen.compiled.compiler import ENTRY, Compiler, ObjectCode, fingerprint, target_machine
from hpc_coarsen.compiled.fingerprint import Fingerprint
from hpc_coarsen.ranks.collective import agree

_loaded: dict[str, tuple[Kernel, Fingerprint]] = {}  # the fingerprint keeps alive what the code points to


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
        wanted = {order.name.key: order for order in orders if order.name.key not in _loaded}
        with agree(comm):
            mine = list(wanted.values())[comm.rank :: comm.size]
            codes = {order.name.key: _object_code(order, compiler) for order in mine}
        portable = {key: code for key, code in codes.items() if not (code.holds_addresses or wanted[key].name.pinned)}
        codes = {key: code for theirs in comm.allgather(portable) for key, code in theirs.items()} | codes
        with agree(comm):
            for key, order in wanted.items():
                code = codes.get(key) or _object_code(order, compiler)  # a node with another CPU has other keys
                if not all(llvm.address_of_symbol(name) or hasattr(ctypes.pythonapi, name) for name in code.needed):
                    code = compiler()(order.kernel)  # it calls into Numba's runtime, which this loads
                _loaded[key] = _link(code, order.kernel), order.name
        for order in orders:
            order.call = _loaded[order.name.key][0]


def _object_code(order: Compiled, compiler: Callable[[], Compiler]) -> ObjectCode:
    if not order.name.pinned and (content := cached(order.name.key)):
        needed, binary = content.split(b"\n", 1)
        return ObjectCode(json.loads(needed), binary)
    code = compiler()(order.kernel)
    if not (code.holds_addresses or order.name.pinned):
        keep(order.name.key, json.dumps(code.needed).encode() + b"\n" + code.binary)
    return code


def _link(code: ObjectCode, kernel: Kernel) -> Kernel:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.binary))
    engine.finalize_object()
    kinds = [ctypes.c_int64 if group is int else ctypes.c_char_p for group in parameters(kernel)]
    function: Any = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address(ENTRY))
    function.engine = engine  # which owns the machine code
    return function
