"""Translating a `Formula` into LLVM instructions on vectors, inside the kernel that calls it.

A formula's numbers are not compiled in. They are read from a table that is linked to the kernel, so that one
compilation serves every value of the parameters.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

from llvmlite import ir

from hpc_coarsen.backends.cpu.codegen.vector_code import FLOATS, WHOLE, WORD, Array, Code, Value, constant, intrinsic
from hpc_coarsen.backends.instructions import Numbers, in_simpler_terms, outline
from hpc_coarsen.formulas.tree import COMPARISONS, Formula, Opaque, by_identity
from hpc_coarsen.program.precision import CASTS, Precision, precision_of

NUMBERS = "hpc_coarsen_numbers"
FLAGS = ("reassoc", "nsz", "arcp", "contract")  # not nnan: a NaN shows that a field has left its range
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {name: name for name in ("sin", "cos", "exp", "sqrt", "floor", "ceil")}
_INTRINSICS |= {"abs": "fabs", "min": "minnum", "max": "maxnum", "^": "pow"}


class _Value(NamedTuple):
    code: Any
    precision: Precision = Precision.YIELDING


class Linking(NamedTuple):
    """What joins a kernel's formulas to the things outside its code."""

    numbers: Numbers
    call: Callable[[Any, Callable[[float], float], Any], Any]  # writes, with a builder, the call of a Python function


class FormulaWriter:
    """The writer of a formula's instructions."""

    def __init__(self, code: Code, formula: Formula, linking: Linking) -> None:
        numbers = linking.numbers
        self._code = code
        self._builder = code.builder
        self._call = partial(linking.call, code.builder)
        self._steps = outline(formula, numbers)
        self._results = formula.instructions[1]
        self._value = by_identity(self._write)
        module = code.builder.module
        if NUMBERS not in module.globals:
            ir.GlobalVariable(module, ir.ArrayType(FLOATS[8], len(numbers)), NUMBERS).global_constant = True
        table = Value(code.builder, code.builder.ptrtoint(module.globals[NUMBERS], WHOLE))
        self._numbers = [code.broadcast(table + 8 * position, 8).ir for position in range(len(numbers))]

    def results(self, arguments: list[Any]) -> Any:
        """The formula's results, in its nested lists, from a flat list of its arguments. All are vectors of doubles."""
        values: list[Any] = []
        for step in self._steps:
            match step:
                case ("argument", position):
                    values.append(_Value(arguments[position]))
                case ("number", position):
                    values.append(_Value(self._numbers[position]))
                case ("entry", position, index):
                    entries = self._gathered(self._numbers[position], self._value(values[index]).code)
                    values.append(_Value(entries, Precision.DOUBLE))
                case (Opaque() as operation, operand):
                    function = partial(self._call, operation.call)
                    values.append(_Value(self._lane_by_lane(function, self._value(values[operand]).code)))
                case (operation, *operands):
                    values.append(self._value((operation, *(values[each] for each in operands))))
                case number:
                    values.append(number)

        def result(shape: int | list) -> Any:
            if isinstance(shape, list):
                return [result(each) for each in shape]
            return self.converted(self._value(values[shape]).code, 8)

        return result(self._results)

    def converted(self, vector: Any, itemsize: int) -> Any:
        """A vector in the precision that has so many bytes."""
        kind = ir.VectorType(FLOATS[itemsize], self._code.lanes)
        return (self._builder.fpext if itemsize == 8 else self._builder.fptrunc)(vector, kind)

    def _write(self, tree: Any) -> _Value:
        """Write a tree whose leaves are numbers and `_Value`s."""
        if isinstance(tree, _Value | float):
            return tree if isinstance(tree, _Value) else _Value(self._code.vector(tree, 8).ir)
        if (simpler := in_simpler_terms(*tree)) is not None:
            return self._value(simpler)
        builder = self._builder
        operation = tree[0]
        values = [self._value(each) for each in tree[1:]]
        precision = precision_of(operation, [each.precision for each in values])
        operands = [self.converted(each.code, precision.itemsize(self._code.itemsize)) for each in values]
        if operation in CASTS:
            code = operands[0]
        elif operation in _ARITHMETIC:
            code = reduce(lambda a, b: getattr(builder, _ARITHMETIC[operation])(a, b, flags=FLAGS), operands)
        elif operation in COMPARISONS:
            code = builder.uitofp(builder.fcmp_ordered(operation, *operands, flags=FLAGS), operands[0].type)
        elif operation == "where":
            holds = builder.fcmp_unordered("!=", values[0].code, constant(values[0].code.type, 0.0), flags=FLAGS)
            code = builder.select(holds, *operands[1:])
        elif operation == "log":
            code = self._logarithm(*operands)
        elif operation in _INTRINSICS:
            code = intrinsic(builder, _INTRINSICS[operation], *operands, flags=FLAGS)
        else:
            code = self._lane_by_lane(partial(self._from_c_library, operation), *operands)
        return _Value(code, precision)

    def _lane_by_lane(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Loops over the lanes, one for each register of results. LLVM turns each back into vector instructions, if
        the function allows it.
        """
        code = self._code
        builder = self._builder
        parts = []
        count = max(1, code.vector_bytes // 8)
        vectors = [Value(builder, each) for each in operands]

        def numbers(vector: Array) -> Array:
            return Array(builder, builder.bitcast(vector.pointer, vector[0].ir.type.element.as_pointer()))

        for first in range(0, code.lanes, count):
            lanes = list(range(first, first + count))
            *given, result = [
                code.variable(code.shuffle(each, each, lanes)) for each in (*vectors, code.vector(0.0, 8))
            ]
            for lane in code.range(0, count):
                numbers(result)[lane] = Value(builder, function(*(numbers(each)[lane].ir for each in given)))
            parts.append(result[0])
        return code.shuffle(parts[0], parts[-1], list(range(code.lanes))).ir

    def _gathered(self, table: Any, indices: Any) -> Any:
        """The entries of a table at some indices. The table's number is its address, which a double holds exactly.

        The loads are marked as invariant, so a table of the time is read once for a line and not at each point.
        """
        builder = self._builder
        start = builder.inttoptr(builder.fptoui(builder.extract_element(table, WORD(0)), WHOLE), FLOATS[8].as_pointer())
        indices = builder.fptosi(indices, ir.VectorType(WORD, self._code.lanes))
        found = table
        for lane in map(WORD, range(self._code.lanes)):
            entry = builder.load(builder.gep(start, [builder.extract_element(indices, lane)]))
            entry.set_metadata("invariant.load", builder.module.add_metadata([]))
            found = builder.insert_element(found, entry, lane)
        return found

    def _from_c_library(self, name: str, *operands: Any) -> Any:
        module = self._builder.module
        if name not in module.globals:
            kind = ir.FunctionType(FLOATS[8], [FLOATS[8]] * len(operands))
            ir.Function(module, kind, name).attributes.add("readnone")
        return self._builder.call(module.globals[name], operands, fastmath=FLAGS)

    def _logarithm(self, x: Any) -> Any:
        """Unlike the C library's, this works on vectors. With x = 2ⁿ m and m near 1, it sums the series of
        log m = 2 atanh s, where s = (m − 1)/(m + 1).
        """
        builder = self._builder
        (lowest,) = struct.unpack("q", struct.pack("d", math.sqrt(0.5)))
        wholes, words = (ir.VectorType(kind, self._code.lanes) for kind in (WHOLE, WORD))
        bits = builder.bitcast(x, wholes)
        exponent_shift = constant(wholes, 52)
        n = builder.ashr(builder.sub(bits, constant(wholes, lowest)), exponent_shift)
        m = _Value(builder.bitcast(builder.sub(bits, builder.shl(n, exponent_shift)), x.type))
        s = ("/", ("-", m, 1.0), ("+", m, 1.0))
        series: Any = 2 / 19
        for k in range(17, 0, -2):
            series = ("+", 2 / k, ("*", ("*", s, s), series))
        octaves = _Value(builder.sitofp(builder.trunc(n, words), x.type))
        value = self._value(("+", ("*", octaves, math.log(2)), ("*", s, series))).code
        signs = builder.or_(bits, builder.sub(bits, constant(wholes, 1)))
        nan_unless_positive = builder.ashr(signs, constant(wholes, 63))
        return builder.bitcast(builder.or_(builder.bitcast(value, wholes), nan_unless_positive), x.type)
