"""A few complex numbers in one register. LLVM does not find these instructions by itself for short runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

LANES = 4


def load(array: NDArray, index: int) -> NDArray:
    """LANES elements of an array, from an index on."""
    return array[index : index + LANES].copy()


def store(array: NDArray, index: int, vector: NDArray) -> None:
    """Put a vector into an array, from an index on."""
    array[index : index + LANES] = vector


def sum_and_difference(a: NDArray, b: NDArray) -> tuple[NDArray, NDArray]:
    """a + b and a − b."""
    return a + b, a - b


def times_i(vector: NDArray) -> NDArray:
    """A vector multiplied by i."""
    return 1j * vector


def mirrored(vector: NDArray) -> NDArray:
    """A vector's complex conjugates, in reverse order."""
    return np.conj(vector[::-1])


def backwards(vector: NDArray) -> NDArray:
    """A vector in reverse order."""
    return vector[::-1]


def by_parts(a: NDArray, b: NDArray) -> NDArray:
    """a × b, with real and imaginary parts multiplied separately."""
    return a.real * b.real + 1j * a.imag * b.imag


def weighted(a: NDArray, one: NDArray, b: NDArray, other: NDArray) -> NDArray:
    """a × one + b × other, with real and imaginary parts multiplied separately."""
    return a.real * one.real + b.real * other.real + 1j * (a.imag * one.imag + b.imag * other.imag)


def transpose(source: NDArray, i: int, source_stride: int, target: NDArray, j: int, target_stride: int) -> None:
    """Copy a square of LANES rows from one array to another, transposed."""
    for row, column in np.ndindex(LANES, LANES):
        target[j + column * target_stride + row] = source[i + row * source_stride + column]


@cache
def lowerings() -> dict[Callable, Any]:
    """The Numba intrinsic that stands for each function above."""
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic, models, register_model

    class Vector(types.Type):
        def __init__(self, real: Any) -> None:
            self.real = real
            super().__init__(f"Vector({real})")

    @register_model(Vector)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, kind: Any) -> None:
            super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.real).get_value_type(), 2 * LANES))

    def place(builder: Any, array: Any, index: Any) -> Any:
        real = array.type.pointee.elements[0]
        return builder.bitcast(builder.gep(array, [index]), ir.VectorType(real, 2 * LANES).as_pointer())

    def shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))

    def generate_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(place(builder, *arguments), align=4)

    def generate_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], place(builder, arguments[0], arguments[1]), align=4)
        return context.get_dummy_value()

    def generate_transpose(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows(array: Any, index: Any, stride: Any) -> list[Any]:
            return [
                place(builder, array, builder.add(index, builder.mul(stride, stride.type(i)))) for i in range(LANES)
            ]

        vectors = [builder.load(row, align=4) for row in rows(*arguments[:3])]
        for _ in range(LANES.bit_length() - 1):  # each round takes the even numbers of two rows, and then the odd
            orders = [[4 * i + 2 * odd + part for i in range(LANES) for part in (0, 1)] for odd in (0, 1)]
            vectors = [shuffle(builder, vectors[i], vectors[i + 1], o) for o in orders for i in range(0, LANES, 2)]
        for vector, row in zip(vectors, rows(*arguments[3:]), strict=True):
            builder.store(vector, row, align=4)
        return context.get_dummy_value()

    def generate_both(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, [builder.fadd(*arguments), builder.fsub(*arguments)])

    def generate_weighted(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        products = [builder.fmul(*arguments[i : i + 2], flags=("contract",)) for i in (0, 2)]
        return builder.fadd(*products, flags=("contract",))

    def shuffling(order: list[int]) -> Any:
        """Of the vector's real numbers, followed by their negatives."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return shuffle(builder, arguments[0], builder.fneg(arguments[0]), order)

        return intrinsic(lambda typing, vector: (vector(vector), generate))

    negated, pairs = 2 * LANES, range(0, 2 * LANES, 2)
    return {
        load: intrinsic(
            lambda typing, array, i: (Vector(array.dtype.underlying_float)(array, types.intp), generate_load)
        ),
        store: intrinsic(lambda typing, array, i, vector: (types.void(array, types.intp, vector), generate_store)),
        transpose: intrinsic(
            lambda typing, a, i, m, b, j, n: (types.void(*(a, types.intp, types.intp) * 2), generate_transpose)
        ),
        sum_and_difference: intrinsic(lambda typing, a, b: (types.UniTuple(a, 2)(a, b), generate_both)),
        times_i: shuffling([index for real in pairs for index in (negated + real + 1, real)]),
        by_parts: intrinsic(lambda typing, a, b: (a(a, a), lambda context, builder, _, given: builder.fmul(*given))),
        weighted: intrinsic(lambda typing, a, one, b, other: (a(a, a, a, a), generate_weighted)),
        backwards: shuffling([index for real in reversed(pairs) for index in (real, real + 1)]),
        mirrored: shuffling([index for real in reversed(pairs) for index in (real, negated + real + 1)]),
    }
