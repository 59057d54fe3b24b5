"""Operations that kernels need and Numba does not offer. The compiler swaps each for one LLVM intrinsic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray


def smaller(a: Any, b: Any) -> Any:
    """`min`, in a form whose loop vectorises."""
    return min(a, b)


def larger(a: Any, b: Any) -> Any:
    """`max`, in a form whose loop vectorises."""
    return max(a, b)


def prefetch(array: NDArray, index: int) -> None:
    """Ask for an element's cache line ahead of its use. An index past the end is harmless."""


def lowerings() -> dict[Callable, Any]:
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic

    def binary(name: str) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = arguments[0].type
            function = builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind, kind]))
            return builder.call(function, arguments, fastmath=("fast",))

        return intrinsic(lambda context, a, b: (a(a, a), generate))

    def generate_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), pointer)
        read, into_l2, data = word(0), word(2), word(1)
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind), [address, read, into_l2, data])
        return context.get_dummy_value()

    return {
        smaller: binary("llvm.minnum"),
        larger: binary("llvm.maxnum"),
        prefetch: intrinsic(lambda context, array, index: (types.void(array, types.intp), generate_prefetch)),
    }
