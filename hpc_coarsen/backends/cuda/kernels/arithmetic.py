"""Writing the trees of a stage as C statements, by the rules of `program/precision.py`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hpc_coarsen.backends.cuda.kernels.source import C_TYPES, KernelSource
from hpc_coarsen.backends.instructions import Numbers, in_simpler_terms, outline
from hpc_coarsen.formulas.splines import Entry
from hpc_coarsen.formulas.tree import COMPARISONS, Formula, Tree, Variable, by_identity, variables_in
from hpc_coarsen.program.precision import CASTS, Precision, precision_of

_INFIX = ("+", "-", "*", "/", *COMPARISONS)
_C_NAMES = {"abs": "fabs", "min": "fmin", "max": "fmax", "^": "pow", "log": "logarithm"}  # the others keep theirs


class _Value(NamedTuple):
    code: str
    precision: Precision = Precision.YIELDING


def write_trees(source: KernelSource, trees: Sequence[Tree], value_of: Callable[[Variable], str]) -> list[str]:
    """Add the statements that work out some trees, given the C expression of each variable. Return their results'."""
    variables = tuple(variables_in(*trees))
    formula = Formula(variables, list(trees))
    numbers: Numbers = {}
    steps = outline(formula, numbers)
    given = [
        source.parameter("const double*", "table", each.values)
        if isinstance(each, Entry)
        else source.parameter("double", "number", float(each))
        for each in numbers
    ]

    writer = _Writer(source)
    values: list[Any] = []
    for step in steps:
        match step:
            case ("argument", position):
                values.append(writer.named(value_of(variables[position]), Precision.YIELDING))
            case ("number", position):
                values.append(_Value(given[position]))
            case ("entry", position, index):
                entry = f"{given[position]}[unsigned({writer.value(values[index]).code})]"
                values.append(writer.named(entry, Precision.DOUBLE))
            case (operation, *operands):
                values.append(writer.value((operation, *(values[each] for each in operands))))
            case number:
                values.append(number)
    results = formula.instructions[1]
    assert isinstance(results, list)
    return [writer.value(values[place]).code for place in results]


class _Writer:
    """Writes trees whose leaves are numbers and `_Value`s, with a statement for each operation."""

    def __init__(self, source: KernelSource) -> None:
        self._source = source
        self._count = 0
        self.value: Callable[[Any], _Value] = by_identity(self._write)

    def named(self, expression: str, precision: Precision) -> _Value:
        self._count += 1
        self._source.add(f"const {self._type(precision)} v{self._count} = {expression};")
        return _Value(f"v{self._count}", precision)

    def _write(self, tree: Any) -> _Value:
        if isinstance(tree, _Value):
            return tree
        if isinstance(tree, float):
            assert math.isfinite(tree)
            return _Value(repr(tree))
        if (simpler := in_simpler_terms(*tree)) is not None:
            return self.value(simpler)

        operation = tree[0]
        values = [self.value(each) for each in tree[1:]]
        precision = precision_of(operation, [each.precision for each in values])
        kind = self._type(precision)
        operands = [each.code if self._type(each.precision) == kind else f"{kind}({each.code})" for each in values]
        if operation in CASTS:
            expression = operands[0]
        elif operation in _INFIX:
            expression = f" {operation} ".join(operands)
        elif operation == "where":  # rounding must not make a condition false
            expression = f"{values[0].code} != 0 ? {operands[1]} : {operands[2]}"
        else:
            suffix = "f" if kind == "float" else ""
            expression = f"{_C_NAMES.get(operation, operation)}{suffix}({', '.join(operands)})"
        return self.named(expression, precision)

    def _type(self, precision: Precision) -> str:
        return C_TYPES[precision.itemsize(self._source.real.itemsize)]
