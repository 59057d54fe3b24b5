"""Turning a plain Python kernel into machine code with Numba."""

from __future__ import annotations

from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from hpc_coarsen.errors import InputError
from hpc_coarsen.parallel.fingerprint import Fingerprint, globals_of
from hpc_coarsen.parallel.intrinsics import lowerings
from hpc_coarsen.version import __version__


class ObjectCode(NamedTuple):
    entry: str
    needed: list[str]  # outside symbols
    binary: bytes
    holds_addresses: bool = False  # of this process


def target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_host(), opt=3, codemodel="jitdefault", jit=True)


def compile_to_object(kernel: Callable[..., None], real: np.dtype) -> ObjectCode:
    import numba  # over a second to load, so only when there is something to compile

    # fastmath lets sums vectorise. NaN still reaches the sums, where Python looks for it.
    options = {"fastmath": True, "error_model": "numpy", "forceinline": True}
    scalar = numba.from_dtype(real)
    types = {
        "int": numba.int64,
        "float": numba.float64,
        "Real": scalar,
        "Ints": numba.types.CPointer(numba.int64),
        "Doubles": numba.types.CPointer(numba.float64),
        "Reals": numba.types.CPointer(scalar),
        "Complexes": numba.types.CPointer(numba.from_dtype(np.result_type(real, 1j))),
    }

    intrinsics = lowerings()

    def with_compiled_callees(function: Any) -> FunctionType:
        def convert(value: Any) -> Any:
            if not isinstance(value, FunctionType):
                return value
            return intrinsics.get(value) or numba.njit(**options)(with_compiled_callees(value))

        names = {**function.__globals__, **{name: convert(value) for name, value in globals_of(function).items()}}
        cells = tuple(CellType(convert(cell.cell_contents)) for cell in function.__closure__ or ())
        return FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)

    signature = numba.void(*(types[kind] for kind in argument_kinds(kernel)))
    try:
        compiled = numba.cfunc(signature, **options)(with_compiled_callees(kernel))
    except (numba.core.errors.NumbaError, RecursionError) as error:
        cause = [line for line in str(error).splitlines() if line.strip() and "nopython mode pipeline" not in line]
        raise InputError(
            "the model can't be compiled; its functions may use arithmetic, math, NumPy's scalar functions and other "
            "plain functions. Numba says:\n" + "\n".join(cause[:6])
        ) from error
    module = llvm.parse_assembly(compiled.inspect_llvm())
    holds_addresses = any(symbol.name.startswith("numba.dynamic.globals") for symbol in module.global_variables)
    machine = target_machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.slp_vectorization = True  # off in Numba; it moves a complex number in one instruction
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    symbols = [*module.functions, *module.global_variables]
    needed = [symbol.name for symbol in symbols if symbol.is_declaration and not symbol.name.startswith("llvm.")]
    return ObjectCode(compiled.native_name, needed, machine.emit_object(module), holds_addresses)


def argument_kinds(kernel: Callable[..., None]) -> list[str]:
    return [kind for name, kind in kernel.__annotations__.items() if name != "return"]


def fingerprint(kernel: Callable[..., None], real: np.dtype) -> Fingerprint:
    return Fingerprint(kernel, __version__, llvmlite.__version__, *_host(), real.str, *argument_kinds(kernel))


def _host() -> tuple[str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM can't list them on every platform
        features = ""
    return llvm.get_host_cpu_name(), features
