"""What the back ends that compile a `Formula` do alike, before they write its code."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

from hpc_coarsen.formulas.splines import Entry
from hpc_coarsen.formulas.tree import Formula

Numbers: TypeAlias = dict[float | Entry, int]  # the place of each number, or table, that code is given when it is run


def outline(formula: Formula, numbers: Numbers) -> list[Any]:
    """A formula's instructions, with each argument as ("argument", position) and each number as ("number", position in
    `numbers`), which gains the new ones. Simple numbers, such as powers, stay: the compiler makes use of them.
    Reading a table is ("entry", its position in `numbers`, the place of the index).
    """
    leaves = [leaf for each in formula.arguments for leaf in (each if isinstance(each, tuple) else [each])]
    positions = {leaf: position for position, leaf in enumerate(leaves)}

    def outlined(step: Any) -> Any:
        if isinstance(step, float | int):
            is_simple = abs(step) <= 64 and float(4 * step).is_integer()
            return float(step) if is_simple else ("number", numbers.setdefault(step, len(numbers)))
        if not isinstance(step, tuple):
            return ("argument", positions[step])
        return ("entry", numbers.setdefault(step[0], len(numbers)), step[1]) if isinstance(step[0], Entry) else step

    return [outlined(step) for step, _ in formula.instructions[0]]


def in_simpler_terms(operation: str, *operands: Any) -> Any:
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
            product = ("*", 1.0, *[a] * int(abs(power)))
            if not power.is_integer():
                product += (("sqrt", a),)
            return product if power >= 0 else ("/", 1.0, product)
    return None
