"""A `Formula` as LLVM instructions, inside the kernel that calls it. It is worked out in double precision.

Its numbers are not compiled in, but read from a table that is linked to the kernel. So one compilation serves every
value of the parameters.
"""

from __future__ import annotations

import math
import struct
from functools import cache, reduce
from typing import Any

from llvmlite import ir

from hpc_coarsen.formulas.tree import COMPARISONS, Formula, Tree, by_identity

NUMBERS = "hpc_coarsen_numbers"
DOUBLE, BITS = ir.DoubleType(), ir.IntType(64)
FLAGS = ("reassoc", "nsz", "arcp", "contract")  # not nnan: a NaN shows that a field has left its range
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {name: name for name in ("sin", "cos", "exp", "sqrt", "floor", "ceil")}
_INTRINSICS |= {"abs": "fabs", "min": "minnum", "max": "maxnum", "^": "pow"}


def lowered(formula: Formula, numbers: dict[float, int]) -> Any:
    """`numbers` gives the place of each in the table."""
    from numba import types
    from numba.extending import intrinsic

    outline = without_numbers(formula.result, numbers)

    def type_of(shape: Tree | list) -> Any:
        return types.Tuple([type_of(each) for each in shape]) if isinstance(shape, list) else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = {}
        for i, (names, kind) in enumerate(zip(formula.arguments, signature.args[0], strict=True)):
            given = builder.extract_value(arguments[0], i)
            if isinstance(names, str):
                values[names] = context.cast(builder, given, kind, types.float64)
            for j, name in enumerate(() if isinstance(names, str) else names):
                values[name] = context.cast(builder, builder.extract_value(given, j), kind[j], types.float64)
        if NUMBERS not in builder.module.globals:
            ir.GlobalVariable(builder.module, ir.ArrayType(DOUBLE, len(numbers)), NUMBERS).global_constant = True
        table = builder.module.globals[NUMBERS]
        for place in numbers.values():
            values[f"#{place}"] = builder.load(builder.gep(table, [BITS(0), BITS(place)], inbounds=True))
        writer = _Writer(builder, values)

        def result(shape: Tree | list) -> Any:
            if not isinstance(shape, list):
                return writer.value(shape)
            return context.make_tuple(builder, type_of(shape), [result(each) for each in shape])

        return result(outline)

    return intrinsic(lambda typing, *given: (type_of(formula.result)(types.StarArgTuple.from_types(given)), generate))


def without_numbers(shape: Tree | list, numbers: dict[float, int]) -> Tree | list:
    """With a name for each number, by its place in `numbers`, which gains the new ones. Simple numbers, such as
    powers, stay: the compiler makes use of them.
    """

    @by_identity
    def outline(part: Any) -> Any:
        if isinstance(part, list):
            return list(map(outline, part))
        if isinstance(part, tuple):
            return (part[0], *map(outline, part[1:]))
        if isinstance(part, str) or (abs(part) <= 64 and float(4 * part).is_integer()):
            return part
        return f"#{numbers.setdefault(part, len(numbers))}"

    return outline(shape)


class _Writer:
    def __init__(self, builder: ir.IRBuilder, names: dict[str, Any]) -> None:
        self._builder, self._names = builder, names
        self.value = cache(self._value)

    def _value(self, tree: Tree) -> Any:
        if not isinstance(tree, tuple):
            return self._names[tree] if isinstance(tree, str) else DOUBLE(tree)
        if (simpler := _rewritten(*tree)) is not None:
            return self.value(simpler)
        builder, operation, operands = self._builder, tree[0], [self.value(each) for each in tree[1:]]
        if operation in _ARITHMETIC:
            return reduce(lambda a, b: getattr(builder, _ARITHMETIC[operation])(a, b, flags=FLAGS), operands)
        if operation in COMPARISONS:
            return builder.uitofp(builder.fcmp_ordered(operation, *operands, flags=FLAGS), DOUBLE)
        if operation == "where":
            return builder.select(builder.fcmp_unordered("!=", operands[0], DOUBLE(0), flags=FLAGS), *operands[1:])
        if operation == "log":
            return self._logarithm(*operands)
        name = f"llvm.{_INTRINSICS[operation]}.f64" if operation in _INTRINSICS else operation
        if name not in builder.module.globals:
            declared = ir.Function(builder.module, ir.FunctionType(DOUBLE, [DOUBLE] * len(operands)), name)
            declared.attributes.add("readnone")
        return builder.call(builder.module.globals[name], operands, fastmath=FLAGS)

    def _logarithm(self, x: Any) -> Any:
        """Unlike the C library's, this vectorises. With x = 2ⁿ m and m near 1, it sums the series of
        log m = 2 atanh s, where s = (m − 1)/(m + 1).
        """
        builder = self._builder
        bits, (lowest,) = builder.bitcast(x, BITS), struct.unpack("q", struct.pack("d", math.sqrt(0.5)))
        n = builder.ashr(builder.sub(bits, BITS(lowest)), BITS(52))
        m = builder.bitcast(builder.sub(bits, builder.shl(n, BITS(52))), DOUBLE)
        s: Tree = ("/", ("-", "m", 1.0), ("+", "m", 1.0))
        series: Tree = 2 / 19
        for k in range(17, 0, -2):
            series = ("+", 2 / k, ("*", ("*", s, s), series))
        names = {"m": m, "n": builder.sitofp(builder.trunc(n, ir.IntType(32)), DOUBLE)}
        value = _Writer(builder, names).value(("+", ("*", "n", math.log(2)), ("*", s, series)))
        nan_unless_positive = builder.ashr(builder.or_(bits, builder.sub(bits, BITS(1))), BITS(63))
        return builder.bitcast(builder.or_(builder.bitcast(value, BITS), nan_unless_positive), DOUBLE)


def _rewritten(operation: str, *operands: Tree) -> Tree | None:
    """In terms of simpler operations, if it can be."""
    match operation, *operands:
        case "negative", a:
            return ("-", 0.0, a)
        case "sign", a:
            return ("-", (">", a, 0.0), ("<", a, 0.0))
        case "%", a, b:
            return ("-", a, ("*", b, ("floor", ("/", a, b))))
        case "log10", a:
            return ("/", ("log", a), math.log(10))
        case "^", a, float(power) if (2 * power).is_integer() and abs(power) <= 64:
            product = ("*", 1.0, *[a] * int(abs(power)), *[("sqrt", a)] * (not power.is_integer()))
            return product if power >= 0 else ("/", 1.0, product)
    return None
