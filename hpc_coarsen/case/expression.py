"""Arithmetic on x, y and z, read from a case. The text is parsed and checked, and never run as Python."""

from __future__ import annotations

import ast
import math
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from hpc_coarsen.case.values import suggestion
from hpc_coarsen.errors import InputError
from hpc_coarsen.spectral.grid import Grid, Region

LONGEST = 10_000  # characters
DEEPEST = 200  # operations inside one another; a sum of n terms is n deep

_UNARY = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil arcsin arccos arctan"
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _UNARY.split()},
    **{name: (1, getattr(np, "arc" + name[1:])) for name in ("asin", "acos", "atan")},
    "atan2": (2, np.arctan2),
    "arctan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
VARIABLES = ("x", "y", "z", "lx", "ly", "lz")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}

Evaluator = Callable[[Mapping[str, Any]], Any]


class Expression:
    def __init__(self, text: str) -> None:
        if len(text) > LONGEST:
            raise InputError(f"the expression has {len(text)} characters, and the limit is {LONGEST}")
        if "#" in text:
            raise InputError("an expression can't hold a comment")
        source = " ".join(text.lower().replace("^", "**").replace("−", "-").split())
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise _too_deep() from None
            raise InputError(f"can't read the expression {text!r:.80}: {getattr(error, 'msg', error)}") from None
        self.variables: set[str] = set()
        self._source = source
        self._evaluate = self._translate(tree.body, 1)

    def __call__(self, variables: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):  # the caller reports where the result is not finite
            return self._evaluate(variables)

    def on(self, grid: Grid, region: Region) -> Any:
        """The values at some points of a grid, shaped to broadcast."""
        lengths = dict(zip(("lx", "ly", "lz"), grid.lengths, strict=False))
        return np.asarray(self({**dict(zip("xyz", grid.coordinates(region), strict=False)), **lengths}))

    def _translate(self, node: ast.expr, depth: int) -> Evaluator:
        if depth > DEEPEST:
            raise _too_deep()
        if isinstance(node, ast.Name):
            return self._name(node.id)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and abs(node.value) < 1e308:
            number = float(node.value)
            return lambda variables: number
        function, operands = self._operation(node)
        parts = [self._translate(operand, depth + 1) for operand in operands]
        return lambda variables: np.asarray(function(*[part(variables) for part in parts]), float)

    def _name(self, name: str) -> Evaluator:
        if name in CONSTANTS:
            return lambda variables: CONSTANTS[name]
        if name not in VARIABLES:
            raise InputError(f"unknown name {name!r}; {suggestion(name, [*VARIABLES, *CONSTANTS])}")
        self.variables.add(name)
        return lambda variables: variables[name]

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [operand]
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                tests = [_OPERATORS[type(op)] for op in ops]
                return lambda *v: reduce(np.logical_and, map(lambda t, a, b: t(a, b), tests, v, v[1:])), [left, *others]
            case ast.Call(ast.Name(name), arguments, []):
                if name not in FUNCTIONS:
                    raise InputError(f"unknown function {name!r}; {suggestion(name, FUNCTIONS)}")
                count, function = FUNCTIONS[name]
                if len(arguments) != count:
                    raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
                return function, arguments
        hint = "; write decimals with a point" if isinstance(node, ast.Tuple) else ""
        raise InputError(f"{ast.get_source_segment(self._source, node)!r:.60} is not arithmetic on x, y and z{hint}")


def _too_deep() -> InputError:
    return InputError(f"the expression is nested too deeply; the limit is {DEEPEST} operations")
