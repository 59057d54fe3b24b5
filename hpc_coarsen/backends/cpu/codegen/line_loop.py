"""The innermost loop of every kernel that comes from a formula: along one line of elements, a vector at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

from hpc_coarsen.backends.cpu.codegen.lowering import FLAGS, FormulaWriter, Linking
from hpc_coarsen.backends.cpu.codegen.vector_code import FLOATS, WORD, Code, Value, intrinsic
from hpc_coarsen.formulas.tree import Formula
from hpc_coarsen.ranks.window import CACHE_LINE

# How an array's numbers go with the elements of a line.
EVERYWHERE = "everywhere"  # one for each lane of each part of each element
ALONG = "along"  # one for each element
ACROSS = "across"  # one for each lane of each part
BY_LANE = "by lane"  # as that, but alike in both parts, which then share what is computed from it
NOWHERE = "nowhere"  # a single number

AHEAD_BYTES = 4096  # by which the reading of a streamed array runs ahead of its use
# Of the kernel. LLVM would keep to 256 bits on Intel's processors, and would divide in single precision by estimates
# that differ between processors, as the last bit of the noise then would.
ATTRIBUTES = ('"prefer-vector-width"="512"', '"reciprocal-estimates"="none"')


class Access(NamedTuple):
    """Where a loop finds an array, and how it reads it."""

    row: int  # of the table of addresses
    itemsize: int
    offset: int  # which of the offsets says where the line begins, counted in numbers
    varies: str
    is_streamed: bool = False  # whether it is too large to stay in the cache, and so should not push other things out


@dataclass(frozen=True)
class LineLoop:
    """A part of a kernel. At each of n elements, it evaluates a formula for both parts.

    The formula's arguments are `inputs`, and its results are three lists: the values of `outputs`, the terms of `sums`,
    which are multiplied by `weights`, and the candidates for `maxima`.
    """

    formula: Formula
    lanes: int
    inputs: tuple[Access, ...]
    outputs: tuple[Access, ...]
    sums: tuple[Access, ...]
    maxima: tuple[Access, ...]
    weights: Access

    def write(self, code: Code, linking: Linking, table: Any, offsets: Sequence[Any], n: Any) -> None:
        """Write the loop. `table` has the arrays' addresses, and `offsets` say where this line begins in each kind."""
        set.update(code.builder.function.attributes, ATTRIBUTES)  # llvmlite's own `add` does not know them
        writer = FormulaWriter(code, self.formula, linking)
        builder = code.builder
        parts = (0, 1)
        arrays = (*self.inputs, *self.outputs, *self.sums, *self.maxima, self.weights)
        starts = {each: table[each.row] + offsets[each.offset] * each.itemsize for each in arrays}

        def place(array: Access, i: Any, part: int) -> Any:
            steps = {EVERYWHERE: (2 * i + part) * code.lanes, ALONG: i, ACROSS: part * code.lanes}
            return starts[array] + steps.get(array.varies, 0) * array.itemsize

        def read(array: Access, i: Any = 0) -> list[Any]:
            load = code.broadcast if array.varies in (ALONG, NOWHERE) else code.load
            return [writer.converted(load(place(array, i, part), array.itemsize).ir, 8) for part in parts]

        def larger(a: Any, b: Any) -> Any:
            return intrinsic(builder, "maxnum", a, b, flags=("fast",))

        def added(a: Any, b: Any) -> Any:
            return builder.fadd(a, b, flags=FLAGS)

        fixed = {array: read(array) for array in self.inputs if array.varies not in (EVERYWHERE, ALONG)}
        kinds_of_weight = 2 if self.weights.varies == ACROSS else 1
        totals = [[code.variable(code.vector(0.0, 8)) for _ in range(kinds_of_weight)] for _ in self.sums]
        largest = [code.variable(Value(builder, read(array)[0])) for array in self.maxima]
        for i in code.range(0, n):
            for array in (each for each in self.inputs if each.is_streamed):
                for line in range(0, code.element_bytes, CACHE_LINE):
                    code.prefetch(place(array, i, 0) + AHEAD_BYTES + line, is_streamed=True)
            given = [fixed.get(array) or read(array, i) for array in self.inputs]
            results = [writer.results([each[part] for each in given]) for part in parts]
            for part, (values, terms, _) in enumerate(results):
                for array, value in zip(self.outputs, values, strict=True):
                    vector = Value(builder, writer.converted(value, array.itemsize))
                    code.store(place(array, i, part), vector, array.is_streamed)
                for by_part, term in zip(totals, terms, strict=True):
                    total = by_part[part % kinds_of_weight]
                    total[0] = Value(builder, added(total[0].ir, term))
            for best, *candidates in zip(largest, results[0][2], results[1][2], strict=True):
                best[0] = Value(builder, larger(best[0].ir, larger(*candidates)))

        def over_lanes(combine: Callable[[Any, Any], Any], vector: Value) -> Value:
            for bit in (1 << power for power in range(code.lanes.bit_length() - 1)):
                swapped = code.shuffle(vector, vector, [lane ^ bit for lane in range(code.lanes)])
                vector = Value(builder, combine(vector.ir, swapped.ir))
            return Value(builder, builder.extract_element(vector.ir, WORD(0)))

        for array, by_part in zip(self.sums, totals, strict=True):
            weighted = [
                total[0] * Value(builder, weight) for total, weight in zip(by_part, read(self.weights), strict=False)
            ]
            code.array(starts[array], FLOATS[8])[0] += over_lanes(added, reduce(Value.__add__, weighted))
        for array, best in zip(self.maxima, largest, strict=True):
            code.array(starts[array], FLOATS[8])[0] = over_lanes(larger, best[0])
