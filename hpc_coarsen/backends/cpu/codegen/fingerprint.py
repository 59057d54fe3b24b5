"""Naming a kernel's machine code by all that goes into it, without loading the compiler."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable, Iterator
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from hpc_coarsen.backends.cpu.codegen.generated import Generated
from hpc_coarsen.backends.cpu.codegen.line_loop import LineLoop
from hpc_coarsen.backends.instructions import Numbers, outline
from hpc_coarsen.formulas.tree import Formula, Opaque

LIBRARIES = ("builtins", "cmath", "math", "numpy", "operator")  # which Numba implements itself
LARGEST_COPIED_ARRAY = 10**6  # bytes; for a larger array, or a strided one, Numba compiles in the address


class Fingerprint:
    """A description of a kernel and all that it reads. `key` changes whenever the code would. A value that can't be
    described in full is named by its identity, and kept in `pinned`: the code is then good for this process alone.
    `numbers` are those of its formulas, which are linked to the code and are no part of the key.
    """

    def __init__(self, kernel: Callable[..., None] | Generated, *context: str) -> None:
        self.pinned: list[Any] = []
        self.numbers: Numbers = {}
        self._functions: list[FunctionType] = []
        self.key = hashlib.sha256("\0".join([*context, *self._describe(kernel, [], ())]).encode()).hexdigest()

    def _describe(self, value: Any, names: list[str], modules: tuple[ModuleType, ...]) -> Iterator[str]:
        """`names` are those of the code that refers to the value, and `modules` those on the way to it."""
        if isinstance(value, Enum):
            yield from self._describe((type(value).__name__, value.name, value.value), names, ())
        elif value is None or isinstance(value, int | float | complex | str | bytes | np.number | np.bool_):
            yield f"{type(value).__name__} {(value.item() if isinstance(value, np.generic) else value)!r}"
        elif isinstance(value, tuple | frozenset):
            yield f"tuple {len(value)} {getattr(value, '_fields', '')}"
            for item in value if isinstance(value, tuple) else sorted(value, key=repr):
                yield from self._describe(item, names, modules)
        elif isinstance(value, slice):  # a constant of the code from Python 3.14 on
            yield from self._describe(("slice", value.start, value.stop, value.step), names, ())
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
            if value.nbytes > LARGEST_COPIED_ARRAY or not value.flags.c_contiguous:
                yield self._pin(value)
        elif isinstance(value, Formula):
            steps = outline(value, self.numbers)
            shapes = [isinstance(a, tuple) and len(a) for a in value.arguments]
            yield repr((shapes, steps, value.instructions[1]))
            for step in steps:
                if isinstance(step, tuple) and isinstance(step[0], Opaque):
                    yield from self._describe(step[0].call, names, ())
        elif isinstance(value, LineLoop):
            yield from self._describe(tuple(vars(value).values()), names, ())
        elif isinstance(value, Generated):
            yield value.description()
            yield from self._describe(tuple(value.options.items()), names, ())
        elif isinstance(value, CodeType):
            yield f"{value.co_code.hex()} {value.co_argcount}"
            yield from self._describe((value.co_names, value.co_consts), names, ())
        elif name := _library_name(value):
            yield name
        elif isinstance(value, ModuleType):
            if value not in modules:
                for name in names:
                    if name in vars(value) or ("__getattr__" in vars(value) and hasattr(value, name)):
                        yield name
                        yield from self._describe(getattr(value, name), names, (*modules, value))
        elif isinstance(value, type) and issubclass(value, Enum):
            yield from self._describe(tuple(value.__members__.items()), names, ())
        elif isinstance(value, FunctionType):
            yield from self._function(value)
            if modules:  # Numba finds such a function in its own registry
                yield self._pin(value)
        else:  # such as a function that Numba has already compiled, with the constants of that moment
            yield self._pin(value)

    def _function(self, function: FunctionType) -> Iterator[str]:
        if function in self._functions:
            yield f"function {self._functions.index(function)}"
            return
        self._functions.append(function)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = (function.__code__, function.__defaults__, *globals_of(function).items(), *cells)
        yield from self._describe(parts, _names(function.__code__), ())

    def _pin(self, value: Any) -> str:
        self.pinned.append(value)
        return f"object {id(value)}"


def globals_of(function: FunctionType) -> dict[str, Any]:
    """The global names that a function uses, with their values."""
    return {name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__}


def _names(code: CodeType) -> list[str]:
    nested = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return [*code.co_names, *nested]


def _library_name(value: Any) -> str | None:
    name = getattr(value, "__name__", None)
    if isinstance(value, ModuleType):
        return name if str(name).partition(".")[0] in LIBRARIES else None
    homes = [home for home in LIBRARIES if home in sys.modules and isinstance(name, str)]
    return next((f"{home}.{name}" for home in homes if vars(sys.modules[home]).get(str(name)) is value), None)
