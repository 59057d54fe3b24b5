"""Getting kernels compiled, by all the ranks together.

Each kernel is compiled, or found in the user's cache, by one rank, which sends its object code to the rest. So ranks
share the work and never race for the cache, the install may be read-only, and a warm start does not load Numba at all.
"""

from __future__ import annotations

import ctypes
import json
import sys
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.codegen.arguments import Kernel
from hpc_coarsen.backends.cpu.codegen.compiler import ENTRY, Compiler, ObjectCode, fingerprint, parameters
from hpc_coarsen.backends.cpu.codegen.fingerprint import Fingerprint
from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.lowering import NUMBERS
from hpc_coarsen.backends.cpu.codegen.processor import target_machine
from hpc_coarsen.cache import cached, keep
from hpc_coarsen.formulas.splines import Entry
from hpc_coarsen.ranks.collective import agree

if sys.platform == "linux":  # LLVM turns some operations into calls of the compiler's own library, such as __powidf2
    llvm.load_library_permanently("libgcc_s.so.1")

_codes: dict[str, tuple[ObjectCode, Fingerprint]] = {}  # the fingerprint keeps alive what the code points to


class Compiled:
    """A kernel that has been requested. Once it is loaded, `call` runs it, given a packed tuple for each of its own."""

    call: Kernel
    address: int

    def __init__(self, kernel: Kernel | Generated, name: Fingerprint) -> None:
        self.kernel = kernel
        self.name = name
        self.listings: list[NDArray] = []  # which are given its address when it is loaded, for other kernels to call


class KernelCache:
    """Collects requests for kernels in one precision, `real`, and then loads them all together."""

    def __init__(self, real: np.dtype, comm: MPI.Intracomm) -> None:
        self.real = real
        self._comm = comm
        self._requests: list[Compiled] = []

    def request(self, kernel: Kernel | Generated) -> Compiled:
        """Ask for a kernel. Every rank must ask for the same ones, in the same order."""
        self._requests.append(Compiled(kernel, fingerprint(kernel, self.real)))
        return self._requests[-1]

    def load(self) -> None:
        """Compile, or read from the cache, every kernel that has been requested. Collective."""
        comm = self._comm
        requests = self._requests
        self._requests = []
        compiler = Compiler(self.real)
        wanted = {request.name.key: request for request in requests if request.name.key not in _codes}
        with agree(comm):
            mine = list(wanted.values())[comm.rank :: comm.size]
            codes = {request.name.key: _object_code(request, compiler) for request in mine}
        portable = {key: code for key, code in codes.items() if not (code.holds_addresses or wanted[key].name.pinned)}
        codes = {key: code for theirs in comm.allgather(portable) for key, code in theirs.items()} | codes
        with agree(comm):
            for key, request in wanted.items():
                code = codes.get(key) or _object_code(request, compiler)  # a node with another CPU has other keys
                if not all(llvm.address_of_symbol(name) or hasattr(ctypes.pythonapi, name) for name in code.needed):
                    # It calls into Numba's runtime, which compiling loads.
                    code = compiler(request.kernel, request.name.numbers)
                _codes[key] = code, request.name
        for request in requests:
            request.call = _link(request.name.key, tuple(request.name.numbers), tuple(parameters(request.kernel)))
            request.address = ctypes.cast(request.call, ctypes.c_void_p).value or 0  # type: ignore[arg-type]
            for listing in request.listings:
                listing[:] = request.address


def _object_code(request: Compiled, compiler: Compiler) -> ObjectCode:
    if not request.name.pinned and (content := cached(request.name.key)):
        needed, binary = content.split(b"\n", 1)
        return ObjectCode(json.loads(needed), binary)
    code = compiler(request.kernel, request.name.numbers)
    if not (code.holds_addresses or request.name.pinned):
        keep(request.name.key, json.dumps(code.needed).encode() + b"\n" + code.binary)
    return code


@lru_cache(maxsize=256)
def _link(key: str, numbers: tuple[float | Entry, ...], groups: tuple[Any, ...]) -> Kernel:
    table = ir.Module()
    kind = ir.ArrayType(ir.DoubleType(), len(numbers))
    values = [each.values.ctypes.data if isinstance(each, Entry) else each for each in numbers]
    ir.GlobalVariable(table, kind, NUMBERS).initializer = kind(list(map(float, values)))
    engine = llvm.create_mcjit_compiler(module := llvm.parse_assembly(str(table)), target_machine())
    if numbers:
        engine.finalize_object()
    else:  # compiling even an empty table takes a millisecond
        engine.remove_module(module)
    engine.add_object_file(llvm.ObjectFileRef.from_data(_codes[key][0].binary))
    engine.finalize_object()
    kinds = [ctypes.c_char_p if isinstance(group, type) else ctypes.c_int64 for group in groups]
    function: Any = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address(ENTRY))
    function.engine = engine  # which owns the machine code
    function.numbers = numbers  # which own the tables that it reads
    return function
