"""Turning a plain Python kernel into machine code with Numba."""

from __future__ import annotations

import hashlib
from functools import cache
from pathlib import Path
from types import CellType, FunctionType
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from hpc_coarsen.compiled import access, intrinsics, lowering, vectors
from hpc_coarsen.compiled.arguments import Kernel, field_kinds, parameters
from hpc_coarsen.compiled.fingerprint import Fingerprint, globals_of
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import Formula

ENTRY = "hpc_coarsen_kernel"
# fastmath lets sums vectorise. NaN still reaches the sums, where Python looks for it.
OPTIONS = {"fastmath": True, "error_model": "numpy", "forceinline": True}


class ObjectCode(NamedTuple):
    """A kernel's machine code, before it is linked."""

    needed: list[str]  # outside symbols
    binary: bytes
    holds_addresses: bool = False  # of this process


def target_machine() -> llvm.TargetMachine:
    """LLVM's description of this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*host(), opt=3, codemodel="jitdefault", jit=True)


class Compiler:
    """It compiles kernels in one precision. It remembers the functions that kernels call, with the constants that they
    read. So use one briefly.
    """

    def __init__(self, real: np.dtype) -> None:
        import numba  # over a second to load, so only when there is something to compile

        self._numba, self._callees = numba, intrinsics.lowerings() | vectors.lowerings()
        self._real, pointer = numba.from_dtype(real), numba.types.CPointer
        self._types = {
            "int": numba.int64,
            "float": numba.float64,
            "Ints": pointer(numba.int64),
            "Words": pointer(numba.int32),
            "Singles": pointer(numba.float32),
            "Doubles": pointer(numba.float64),
            "Complexes": pointer(numba.from_dtype(np.result_type(real, 1j))),
        }

    def __call__(self, kernel: Kernel, numbers: dict[float, int]) -> ObjectCode:
        """Compile a kernel. `numbers` are those of the kernel's fingerprint."""
        numba, self._numbers = self._numba, numbers
        self._callees = {function: callee for function, callee in self._callees.items() if not _has_formula(function)}
        llvm.add_symbol(lowering.NUMBERS, 1)  # Numba links a copy of its own, which is never called
        try:
            signature = numba.void(*map(self._type, parameters(kernel)))
            compiled = numba.cfunc(signature, **OPTIONS)(self._with_compiled_callees(kernel))
        except (numba.core.errors.NumbaError, RecursionError) as error:
            cause = [line for line in str(error).splitlines() if line.strip() and "nopython mode pipeline" not in line]
            raise InputError(
                "the model can't be compiled; its functions may use arithmetic, math, NumPy's scalar functions and "
                "other plain functions. Numba says:\n" + "\n".join(cause[:6])
            ) from error
        module = _with_entry(compiled.inspect_llvm(), compiled.native_name)
        holds_addresses = any(symbol.name.startswith("numba.dynamic.globals") for symbol in module.global_variables)
        machine = target_machine()
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.slp_vectorization = True  # off in Numba; it moves a complex number in one instruction
        builder = llvm.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
        symbols = [*module.functions, *module.global_variables]
        needed = [symbol.name for symbol in symbols if symbol.is_declaration and not symbol.name.startswith("llvm.")]
        needed = [name for name in needed if name != lowering.NUMBERS]
        return ObjectCode(needed, machine.emit_object(module), holds_addresses)

    def _type(self, group: type) -> Any:
        if group is int:
            return self._types["int"]
        return self._numba.types.BaseTuple.from_types(
            [self._types[kind] for kind in field_kinds(group).values()], group
        )

    def _with_compiled_callees(self, function: Any) -> FunctionType:
        names = {**function.__globals__, **{name: self._callee(value) for name, value in globals_of(function).items()}}
        cells = tuple(CellType(self._callee(cell.cell_contents)) for cell in function.__closure__ or ())
        return FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)

    def _callee(self, value: Any) -> Any:
        if isinstance(value, Formula):
            return lowering.lowered(value, self._numbers, self._real, self._callee)
        if isinstance(value, access.Access):
            return value.lowered()
        if not isinstance(value, FunctionType):
            return value
        if value not in self._callees:
            inner = self._numba.njit(**OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)
            self._callees[value] = inner(self._with_compiled_callees(value))
        return self._callees[value]


def _has_formula(value: Any) -> bool:
    """Such a function can't be shared between kernels, which have their numbers in different places."""
    cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    return any(isinstance(each, Formula) or (each is not value and _has_formula(each)) for each in cells)


def _with_entry(code: str, name: str) -> llvm.ModuleRef:
    """Numba's function takes its tuples by value. Add one that takes their addresses, and let the rest be dropped."""
    kinds = [str(argument.type) for argument in llvm.parse_assembly(code).get_function(name).arguments]
    given = ", ".join(f"i64 %v{i}" if kind == "i64" else f"ptr %p{i}" for i, kind in enumerate(kinds))
    loads = "".join(f"%v{i} = load {kind}, ptr %p{i}, align 1\n" for i, kind in enumerate(kinds) if kind != "i64")
    passed = ", ".join(f"{kind} %v{i}" for i, kind in enumerate(kinds))
    entry = f'define void @{ENTRY}({given}) {{\n{loads}call ptr @"{name}"({passed})\nret void\n}}'
    module = llvm.parse_assembly(f"{code}\n{entry}")
    for function in module.functions:
        if not function.is_declaration and function.name != ENTRY:
            function.linkage = "internal"
    return module


def fingerprint(kernel: Kernel, real: np.dtype) -> Fingerprint:
    """The name of a kernel's machine code, for this precision, processor and compiler."""
    layouts = [str(field_kinds(group)) if group is not int else "int" for group in parameters(kernel)]
    return Fingerprint(kernel, _own_source(), llvmlite.__version__, *host(), real.str, *layouts)


@cache
def host() -> tuple[str, str]:
    """The processor's name and features."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM can't list them on every platform
        features = ""
    return llvm.get_host_cpu_name(), features


@cache
def _own_source() -> str:
    files = [__file__, *(str(module.__file__) for module in (access, intrinsics, lowering, vectors))]
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
