"""Reading or writing one element of each of several arrays, so that one loop serves any number of arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numpy.typing import NDArray

_TYPES = {4: ir.FloatType(), 8: ir.DoubleType()}


@dataclass(frozen=True)
class Access:
    """A function for kernels. It reads a tuple of doubles, or writes one if it is given `values`.

    `table` holds the addresses of arrays, and the element of each is `i` plus one of the `offsets`. LLVM is told that
    the arrays do not overlap, so it vectorises the loop with no checks.
    """

    arrays: tuple[tuple[int, int, int], ...]  # each one's row in the table, its bytes per number, and which offset

    def __call__(self, table: NDArray, offsets: tuple, i: int, *values: tuple) -> tuple:
        raise NotImplementedError("only a compiled kernel can call this")

    def lowered(self) -> Any:
        """The Numba intrinsic that does the work."""
        from numba import types
        from numba.extending import intrinsic

        doubles = types.Tuple([types.float64] * len(self.arrays))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def tagged(instruction: Any, name: str) -> Any:
                metadata, zero = builder.module.add_metadata, ir.IntType(64)(0)
                kind = metadata([name, metadata(["hpc_coarsen"]), zero])
                instruction.set_metadata("tbaa", metadata([kind, kind, zero]))
                return instruction

            table, offsets, i, *values = (builder.extract_value(arguments[0], j) for j in range(len(signature.args[0])))
            found = []
            for j, (row, size, offset) in enumerate(self.arrays):
                start = tagged(builder.load(builder.gep(table, [i.type(row)])), "table")
                index = builder.add(builder.extract_value(offsets, offset), i)
                place = builder.gep(builder.inttoptr(start, _TYPES[size].as_pointer()), [index], inbounds=True)
                if values:
                    value = builder.fptrunc(builder.extract_value(values[0], j), _TYPES[size])
                    tagged(builder.store(value, place), f"array {row}")
                found.append(builder.fpext(tagged(builder.load(place), f"array {row}"), _TYPES[8]))
            return context.make_tuple(builder, doubles, found)

        return intrinsic(lambda typing, *given: (doubles(types.StarArgTuple.from_types(given)), generate))
