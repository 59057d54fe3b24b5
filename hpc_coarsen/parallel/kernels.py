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
from hpc_coarsen.parallel.compiler import argument_kinds, compile_to_object, fingerprint, target_machine

Real: TypeAlias = Any  # one number in the run's precision
Reals: TypeAlias = NDArray  # in the run's precision
Complexes: TypeAlias = NDArray  # in the run's precision
Doubles: TypeAlias = NDArray
Ints: TypeAlias = NDArray

Kernel: TypeAlias = Callable[..., None]
ObjectCode: TypeAlias = tuple[str, list[str], bytes]

_loaded: dict[str, tuple[ObjectCode, Kernel]] = {}


def load_kernel(kernel: Kernel, real: np.dtype, comm: MPI.Intracomm) -> Kernel:
    """The compiled form of a kernel. Collective."""
    key = fingerprint(kernel, real)
    root_key, code = on_root(
        comm, lambda: (key, _loaded[key][0] if key in _loaded else _object_code(kernel, real, key))
    )
    with agree(comm):
        if key not in _loaded:
            if key != root_key:  # a node with another CPU
                code = _object_code(kernel, real, key)
            if not all(llvm.address_of_symbol(name) or hasattr(ctypes.pythonapi, name) for name in code[1]):
                code = compile_to_object(kernel, real)  # it calls into Numba's runtime, which this loads
            _loaded[key] = code, _link(code, argument_kinds(kernel), real)
    return _loaded[key][1]


def _object_code(kernel: Kernel, real: np.dtype, key: str) -> ObjectCode:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "hpc_coarsen")
    with suppress(OSError, RuntimeError, ValueError):
        digest, content = (cache.expanduser() / key).read_bytes().split(b"\n", 1)
        if digest.decode() == hashlib.sha256(content).hexdigest():
            header, binary = content.split(b"\n", 1)
            entry, needed = json.loads(header)
            return entry, needed, binary
    entry, needed, binary = compile_to_object(kernel, real)
    content = json.dumps([entry, needed]).encode() + b"\n" + binary
    with suppress(OSError, RuntimeError):  # without a cache, the next start is merely slower
        cache.expanduser().mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=cache.expanduser(), delete=False) as file:
            file.write(hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
        Path(file.name).replace(cache.expanduser() / key)
    return entry, needed, binary


def _link(code: ObjectCode, kinds: list[str], real: np.dtype) -> Kernel:
    entry, _, binary = code
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
    engine.finalize_object()

    scalars = {"int": ctypes.c_int64, "float": ctypes.c_double, "Real": np.ctypeslib.as_ctypes_type(real)}
    prototype = ctypes.CFUNCTYPE(None, *(scalars.get(kind, ctypes.c_void_p) for kind in kinds))
    function: Any = prototype(engine.get_function_address(entry))
    function.engine = engine  # which owns the machine code
    arrays = [position for position, kind in enumerate(kinds) if kind not in scalars]
    first_byte = ctypes.c_char.from_buffer  # refuses an array that is not contiguous

    def call(*arguments: Any) -> None:
        converted = list(arguments)
        for position in arrays:
            converted[position] = ctypes.addressof(first_byte(arguments[position]))
        function(*converted)

    return call
