"""Derivatives of trees. They are kept in the user's cache, as SymPy takes longer to load than a short run."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from hpc_coarsen.cache import cached, keep
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import COMPARISONS, Tree, names_in, substitute

LARGEST_DERIVATIVE = 10_000  # operations; SymPy's time grows faster than this does
HIGHEST_DEGREE = 1000


def gradient(tree: Tree, variables: Sequence[str]) -> list[Tree]:
    """The derivative of a tree by each of some names."""
    present = [name for name in variables if name in names_in(tree)]
    if not present:
        return [0.0] * len(variables)
    constants: dict[Tree, str] = {}
    outline = _outline(tree, present, constants)
    for name in present:
        _, size, degree = _extent(outline, name)
        if size > LARGEST_DERIVATIVE or degree > HIGHEST_DEGREE:
            raise InputError("this is too intricate to differentiate: use fewer nested functions, or lower powers")
    key = "derivatives-" + hashlib.sha256(repr((outline, present)).encode() + _own_source()).hexdigest()
    if (content := cached(key)) is None:
        from hpc_coarsen.formulas.symbolic import differentiate

        content = keep(key, json.dumps(differentiate(outline, present)).encode())
    meanings = {name: constant for constant, name in constants.items()}
    found = dict(zip(present, json.loads(content), strict=True))
    return [substitute(_from_lists(found.get(name, 0.0)), meanings) for name in variables]


def _outline(tree: Tree, variables: list[str], constants: dict[Tree, str]) -> Tree:
    """A tree with a name in place of each part that is constant, other than whole powers. So SymPy does no arithmetic
    that could take for ever, and one result serves every value of the parameters.
    """
    if not names_in(tree).intersection(variables):
        return constants.setdefault(tree, f"_{len(constants)}")
    if not isinstance(tree, tuple):
        return tree
    if tree[0] == "^" and isinstance(tree[2], float) and tree[2].is_integer():
        return ("^", _outline(tree[1], variables, constants), tree[2])
    return (tree[0], *[_outline(each, variables, constants) for each in tree[1:]])


def _extent(tree: Tree, variable: str) -> tuple[int, int, float]:
    """The size of a tree, roughly that of its derivative, and the product of its nested powers."""
    if not isinstance(tree, tuple):
        return 1, int(tree == variable), 1.0
    sizes, slopes, degrees = zip(*[_extent(each, variable) for each in tree[1:]], strict=True)
    size, copies = 1 + sum(sizes), 0 if tree[0] in ("+", "-", "negative", "where") else sum(map(bool, slopes))
    if tree[0] in COMPARISONS:
        return size, 0, 1.0
    power = abs(tree[2]) if tree[0] == "^" and isinstance(tree[2], float) else 1.0
    return size, sum(slopes) + copies * size, max(degrees) * max(power, 1.0)


def _from_lists(tree: Any) -> Tree:
    return tuple(map(_from_lists, tree)) if isinstance(tree, list) else tree


@cache
def _own_source() -> bytes:
    return Path(__file__).with_name("symbolic.py").read_bytes()
