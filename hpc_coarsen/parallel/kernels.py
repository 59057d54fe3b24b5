"""Loading compiled kernels.

A kernel is a plain function of numbers and flat arrays, annotated with `int`, `float` and the aliases below. Rank 0
compiles it, or finds it in the user's cache, and broadcasts the object code. So ranks never race for the cache, the
install may be read-only, and a warm start does not load Numba at all.
"""

from __future__ import annotations

import ctypes
import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import llvmlite.binding as llvm
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.parallel.collective import agree, on_root
from hpc_coarsen.parallel.compiler import ObjectCode, argument_kinds, compile_to_object, fingerprint, target_machine
from hpc_coarsen.parallel.fingerprint import Fingerprint

Real: TypeAlias = Any  # one number in the run's precision
Reals: TypeAlias = NDArray  # in the run's precision
Complexes: TypeAlias = NDArray  # in the run's precision
Doubles: TypeAlias = NDArray
Ints: TypeAlias = NDArray

Kernel: TypeAlias = Callable[..., None]

_loaded: dict[str, tuple[ObjectCode, Kernel, Fingerprint]] = {}  # the fingerprint keeps alive what the code points to


def load_kernel(kernel: Kernel, real: np.dtype, comm: MPI.Intracomm) -> Kernel:
    """The compiled form of a kernel. Collective."""
    name = fingerprint(kernel, real)

    def load(code: ObjectCode | None) -> ObjectCode:
        if name.key not in _loaded:
            code = code or _object_code(kernel, real, name)
            if not all(llvm.address_of_symbol(symbol) or hasattr(ctypes.pythonapi, symbol) for symbol in code.needed):
                code = compile_to_object(kernel, real)  # it calls into Numba's runtime, which this loads
            _loaded[name.key] = code, _link(code, argument_kinds(kernel), real), name
        return _loaded[name.key][0]

    root_key, code = on_root(comm, lambda: (name.key, load(None)))
    with agree(comm):  # a node with another CPU has another key
        load(code if name.key == root_key and not (name.pinned or code.holds_addresses) else None)
    return _loaded[name.key][1]


def _object_code(kernel: Kernel, real: np.dtype, name: Fingerprint) -> ObjectCode:
    if name.pinned:
        return compile_to_object(kernel, real)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "hpc_coarsen")
    with suppress(OSError, RuntimeError, ValueError):
        digest, content = (cache.expanduser() / name.key).read_bytes().split(b"\n", 1)
        if digest.decode() == hashlib.sha256(content).hexdigest():
            header, binary = content.split(b"\n", 1)
            entry, needed = json.loads(header)
            return ObjectCode(entry, needed, binary)
    code = compile_to_object(kernel, real)
    if code.holds_addresses:
        return code
    content = json.dumps([code.entry, code.needed]).encode() + b"\n" + code.binary
    with suppress(OSError, RuntimeError):  # without a cache, the next start is merely slower
        cache.expanduser().mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=cache.expanduser(), delete=False) as file:
            file.write(hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
        Path(file.name).replace(cache.expanduser() / name.key)
    return code


def _link(code: ObjectCode, kinds: list[str], real: np.dtype) -> Kernel:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.binary))
    engine.finalize_object()

    scalars = {"int": ctypes.c_int64, "float": ctypes.c_double, "Real": np.ctypeslib.as_ctypes_type(real)}
    prototype = ctypes.CFUNCTYPE(None, *(scalars.get(kind, ctypes.c_void_p) for kind in kinds))
    function: Any = prototype(engine.get_function_address(code.entry))
    function.engine = engine  # which owns the machine code
    arrays = [position for position, kind in enumerate(kinds) if kind not in scalars]
    first_byte = ctypes.c_char.from_buffer  # refuses an array that is not contiguous

    def call(*arguments: Any) -> None:
        converted = list(arguments)
        for position in arrays:
            converted[position] = ctypes.addressof(first_byte(arguments[position]))
        function(*converted)

    return call
