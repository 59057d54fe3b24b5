"""Kernels that a generator writes as vector instructions. They go to LLVM without Numba, so they compile quickly."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

from llvmlite import ir

from hpc_coarsen.backends.cpu.codegen.arguments import kinds_of
from hpc_coarsen.backends.cpu.codegen.lowering import Linking
from hpc_coarsen.backends.cpu.codegen.vector_code import FLOATS, WHOLE, WORD, Code, Value

_ARRAYS = {"Ints": WHOLE, "Words": WORD, "Doubles": FLOATS[8], "Reals": ir.IntType(8)}  # reals are read by address


class Generated:
    """The kernel that `generator(code, *arguments, **options)` writes. Its parameters are the generator's annotated
    ones between the code and the options: whole numbers, arrays of them, and named tuples of both. One with a
    formula among its options also takes the keyword `linking`.
    """

    def __init__(self, generator: Callable[..., None], lanes: int, **options: Any) -> None:
        self._generator = generator
        self._lanes = lanes
        self.options = options
        self._is_linked = "linking" in kinds_of(generator)
        self.kinds = [kind for name, kind in kinds_of(generator).items() if name not in ("code", "linking", *options)]

    def description(self) -> str:
        """What the code depends on beside the options. That is the source of the generator's folder, too."""
        source = source_digest(Path(self._generator.__code__.co_filename).parent)
        return repr((source, self._generator.__module__, self._generator.__name__, self._lanes))

    def assembly(self, entry: str, itemsize: int, linking: Linking) -> str:
        """The kernel in LLVM's language, as a function of this name."""
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [WHOLE] * len(self.kinds)), entry)
        builder = ir.IRBuilder(function.append_basic_block())
        code = Code(builder, itemsize, self._lanes)

        def member(kind: Any, words: Iterator[Any]) -> Any:
            if isinstance(kind, type):
                return kind(*(member(each, words) for each in kinds_of(kind).values()))
            return next(words) if kind == "int" else code.array(next(words), _ARRAYS[kind])

        def argument(kind: Any, given: Value) -> Any:
            return member(
                kind, map(code.array(given, WHOLE).__getitem__, count()) if isinstance(kind, type) else iter([given])
            )

        arguments = [argument(kind, Value(builder, each)) for kind, each in zip(self.kinds, function.args, strict=True)]
        self._generator(code, *arguments, **self.options, **({"linking": linking} if self._is_linked else {}))
        builder.ret_void()
        return str(function.module)


@cache
def source_digest(folder: Path) -> str:
    """A hash of the Python files in a folder and below it."""
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.rglob("*.py")))).hexdigest()
