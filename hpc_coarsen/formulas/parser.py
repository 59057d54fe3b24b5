"""Reading an expression into a tree."""

from __future__ import annotations

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Collection

from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.formulas.tree import FUNCTIONS, Tree

LONGEST = 10_000  # characters
DEEPEST = 200  # operations inside one another; a sum of n terms is n deep

CONSTANTS = {"pi": math.pi, "e": math.e}
_SYNONYMS = {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "ln": "log"}
_SIGNS = str.maketrans({"^": "**", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})  # as pasted from a paper
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "%"}
_TESTS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def parse(text: str, variables: Collection[str], own: Collection[str] = ()) -> Tree:
    """`variables` are in lower case, and `own` are the user's names. Letter case counts only where it tells two names
    apart, as it does a temperature T from the time t.
    """
    if len(text) > LONGEST:
        raise InputError(f"the expression has {len(text)} characters, and the limit is {LONGEST}")
    if "#" in text:
        raise InputError("an expression can't hold a comment")
    source = " ".join(text.translate(_SIGNS).split())
    source = re.sub(r"\w+", lambda word: "_" * keyword.iskeyword(word[0]) + word[0], source)  # such as lambda
    try:
        with warnings.catch_warnings(action="ignore"):
            syntax = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise too_deep() from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise too_deep() from None
        if not re.search(r"[\[{]", source):
            raise InputError(f"can't read the expression {text!r:.80}: {getattr(error, 'msg', error)}") from None
        raise InputError(f"{text!r:.60} is not arithmetic; its brackets should be round") from None
    return _Reader(source, variables, own).tree(syntax.body, 1)


def too_deep() -> InputError:
    return InputError(f"the expression is nested too deeply; the limit is {DEEPEST} operations")


class _Reader:
    def __init__(self, source: str, variables: Collection[str], own: Collection[str]) -> None:
        self._source = source
        given: dict[str, Tree] = {**CONSTANTS, **{name: name for name in variables}}
        theirs = {unicodedata.normalize("NFKC", name): name for name in own}  # as Python's parser spells them
        self._exact = {**given, **theirs}
        self._loose = {name.lower(): meaning for name, meaning in self._exact.items()}

    def tree(self, node: ast.expr, depth: int) -> Tree:
        if depth > DEEPEST:
            raise too_deep()

        def inner(*nodes: ast.expr) -> list[Tree]:
            return [self.tree(each, depth + 1) for each in nodes]

        match node:
            case ast.Name(name):
                return self._name(name[1:] if name[0] == "_" and keyword.iskeyword(name[1:]) else name)
            case ast.Constant(int(number) | float(number)) if abs(number) < 1e308:
                return float(number)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return (_OPERATORS[type(op)], *inner(left, right))
            case ast.UnaryOp(ast.USub(), operand):
                return ("negative", *inner(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return inner(operand)[0]
            case ast.Compare(left, ops, others) if all(type(op) in _TESTS for op in ops):
                sides = inner(left, *others)
                tests = [(_TESTS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                return ("*", *tests) if len(tests) > 1 else tests[0]
            case ast.Call(ast.Name(name), arguments, []):
                return (self._function(name.lower(), len(arguments)), *inner(*arguments))
        hint = "; write decimals with a point" if isinstance(node, ast.Tuple) else ""
        raise InputError(f"{ast.get_source_segment(self._source, node)!r:.60} is not arithmetic{hint}")

    def _name(self, name: str) -> Tree:
        if name.lower() not in self._loose:
            raise InputError(f"unknown name {name!r}; {suggestion(name, self._exact)}")
        return self._exact.get(name, self._loose[name.lower()])

    def _function(self, name: str, given: int) -> str:
        name = _SYNONYMS.get(name, name)
        if name not in FUNCTIONS:
            hint = f"to multiply, write {name} * (…)" if name in self._loose else suggestion(name, FUNCTIONS)
            raise InputError(f"unknown function {name!r}; {hint}")
        if given != (count := FUNCTIONS[name][0]):
            raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {given}")
        return name
