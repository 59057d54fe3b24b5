"""Turning a plain Python kernel into machine code with Numba, and naming that code by all that went into it."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from hpc_coarsen.errors import InputError
from hpc_coarsen.parallel.intrinsics import lowerings
from hpc_coarsen.version import __version__


def target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_host(), opt=3, codemodel="jitdefault", jit=True)


def compile_to_object(kernel: Callable[..., None], real: np.dtype) -> tuple[str, list[str], bytes]:
    """The kernel's entry point, the outside symbols it needs, and its object code."""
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

        names = {**function.__globals__, **{name: convert(value) for name, value in _globals(function).items()}}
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
    machine = target_machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.slp_vectorization = True  # off in Numba; it moves a complex number in one instruction
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    symbols = [*module.functions, *module.global_variables]
    needed = [symbol.name for symbol in symbols if symbol.is_declaration and not symbol.name.startswith("llvm.")]
    return compiled.native_name, needed, machine.emit_object(module)


def argument_kinds(kernel: Callable[..., None]) -> list[str]:
    return [kind for name, kind in kernel.__annotations__.items() if name != "return"]


def fingerprint(kernel: Callable[..., None], real: np.dtype) -> str:
    """Changes whenever the machine code would: with the code, the values it refers to, the compiler or the CPU."""
    parts = [__version__, llvmlite.__version__, *_host(), real.str, *argument_kinds(kernel), *_describe(kernel, set())]
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


def _host() -> tuple[str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM can't list them on every platform
        features = ""
    return llvm.get_host_cpu_name(), features


def _describe(value: Any, seen: set[Any]) -> Iterator[str]:
    value = getattr(value, "py_func", value)  # a function that the user has already given to Numba
    if isinstance(value, FunctionType):
        yield f"function {value.__name__}"
        if value in seen:
            return
        seen.add(value)
        referred = [*_globals(value).values(), *(cell.cell_contents for cell in value.__closure__ or ())]
        modules = [item for item in referred if isinstance(item, ModuleType)]
        attributes = [
            vars(module)[name] for module in modules for name in _names(value.__code__) if name in vars(module)
        ]
        yield from _describe((value.__code__, value.__defaults__, *referred, *attributes), seen)
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        yield from _describe((value.co_names, value.co_consts), seen)
    elif isinstance(value, tuple):
        yield f"tuple {len(value)}"
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    else:
        yield value.__name__ if inspect.ismodule(value) else repr(value)


def _names(code: CodeType) -> list[str]:
    nested = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return [*code.co_names, *nested]


def _globals(function: FunctionType) -> dict[str, Any]:
    return {name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__}
