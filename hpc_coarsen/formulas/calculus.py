"""Derivatives of trees. They are kept in the user's cache, as SymPy takes longer to load than a short run."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from hpc_coarsen.cache import cached, keep
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import (
    COMPARISONS,
    Tabulated,
    Tree,
    apply,
    distinct_parts,
    names_in,
    rewritten,
    substitute,
)

LARGEST_DERIVATIVE = 10_000  # operations; SymPy's time grows faster than this does
HIGHEST_DEGREE = 1000
FEW_VARIABLES = 8


def gradient(tree: Tree, variables: Sequence[str]) -> list[Tree]:
    """The derivative of a tree by each of some names."""
    if (found := _through_tables(tree, variables)) is not None:
        return found
    present = list(filter(names_in(tree).__contains__, variables))
    if len(present) > FEW_VARIABLES and (found := _by_chain_rule(tree, variables)) is not None:
        return found
    return _by_sympy(tree, present, variables)


def _through_tables(tree: Tree, variables: Sequence[str]) -> list[Tree] | None:
    """The gradient of a tree with tables, of which SymPy knows nothing. None if no table depends on the variables."""
    tables: dict[Any, str] = {}

    def is_table(part: Any) -> bool:
        return isinstance(part, tuple) and isinstance(part[0], Tabulated) and bool(names_in(part) & set(variables))

    if not any(map(is_table, distinct_parts(tree))):
        return None
    outer = rewritten(tree, lambda part, _: tables.setdefault(part, f"τ{len(tables)}") if is_table(part) else None)
    slopes = substitute(gradient(outer, [*variables, *tables.values()]), {name: part for part, name in tables.items()})
    found = slopes[: len(variables)]
    for (table, argument), slope in zip(tables, slopes[len(variables) :], strict=True):
        for i, inner in enumerate(gradient(argument, variables)):
            found[i] = apply("+", found[i], apply("*", slope, apply(table.derivative, argument), inner))
    return found


def _by_chain_rule(tree: Tree, variables: Sequence[str]) -> list[Tree] | None:
    """The gradient of a tree with long sums, each of which is differentiated once, term by term. So the derivatives
    share those sums, and SymPy sees only small trees, most of them alike. None if there is no long sum.
    """
    if isinstance(tree, tuple) and tree[0] == "+":
        return list(_of_sum(tree, tuple(variables)))
    sums: dict[Tree, str] = {}

    def stand_in(part: Any, _: Any) -> Tree | None:
        is_long = isinstance(part, tuple) and part[0] == "+" and len(names_in(part) & set(variables)) > FEW_VARIABLES
        return sums.setdefault(part, f"Σ{len(variables) + len(sums)}") if is_long else None

    outer = rewritten(tree, stand_in)
    if not sums:
        return None
    names = [*variables, *sums.values()]
    slopes = _by_sympy(outer, [name for name in names if name in names_in(outer)], names)
    slopes = substitute(slopes, {name: part for part, name in sums.items()})
    chains = list(zip(slopes[len(variables) :], (_of_sum(part, tuple(variables)) for part in sums), strict=True))
    return [apply("+", slopes[i], *(apply("*", a, b[i]) for a, b in chains)) for i in range(len(variables))]


@lru_cache(maxsize=256)
def _of_sum(tree: tuple, variables: tuple[str, ...]) -> tuple[Tree, ...]:
    by_term = [gradient(term, variables) for term in tree[1:]]
    return tuple(apply("+", 0.0, *slopes) for slopes in zip(*by_term, strict=True))


def _by_sympy(tree: Tree, present: list[str], variables: Sequence[str]) -> list[Tree]:
    if not present:
        return [0.0] * len(variables)
    constants: dict[Tree, str] = {}
    # Among many variables, each is named by its place, so that one result serves every member of a counted field.
    aliases = {name: f"v{place}" if len(variables) > FEW_VARIABLES else name for place, name in enumerate(present)}
    outline = _outline(tree, aliases, constants)
    present = list(aliases.values())
    for name in present:
        _, size, degree = _extent(outline, name)
        if size > LARGEST_DERIVATIVE:
            raise InputError(
                f"this is too intricate to differentiate: its derivative would have about {size:,.0f} operations, and "
                f"the limit is {LARGEST_DERIVATIVE:,}"
            )
        if degree > HIGHEST_DEGREE:
            raise InputError(f"this is too intricate to differentiate: the limit on its powers is {HIGHEST_DEGREE}")
    key = "derivatives-" + hashlib.sha256(repr((outline, present)).encode() + _own_source()).hexdigest()
    if (content := cached(key)) is None:
        from hpc_coarsen.formulas.symbolic import differentiate

        content = keep(key, json.dumps(differentiate(outline, present)).encode())
    meanings = {name: constant for constant, name in constants.items()}
    meanings |= {alias: name for name, alias in aliases.items()}
    found = dict(zip(aliases, json.loads(content), strict=True))
    return [substitute(_from_lists(found[name]), meanings) if name in found else 0.0 for name in variables]


def _outline(tree: Tree, variables: dict[str, str], constants: dict[Tree, str]) -> Tree:
    """A tree with a name in place of each part that is constant, other than whole powers. So SymPy does no arithmetic
    that could take for ever, and one result serves every value of the parameters.
    """
    if not names_in(tree).intersection(variables):
        return constants.setdefault(tree, f"_{len(constants)}")
    if not isinstance(tree, tuple):
        return variables[str(tree)]
    if tree[0] == "^" and isinstance(tree[2], float) and tree[2].is_integer():
        return ("^", _outline(tree[1], variables, constants), tree[2])
    return (tree[0], *[_outline(each, variables, constants) for each in tree[1:]])


def _extent(tree: Tree, variable: str) -> tuple[int, int, float]:
    """The size of a tree, roughly that of its derivative, and the product of its nested powers."""
    if not isinstance(tree, tuple):
        return 1, int(tree == variable), 1.0
    sizes, slopes, degrees = zip(*[_extent(each, variable) for each in tree[1:]], strict=True)
    size = 1 + sum(sizes)
    copies = 0 if tree[0] in ("+", "-", "negative", "where") else sum(map(bool, slopes))
    if tree[0] in COMPARISONS:
        return size, 0, 1.0
    power = abs(tree[2]) if tree[0] == "^" and isinstance(tree[2], float) else 1.0
    return size, sum(slopes) + copies * size, max(degrees) * max(power, 1.0)


def _from_lists(tree: Any) -> Tree:
    return tuple(map(_from_lists, tree)) if isinstance(tree, list) else tree


@cache
def _own_source() -> bytes:
    return Path(__file__).with_name("symbolic.py").read_bytes()
