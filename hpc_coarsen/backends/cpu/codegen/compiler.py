"""Turning a kernel into machine code: a plain Python one with Numba, and a generated one with LLVM alone."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from types import CellType, FunctionType
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from hpc_coarsen.backends import butterflies, instructions, normals
from hpc_coarsen.backends.cpu.codegen import lowering
from hpc_coarsen.backends.cpu.codegen.arguments import Kernel, kinds_of
from hpc_coarsen.backends.cpu.codegen.fingerprint import Fingerprint, globals_of
from hpc_coarsen.backends.cpu.codegen.generated import Generated, source_digest
from hpc_coarsen.backends.cpu.codegen.lowering import Linking
from hpc_coarsen.backends.cpu.codegen.processor import host, target_machine
from hpc_coarsen.backends.cpu.codegen.vector_code import FLOATS
from hpc_coarsen.backends.instructions import Numbers
from hpc_coarsen.errors import InputError
from hpc_coarsen.program import precision

ENTRY = "hpc_coarsen_kernel"
# fastmath lets sums vectorise. NaN still reaches the sums, where Python looks for it.
OPTIONS = {"fastmath": True, "error_model": "numpy", "forceinline": True}


class ObjectCode(NamedTuple):
    """A kernel's machine code, before it is linked."""

    needed: list[str]  # outside symbols
    binary: bytes
    holds_addresses: bool = False  # of this process


class Compiler:
    """A compiler of kernels in one precision.

    Use one briefly, as it remembers the functions that kernels call, with the constants that those read.
    """

    def __init__(self, real: np.dtype) -> None:
        self._real = real
        self._callees: dict[FunctionType, Any] = {}

    def __call__(self, kernel: Kernel | Generated, numbers: Numbers) -> ObjectCode:
        """Compile a kernel. `numbers` are those of the kernel's fingerprint."""
        machine = target_machine()
        if isinstance(kernel, Generated):
            module = self._generated(kernel, numbers)
        else:
            compiled = self._through_numba(kernel, self._numba.void(*map(self._type, kinds_of(kernel).values())))
            module = _with_entry(compiled.inspect_llvm(), compiled.native_name)
        for function in module.functions:
            if not function.is_declaration and function.name != ENTRY:
                function.linkage = "internal"  # so that it is dropped, once it has been inlined
        holds_addresses = any(symbol.name.startswith("numba.dynamic.globals") for symbol in module.global_variables)
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        builder = llvm.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
        symbols = [*module.functions, *module.global_variables]
        needed = [symbol.name for symbol in symbols if symbol.is_declaration and not symbol.name.startswith("llvm.")]
        needed = [name for name in needed if name != lowering.NUMBERS]
        return ObjectCode(needed, machine.emit_object(module), holds_addresses)

    @cached_property
    def _numba(self) -> Any:
        import numba  # slow to load, so only for noise, the labeller and a user's own functions

        return numba

    def _generated(self, kernel: Generated, numbers: Numbers) -> llvm.ModuleRef:
        """The Python functions that its formulas call are compiled apart, and then joined to it to be inlined."""
        called: dict[tuple[Any, Any], Any] = {}

        def call(builder: ir.IRBuilder, function: Callable[[float], float], operand: Any) -> Any:
            if (function, operand.type) not in called:
                numba = self._numba
                signature = numba.float64(numba.float64 if operand.type == FLOATS[8] else numba.float32)
                compiled = self._through_numba(function, signature)
                kind = ir.FunctionType(FLOATS[8], [operand.type])
                called[function, operand.type] = compiled, ir.Function(builder.module, kind, compiled.native_name)
            return builder.call(called[function, operand.type][1], [operand])

        module = _with_aligned_stack(kernel.assembly(ENTRY, self._real.itemsize, Linking(numbers, call)))
        module.triple = llvm.get_process_triple()
        module.data_layout = str(target_machine().target_data)
        for compiled, _ in called.values():
            # Numba keeps a function out of its C wrapper, and a loop with a call can't be vectorised.
            module.link_in(llvm.parse_assembly(compiled.inspect_llvm().replace("{ noinline }", "{ alwaysinline }")))
            module.get_function(compiled.native_name).add_function_attribute("alwaysinline")
        return module

    def _through_numba(self, function: Any, signature: Any) -> Any:
        numba = self._numba
        try:
            return numba.cfunc(signature, **OPTIONS)(self._with_compiled_callees(function))
        except (numba.core.errors.NumbaError, RecursionError) as error:
            cause = [line for line in str(error).splitlines() if line.strip() and "nopython mode pipeline" not in line]
            raise InputError(
                "the model can't be compiled; its functions may use arithmetic, math, NumPy's scalar functions and "
                "other plain functions. Numba says:\n" + "\n".join(cause[:6])
            ) from error

    def _type(self, kind: Any) -> Any:
        types = self._numba.types
        if isinstance(kind, type):
            return types.BaseTuple.from_types(list(map(self._type, kinds_of(kind).values())), kind)
        arrays = {"Ints": types.int64, "Words": types.int32, "Singles": types.float32, "Doubles": types.float64}
        return types.CPointer(arrays[kind]) if kind in arrays else {"int": types.int64, "float": types.float64}[kind]

    def _with_compiled_callees(self, function: Any) -> FunctionType:
        names = {**function.__globals__, **{name: self._callee(value) for name, value in globals_of(function).items()}}
        cells = tuple(CellType(self._callee(cell.cell_contents)) for cell in function.__closure__ or ())
        return FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)

    def _callee(self, value: Any) -> Any:
        if not isinstance(value, FunctionType):
            return value
        if value is normals.multiply_add:
            return _fused_multiply_add()
        if value not in self._callees:
            options = OPTIONS | {"fastmath": value.__module__ != normals.__name__}  # the noise has defined bits
            inner = self._numba.njit(**options, no_cpython_wrapper=True, no_cfunc_wrapper=True)
            self._callees[value] = inner(self._with_compiled_callees(value))
        return self._callees[value]


def _fused_multiply_add() -> Any:
    """The Numba intrinsic for a b + c in single precision, with one rounding."""
    from numba import float32
    from numba.extending import intrinsic

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return intrinsic(lambda typing, a, b, c: (float32(float32, float32, float32), generate))


def _with_aligned_stack(code: str) -> llvm.ModuleRef:
    """The module of some assembly, with the stack of each function aligned for the widest vectors.

    Otherwise, in about one process in thirty, a spilled vector lies across two pages. Beside streaming stores that
    makes a step four times slower, and every other rank waits.
    """
    return llvm.parse_assembly(re.sub(r"(?m)^define .*\)(?: \w*unnamed_addr)?", r"\g<0> alignstack(64)", code))


def _with_entry(code: str, name: str) -> llvm.ModuleRef:
    """Numba's function takes its tuples by value. Add one that takes their addresses."""
    kinds = [str(argument.type) for argument in llvm.parse_assembly(code).get_function(name).arguments]
    given = ", ".join(f"i64 %v{i}" if kind == "i64" else f"ptr %p{i}" for i, kind in enumerate(kinds))
    loads = "".join(f"%v{i} = load {kind}, ptr %p{i}, align 1\n" for i, kind in enumerate(kinds) if kind != "i64")
    passed = ", ".join(f"{kind} %v{i}" for i, kind in enumerate(kinds))
    entry = f'define void @{ENTRY}({given}) {{\n{loads}call ptr @"{name}"({passed})\nret void\n}}'
    return _with_aligned_stack(f"{code}\n{entry}")


def parameters(kernel: Kernel | Generated) -> list[Any]:
    """The kind of each of a kernel's parameters: a named tuple's class, or else the text of its annotation."""
    return kernel.kinds if isinstance(kernel, Generated) else list(kinds_of(kernel).values())


def fingerprint(kernel: Kernel | Generated, real: np.dtype) -> Fingerprint:
    """The name of a kernel's machine code, for this precision, processor and compiler."""
    layouts = [str(kinds_of(kind) if isinstance(kind, type) else kind) for kind in parameters(kernel)]
    return Fingerprint(kernel, *_generators(), llvmlite.__version__, *host(), real.str, *layouts)


@cache
def _generators() -> list[str]:
    """The source of the code that writes kernels: this folder's, and what it shares with other back ends."""
    shared = (
        Path(str(module.__file__)).read_text(encoding="utf-8") for module in (butterflies, instructions, precision)
    )
    return [source_digest(Path(__file__).parent), *shared]
