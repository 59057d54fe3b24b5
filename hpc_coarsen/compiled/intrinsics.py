"""Operations that kernels need and Numba does not offer. The compiler swaps each for a few LLVM instructions.

Most work on tuples, so that one kernel serves any number of arrays and still vectorises.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray


def take(array: NDArray, index: int, stride: int, like: tuple) -> tuple:
    """Evenly spaced elements of an array, as many as `like` has."""
    return tuple(array[index + i * stride] for i in range(len(like)))


def added(totals: tuple, values: tuple, weight: float) -> tuple:
    """Each total, plus the weight times its value."""
    return tuple(total + weight * value for total, value in zip(totals, values, strict=True))


def larger(bests: tuple, values: tuple) -> tuple:
    """The larger of each pair."""
    return tuple(map(max, bests, values))


def prefetch(array: NDArray, index: int) -> None:
    """Ask for an element's cache line ahead of its use. An index past the end is harmless."""


def lowerings() -> dict[Callable, Any]:
    """The Numba intrinsic that stands for each function above."""
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic

    def places(builder: Any, array: Any, index: Any, stride: Any, count: int) -> list[Any]:
        return [builder.gep(array, [builder.add(index, builder.mul(stride, stride.type(i)))]) for i in range(count)]

    def lower_take(typing: Any, array: Any, index: Any, stride: Any, like: Any) -> Any:
        result = types.UniTuple(array.dtype, len(like))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            loaded = [builder.load(place) for place in places(builder, *arguments[:3], len(like))]  # type: ignore[call-arg]
            return context.make_tuple(builder, result, loaded)

        return result(array, types.intp, types.intp, like), generate

    def combining(old: Any, combine: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = ([builder.extract_value(side, i) for side in arguments[:2]] for i in range(len(old)))
            results = [combine(builder, a, b, *arguments[2:]) for a, b in pairs]
            return context.make_tuple(builder, old, results)

        return generate

    def add(builder: Any, a: Any, b: Any, weight: Any) -> Any:
        return builder.fadd(a, builder.fmul(weight, b, flags=("fast",)), flags=("fast",))

    def maximum(builder: Any, a: Any, b: Any) -> Any:
        function = builder.module.declare_intrinsic("llvm.maxnum", [a.type], ir.FunctionType(a.type, [a.type] * 2))
        return builder.call(function, [a, b], fastmath=("fast",))

    def generate_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), pointer)
        read, into_l2, data = word(0), word(2), word(1)
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind), [address, read, into_l2, data])
        return context.get_dummy_value()

    return {
        take: intrinsic(lower_take),
        added: intrinsic(lambda typing, old, new, weight: (old(old, old, types.float64), combining(old, add))),
        larger: intrinsic(lambda typing, old, new: (old(old, old), combining(old, maximum))),
        prefetch: intrinsic(lambda typing, array, index: (types.void(array, types.intp), generate_prefetch)),
    }
