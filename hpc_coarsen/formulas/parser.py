"""Reading an expression into a tree."""

from __future__ import annotations

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Collection

from hpc_coarsen.errors import InputError, counted, suggestion
from hpc_coarsen.formulas.tree import CONVOLVE, FUNCTIONS, NOT_POINTWISE, Tree

LONGEST = 100_000  # characters
DEEPEST = 200  # operations inside one another; a whole sum or product counts as one
EQUAL = 1e-12  # the relative difference of two numbers that == takes as equal

CONSTANTS = {"pi": math.pi, "e": math.e}
_SYNONYMS = {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "tanh")}
_SYNONYMS |= {"ln": "log", "_if": "where", "ifelse": "where", "power": "pow", "minimum": "min", "maximum": "max"}
_SYNONYMS |= {"laplace": "lap", "laplacian": "lap", "gradient": "grad", "divergence": "div"}
_COUNTS = {name: count for name, (count, _) in FUNCTIONS.items()}  # of each function's arguments
_COUNTS |= {"pow": 2, "dot": 2, CONVOLVE: 2, **dict.fromkeys((*NOT_POINTWISE, "grad", "div", "sum"), 1)}
_SIGNS = str.maketrans({"^": "**", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})  # as pasted from a paper
_OTHER_LANGUAGES = {
    rf"""(?i)({CONVOLVE}\s*\(\s*)(["'])([^"']*)\2""": r"\1(\3)",  # a kernel may be in quotes
    r"\b(?:np|numpy|math|sympy)\.(?=[A-Za-z])": "",
    r"~=": "!=",  # MATLAB's
    r"\.(?=[*/])": "",  # MATLAB's .*, ./ and .^
    r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD](?=[-+]?\d)": r"\1e",  # Fortran's exponents
}
_LOGIC = {r"&&?": " and ", r"\|\|?": " or "}
_UNWRITTEN_PRODUCT = re.compile(r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+|\))\s*(\(|[^\W\d]\w*)")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "%"}
_DERIVATIVES = "a derivative is written as dx({0}), dy({0}), dz({0}), lap({0}) or grad({0}), and ∂{0}/∂t as rate({0})"
# The nearest name is another function.
_FORMULAS = {
    name: f"write {formula}"
    for name, formula in {
        "acosh": "log(u + sqrt(u^2 - 1))",
        "erfc": "1 - erf(u)",
        "sech": "1/cosh(u)",
        "csch": "1/sinh(u)",
        "coth": "1/tanh(u)",
        "cot": "1/tan(u)",
        "sec": "1/cos(u)",
        "sinc": "sin(u)/u",
        "log2": "log(u)/log(2)",
        "log1p": "log(1 + u)",
        "expm1": "exp(u) - 1",
        "cbrt": "u^(1/3)",
        "heaviside": "(u > 0)",
        "norm": "sqrt(dot(v, v))",
        "curl": "its components, such as dx(v) - dy(u)",
        "diff": "dx(u), dy(u) or dz(u)",
        "dt": "rate(u)",
    }.items()
}
_TESTS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def parse(text: str, variables: Collection[str], own: Collection[str] = (), doubts: set[str] | None = None) -> Tree:
    """The tree of an expression. `variables` are the program's names, in lower case, which may be written in any case.
    `own` are the user's names. A name that matches one of those exactly means that one, so a temperature T is not the
    time t.
    """
    if len(text) > LONGEST:
        raise InputError(f"the expression has {len(text)} characters, and the limit is {LONGEST}")
    if "#" in text:
        raise InputError("an expression can't hold a comment")
    source = text.translate(_SIGNS)
    logic = {"and", "or", "not"} - set(own)
    for pattern, replacement in _OTHER_LANGUAGES.items():
        source = re.sub(pattern, replacement, source)
    source = re.sub(
        r"\w+", lambda word: ("_" if keyword.iskeyword(word[0]) and word[0] not in logic else "") + word[0], source
    )
    for pattern, replacement in _LOGIC.items():
        source = re.sub(pattern, replacement, source)
    source = " ".join(source.split())
    for left, right in re.findall(_UNWRITTEN_PRODUCT, source.replace(")", " )")):
        if right not in ("and", "or", "_if", "_else", "_for", "j"):
            raise InputError(f"a product needs its sign: write {left}*{right}, not {left}{right}")
    for name, inside in re.findall(r"(\w+)\[([^\[\]]{0,40})", source)[:1]:
        if name.lower() in _COUNTS:
            raise InputError(f"{text!r:.60} is not arithmetic; its brackets should be round: {name.lower()}({inside})")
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
    return _Reader(source, variables, own, set() if doubts is None else doubts).tree(syntax.body, 1)


def too_deep() -> InputError:
    """The error for an expression that is nested too deeply."""
    return InputError(f"the expression is nested too deeply; the limit is {DEEPEST} operations")


class _Reader:
    def __init__(self, source: str, variables: Collection[str], own: Collection[str], doubts: set[str]) -> None:
        self._source = source
        self._own = own
        self._doubts = doubts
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
            case ast.BinOp(ast.BinOp(op=ast.Add() | ast.Sub()), ast.Add() | ast.Sub()):
                chain = _chain(node, (ast.Add, ast.Sub))
                terms = zip(inner(*(term for _, term in chain)), chain, strict=True)
                return ("+", *[("negative", term) if isinstance(op, ast.Sub) else term for term, (op, _) in terms])
            case ast.BinOp(ast.BinOp(op=ast.Mult()), ast.Mult()):
                return ("*", *inner(*(factor for _, factor in _chain(node, (ast.Mult,)))))
            case ast.BoolOp(op, values):
                count = ("*" if isinstance(op, ast.And) else "+", *[("where", v, 1.0, 0.0) for v in inner(*values)])
                return (">", count, 0.0)
            case ast.UnaryOp(ast.Not(), operand):
                return ("where", *inner(operand), 0.0, 1.0)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return (_OPERATORS[type(op)], *inner(left, right))
            case ast.UnaryOp(ast.USub(), operand):
                return ("negative", *inner(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return inner(operand)[0]
            case ast.Compare(left, ops, others) if all(type(op) in (*_TESTS, ast.Eq, ast.NotEq) for op in ops):
                sides = inner(left, *others)
                tests = [_comparison(op, *sides[i : i + 2]) for i, op in enumerate(ops)]
                return ("*", *tests) if len(tests) > 1 else tests[0]
            case ast.Call(ast.Name(name), arguments, []):
                return (self._operation(name.lower(), len(arguments)), *inner(*arguments))
            case ast.List([_, *_] as components):
                return ("vector", *inner(*components))
        hint = "; write decimals with a point" if isinstance(node, ast.Tuple) else ""
        raise InputError(f"{ast.get_source_segment(self._source, node)!r:.60} is not arithmetic{hint}")

    def _name(self, name: str) -> Tree:
        if name.lower() not in self._loose:
            raise InputError(f"unknown name {name!r}; {self._advice(name)}")
        if name not in self._exact and len(alike := [each for each in self._own if each.lower() == name.lower()]) > 1:
            raise InputError(f"{name!r} may mean {' or '.join(alike)}; write it as one of those")
        meaning = self._exact.get(name, self._loose[name.lower()])
        if name not in self._exact and (name, meaning) in (("T", "t"), ("E", math.e)):
            self._doubts.add(name)
        return meaning

    def _advice(self, name: str) -> str:
        """The nearest name would be another equation, if a derivative or a chemical potential was meant."""
        for own, it in zip(self._own, map(re.escape, self._own), strict=True):
            if re.fullmatch(rf"{it}_?[xyzt]+|(d[xyzt]?|grad|lap|del|nabla)2?_?{it}(_?d[xyzt])?", name, re.IGNORECASE):
                return _DERIVATIVES.format(own)
            if re.fullmatch(rf"(mu|μ)(_?{it})?", name, re.IGNORECASE):
                return f"the chemical potential is written as mu({own})"
        if name.lower() == "k":
            return "in model.linear the square of the wavenumber is k2, so the wavenumber itself is sqrt(k2)"
        return suggestion(name, [each for each in self._exact if each not in ("k2", "kx", "ky", "kz")])

    def _operation(self, name: str, given: int) -> str:
        name = _SYNONYMS.get(name, name)
        if name not in _COUNTS:
            hint = f"to multiply, write {name} * (…)" if name in self._loose else suggestion(name, _COUNTS)
            raise InputError(f"unknown function {name!r}; {hint if name in self._loose else _FORMULAS.get(name, hint)}")
        if given != (count := _COUNTS[name]):
            raise InputError(f"{name} takes {counted(count, 'argument')}, not {given}")
        return "^" if name == "pow" else name


def _comparison(operator: ast.cmpop, one: Tree, other: Tree) -> Tree:
    """Two sides are equal if they differ by rounding alone, so that x == 0.3 holds at the point 3 × 0.1."""
    if type(operator) in _TESTS:
        return (_TESTS[type(operator)], one, other)
    test = "<=" if isinstance(operator, ast.Eq) else ">"
    return (test, ("abs", ("-", one, other)), ("*", EQUAL, ("abs", other)))


def _chain(node: ast.expr, operators: tuple[type, ...]) -> list[tuple[ast.operator | None, ast.expr]]:
    """The terms of a long sum or product, each with the sign before it. Python nests them, each inside the next."""
    links: list[tuple[ast.operator | None, ast.expr]] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, operators):
        links.append((node.op, node.right))
        node = node.left
    return [(None, node), *reversed(links)]
