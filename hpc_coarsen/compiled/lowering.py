"""Translating a `Formula` into LLVM instructions, inside the kernel that calls it.

Precision follows NumPy's rule. Numbers and arguments are doubles that give way to whatever they are combined with. The
casts "single", "rounded" (to the run's precision) and "double" fix a precision, and of two fixed ones the higher wins.

A formula's numbers are not compiled in. They are read from a table that is linked to the kernel, so that one
compilation serves every value of the parameters.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from llvmlite import ir

from hpc_coarsen.formulas.tree import CASTS, COMPARISONS, Formula, Opaque, by_identity

NUMBERS = "hpc_coarsen_numbers"
DOUBLE, BITS = ir.DoubleType(), ir.IntType(64)
FLAGS = ("reassoc", "nsz", "arcp", "contract")  # not nnan: a NaN shows that a field has left its range
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {name: name for name in ("sin", "cos", "exp", "sqrt", "floor", "ceil")}
_INTRINSICS |= {"abs": "fabs", "min": "minnum", "max": "maxnum", "^": "pow"}


class _Value(NamedTuple):
    code: Any
    precision: int = 0  # 0 gives way, and the others follow CASTS


def outline(formula: Formula, numbers: dict[float, int]) -> list[Any]:
    """A formula's instructions, with each argument as ("argument", position) and each number as ("number", position in
    `numbers`), which gains the new ones. Simple numbers, such as powers, stay: the compiler makes use of them.
    """
    leaves = [leaf for each in formula.arguments for leaf in (each if isinstance(each, tuple) else [each])]
    positions = {leaf: position for position, leaf in enumerate(leaves)}

    def outlined(step: Any) -> Any:
        if isinstance(step, float | int):
            is_simple = abs(step) <= 64 and float(4 * step).is_integer()
            return float(step) if is_simple else ("number", numbers.setdefault(step, len(numbers)))
        return step if isinstance(step, tuple) else ("argument", positions[step])

    return [outlined(step) for step, _ in formula.instructions[0]]


def lowered(formula: Formula, numbers: dict[float, int], real: Any, compiled: Callable[[Any], Any]) -> Any:
    """A Numba intrinsic for a formula. `real` is the run's type of number, and `compiled` compiles a function."""
    from numba import types
    from numba.extending import intrinsic

    steps, results = outline(formula, numbers), formula.instructions[1]

    def type_of(shape: int | list) -> Any:
        return types.Tuple([type_of(each) for each in shape]) if isinstance(shape, list) else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def flattened(value: Any, kind: Any) -> list[Any]:
            if not isinstance(kind, types.BaseTuple):
                return [context.cast(builder, value, kind, types.float64)]
            return [leaf for i, own in enumerate(kind) for leaf in flattened(builder.extract_value(value, i), own)]

        def call(operation: Opaque, operand: _Value) -> _Value:
            function = context.typing_context.resolve_value_type(compiled(operation.call))
            kind = types.float64 if operand.code.type == DOUBLE else types.float32
            found = function.get_call_type(context.typing_context, (kind,), {})
            value = context.get_function(function, found)(builder, [operand.code])
            return _Value(context.cast(builder, value, found.return_type, types.float64))

        if NUMBERS not in builder.module.globals:
            ir.GlobalVariable(builder.module, ir.ArrayType(DOUBLE, len(numbers)), NUMBERS).global_constant = True
        table, given = builder.module.globals[NUMBERS], flattened(arguments[0], signature.args[0])
        writer, values = _Writer(builder, context.get_value_type(real)), []
        for step in steps:
            match step:
                case ("argument", position):
                    values.append(_Value(given[position]))
                case ("number", position):
                    values.append(_Value(builder.load(builder.gep(table, [BITS(0), BITS(position)], inbounds=True))))
                case (Opaque() as operation, operand):
                    values.append(call(operation, writer.value(values[operand])))
                case (operation, *operands):
                    values.append(writer.value((operation, *(values[each] for each in operands))))
                case number:
                    values.append(number)

        def result(shape: int | list) -> Any:
            if not isinstance(shape, list):
                return writer.cast(writer.value(values[shape]), 0)
            return context.make_tuple(builder, type_of(shape), [result(each) for each in shape])

        return result(results)

    return intrinsic(lambda typing, *given: (type_of(results)(types.StarArgTuple.from_types(given)), generate))


class _Writer:
    """Writes the instructions of trees whose leaves are numbers and `_Value`s."""

    def __init__(self, builder: ir.IRBuilder, real: Any) -> None:
        self._builder, self._types = builder, (DOUBLE, ir.FloatType(), real, DOUBLE)
        self.value = by_identity(self._value)

    def cast(self, value: _Value, precision: int) -> Any:
        kind = self._types[precision]
        return (self._builder.fpext if kind == DOUBLE else self._builder.fptrunc)(value.code, kind)

    def _value(self, tree: Any) -> _Value:
        if isinstance(tree, _Value | float):
            return tree if isinstance(tree, _Value) else _Value(DOUBLE(tree))
        if (simpler := _rewritten(*tree)) is not None:
            return self.value(simpler)
        builder, operation, values = self._builder, tree[0], [self.value(each) for each in tree[1:]]
        precision = max(each.precision for each in values[operation == "where" :])
        if operation in CASTS:
            precision = 1 + CASTS.index(operation)
        elif precision and operation not in (*_ARITHMETIC, *COMPARISONS, *_INTRINSICS, "where"):
            precision = len(CASTS)
        kind, operands = self._types[precision], [self.cast(each, precision) for each in values]
        if operation in CASTS:
            code = operands[0]
        elif operation in _ARITHMETIC:
            code = reduce(lambda a, b: getattr(builder, _ARITHMETIC[operation])(a, b, flags=FLAGS), operands)
        elif operation in COMPARISONS:
            code = builder.uitofp(builder.fcmp_ordered(operation, *operands, flags=FLAGS), kind)
        elif operation == "where":
            holds = builder.fcmp_unordered("!=", values[0].code, values[0].code.type(0), flags=FLAGS)
            code = builder.select(holds, *operands[1:])
        elif operation == "log":
            code = self._logarithm(*operands)
        else:
            name = f"llvm.{_INTRINSICS[operation]}.{kind.intrinsic_name}" if operation in _INTRINSICS else operation
            if name not in builder.module.globals:
                declared = ir.Function(builder.module, ir.FunctionType(kind, [kind] * len(operands)), name)
                declared.attributes.add("readnone")
            code = builder.call(builder.module.globals[name], operands, fastmath=FLAGS)
        return _Value(code, precision)

    def _logarithm(self, x: Any) -> Any:
        """Unlike the C library's, this vectorises. With x = 2ⁿ m and m near 1, it sums the series of
        log m = 2 atanh s, where s = (m − 1)/(m + 1).
        """
        builder = self._builder
        bits, (lowest,) = builder.bitcast(x, BITS), struct.unpack("q", struct.pack("d", math.sqrt(0.5)))
        n = builder.ashr(builder.sub(bits, BITS(lowest)), BITS(52))
        m = _Value(builder.bitcast(builder.sub(bits, builder.shl(n, BITS(52))), DOUBLE))
        s = ("/", ("-", m, 1.0), ("+", m, 1.0))
        series: Any = 2 / 19
        for k in range(17, 0, -2):
            series = ("+", 2 / k, ("*", ("*", s, s), series))
        octaves = _Value(builder.sitofp(builder.trunc(n, ir.IntType(32)), DOUBLE))
        value = self.value(("+", ("*", octaves, math.log(2)), ("*", s, series))).code
        nan_unless_positive = builder.ashr(builder.or_(bits, builder.sub(bits, BITS(1))), BITS(63))
        return builder.bitcast(builder.or_(builder.bitcast(value, BITS), nan_unless_positive), DOUBLE)


def _rewritten(operation: str, *operands: Any) -> Any:
    """An operation in terms of simpler ones, or None if it is one of those."""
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
