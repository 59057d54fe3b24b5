"""Writing a tree as text."""

from __future__ import annotations

from collections import Counter
from functools import reduce

from hpc_coarsen.formulas.splines import Spline
from hpc_coarsen.formulas.tree import COMPARISONS, FLUX, Map, Operator, Solved, SolvedField, Tree, Variable, apply

MOST_TERMS = 12  # of a polynomial that is multiplied out

Polynomial = dict[tuple[str, ...], float]  # the coefficient of each product of names

_BINDING = {**dict.fromkeys(COMPARISONS, 0), "+": 1, "-": 1, "negative": 2, "*": 2, "/": 2, "%": 2, "^": 3}


def text_of(tree: Tree, least: int = 0) -> str:
    """The text of a tree, in brackets if it binds less tightly than `least`."""
    if isinstance(tree, str | Variable):
        return str(tree)
    if not isinstance(tree, tuple):
        return f"({tree:.6g})" if tree < 0 and least > 2 else f"{tree:.6g}"
    operation, *operands = tree
    if operation == "where" and isinstance(operands[1], tuple) and operands[1][:2] == ("^", operands[0]):
        return text_of(operands[1], least)  # the guard that differentiating puts on a power
    if operation == FLUX:
        return text_of(operands[0], least)
    if isinstance(operation, Solved | SolvedField | Map):
        return operation.name
    if isinstance(operation, Spline):
        return operation.name + "′" * operation.order + f"({text_of(operands[0])})"
    if isinstance(operation, Operator):
        text = operator_name(operation, text_of(operands[0]))
        return f"(-{text})" if operation.factors.count("k2") % 2 else text
    if operation not in _BINDING:
        return f"{operation}({', '.join(map(text_of, operands))})"
    binding = _BINDING[operation]
    if operation == "negative":
        text = "-" + text_of(operands[0], binding)
    else:
        first = text_of(operands[0], binding + (binding in (0, 3)))
        rest = [text_of(each, binding + (operation != "+")) for each in operands[1:]]
        text = (f" {operation} " if binding < 2 else operation).join([first, *rest])
        text = text.replace("+ -", "- ").replace("- -", "+ ")
    return f"({text})" if binding < least else text


def operator_name(operator: Operator, text: str = "…") -> str:
    """An operator around the text of its operand. Each factor k² is written as lap, whose sign is the opposite."""
    for name in (f"d{axis}" for axis, order in zip("xyz", operator.orders, strict=True) for _ in range(order)):
        text = f"{name}({text})"
    for factor in operator.factors:
        text = f"lap({text})" if factor == "k2" else f"[{_of_wave(factor)}]({text})"
    return text


def _of_wave(factor: Tree) -> str:
    return text if len(text := text_of(factor)) <= 60 else "a function of k"


def shortest_form(tree: Tree) -> Tree:
    """A polynomial is multiplied out if that is shorter to write, as in phi^3 - phi."""
    try:
        polynomial = _multiplied_out(tree)
    except ValueError:
        return tree
    terms = []
    for names in sorted(polynomial, key=lambda names: (-len(names), names)):
        powers = [apply("^", name, float(power)) for name, power in Counter(names).items()]
        term = apply("*", float(f"{abs(polynomial[names]):.12g}"), *powers)
        terms.append(term if polynomial[names] > 0 else apply("negative", term))
    return min(tree, apply("+", 0.0, *terms), key=lambda each: len(text_of(each)))


def _multiplied_out(tree: Tree) -> Polynomial:
    """Raises ValueError for anything but a short polynomial."""
    match tree:
        case str(name):
            return {(name,): 1.0}
        case float(number):
            return {(): number}
        case ("+", *terms):
            return _collected([pair for term in terms for pair in _multiplied_out(term).items()])
        case ("-", a, b):
            return _multiplied_out(("+", a, ("negative", b)))
        case ("negative", a):
            return _multiplied_out(("*", -1.0, a))
        case ("/", a, float(number)) if number:
            return _multiplied_out(("*", 1 / number, a))
        case ("^", a, float(power)) if power in range(1, MOST_TERMS):
            return reduce(_product, [_multiplied_out(a)] * int(power))
        case ("*", *factors):
            return reduce(_product, map(_multiplied_out, factors))
    raise ValueError


def _product(one: Polynomial, other: Polynomial) -> Polynomial:
    return _collected([(tuple(sorted(a + b)), x * y) for a, x in one.items() for b, y in other.items()])


def _collected(terms: list[tuple[tuple[str, ...], float]]) -> Polynomial:
    """Terms that cancel to rounding are dropped."""
    groups: dict[tuple[str, ...], list[float]] = {}
    for names, coefficient in terms:
        groups.setdefault(names, []).append(coefficient)
    if len(groups) > MOST_TERMS or any(len(names) > MOST_TERMS for names in groups):
        raise ValueError
    return {names: sum(each) for names, each in groups.items() if abs(sum(each)) > 1e-13 * sum(map(abs, each))}
