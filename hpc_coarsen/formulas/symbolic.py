"""From trees to SymPy and back. SymPy is never given text, so a user's names can't be taken for its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import sympy

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import CASTS, COMPARISONS, Tree


def differentiate(tree: Tree, variables: list[str]) -> list[Tree]:
    """The derivative of a tree by each of some names, from SymPy."""
    expression = _to_sympy(tree)
    return [_to_tree(expression.diff(sympy.Symbol(name))) for name in variables]


def _function(name: str, derivative: Callable[..., Any]) -> Any:
    """Define a function that SymPy can differentiate, and knows nothing else of.

    SymPy's own allow for complex numbers, and ask so much about their arguments that each level of nesting triples the
    time.
    """
    return type(name, (sympy.Function,), {"_eval_derivative": lambda self, by: derivative(by, *self.args)})


def _chain_rule(slope: Callable[[Any], Any], by: Any, inner: Any) -> Any:
    return slope(inner) * inner.diff(by)


def _where_derivative(by: Any, condition: Any, *branches: Any) -> Any:
    one, other = (branch.diff(by) for branch in branches)
    return one if one == other else _WHERE(condition, one, other)


def _power_derivative(by: Any, base: Any, power: Any) -> Any:
    """The lower power is taken as 0 where the base is, so that max(u, 0)^1.5 and hypot(u, v)^4 meet no 0 × ∞."""
    lower = _WHERE(base, _POWER(base, power - 1), 0)
    return power * lower * base.diff(by) + _POWER(base, power) * _SMOOTH["log"](base) * power.diff(by)


def _extreme(name: str, test: str) -> Any:
    """min or max. Written as a `where`, each would double the size of what is inside it."""
    return _function(name, lambda by, a, b: _where_derivative(by, _STEPS[test](a, b), a, b))


_STEPS = {name: _function(name, lambda *_: sympy.S.Zero) for name in ("sign", "floor", "ceil", *COMPARISONS)}
_WHERE = _function("where", _where_derivative)
_POWER = _function("^", _power_derivative)
_SLOPES: dict[str, Callable[[Any], Any]] = {
    "sin": lambda a: _SMOOTH["cos"](a),
    "cos": lambda a: -_SMOOTH["sin"](a),
    "tan": lambda a: 1 + _SMOOTH["tan"](a) ** 2,
    "sinh": lambda a: _SMOOTH["cosh"](a),
    "cosh": lambda a: _SMOOTH["sinh"](a),
    "tanh": lambda a: 1 - _SMOOTH["tanh"](a) ** 2,
    "exp": lambda a: _SMOOTH["exp"](a),
    "erf": lambda a: 2 / math.sqrt(math.pi) * _SMOOTH["exp"](-(a**2)),
    "log": lambda a: 1 / a,
    "asin": lambda a: _POWER(1 - a**2, -sympy.S.Half),
    "acos": lambda a: -_POWER(1 - a**2, -sympy.S.Half),
    "atan": lambda a: 1 / (1 + a**2),
    "asinh": lambda a: _POWER(1 + a**2, -sympy.S.Half),
    "atanh": lambda a: 1 / (1 - a**2),
    "abs": lambda a: _STEPS["sign"](a),
}
_SMOOTH: dict[str, Any] = {name: _function(name, partial(_chain_rule, slope)) for name, slope in _SLOPES.items()}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **_SMOOTH,
    "atan2": _function("atan2", lambda by, y, x: (x * y.diff(by) - y * x.diff(by)) / (x**2 + y**2)),
    **_STEPS,
    "+": sympy.Add,
    "*": sympy.Mul,
    "-": lambda a, b: a - b,
    "/": lambda a, b: a / b,
    "%": lambda a, b: a - b * _STEPS["floor"](a / b),
    "^": lambda base, power: base**power if power.is_Integer else _POWER(base, power),
    "negative": lambda a: -a,
    "log10": lambda a: _SMOOTH["log"](a) / math.log(10),
    "sqrt": lambda a: _POWER(a, sympy.S.Half),
    "hypot": lambda a, b: _POWER(a**2 + b**2, sympy.S.Half),
    "min": _extreme("min", "<"),
    "max": _extreme("max", ">"),
    "where": _WHERE,
    **dict.fromkeys(CASTS, lambda a: a),
}


def _to_sympy(tree: Tree) -> Any:
    if isinstance(tree, tuple):
        return _OPERATIONS[tree[0]](*map(_to_sympy, tree[1:]))
    return sympy.Integer(int(tree)) if isinstance(tree, float) else sympy.Symbol(tree)


def _to_tree(expression: Any) -> Tree:
    if expression.is_Symbol:
        return expression.name
    if expression.is_Atom:
        if not (expression.is_real and expression.is_finite):
            raise InputError("its derivative is not a finite, real number anywhere")
        return float(expression)
    if expression.is_Mul:
        above, below = sympy.fraction(expression, exact=True)
        if below != 1:
            return ("/", _to_tree(above), _to_tree(below))
        if expression.args[0] == -1:
            return ("negative", _to_tree(sympy.Mul(*expression.args[1:])))
    name = type(expression).__name__
    return ({"Add": "+", "Mul": "*", "Pow": "^"}.get(name, name), *map(_to_tree, expression.args))
