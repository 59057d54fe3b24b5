"""The names that a case's expressions may use, and what they stand for."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.parser import DEEPEST, parse, too_deep
from hpc_coarsen.formulas.tree import Tree, names_in, parts, substitute
from hpc_coarsen.models.equation import WAVE

PLACE, SIDES = ("x", "y", "z"), ("lx", "ly", "lz")
VARIABLES = (*PLACE, *SIDES, "t", *WAVE)
RESERVED = (*VARIABLES, "Lx", "Ly", "Lz", "pi")
# Of a field, as these are keys of [initial] or names in the output.
ALSO_RESERVED = ("time", "mean", "amplitude", "seed", "file", "dataset", "expression", "fields", "from_python", "error")
LARGEST = 20_000  # operations, with the parameters written out


class Vocabulary:
    """It reads a case's expressions into trees, with the parameters written out. `lengths` are the sides of the box.
    `used` gathers the parameters that have been read, and `doubts` the names that may have been misread.
    """

    def __init__(self, fields: Sequence[str], parameters: Mapping[str, Any], lengths: Sequence[float]) -> None:
        _check_names(fields, parameters)
        self.fields, self.used, self.doubts = tuple(fields), set[str](), set[str]()
        self._own, self._dimension = (*fields, *parameters), len(lengths)
        self._meanings: dict[str, Tree] = dict(zip(SIDES, map(float, lengths), strict=False))
        self._written = {}
        for name, value in parameters.items():
            with about(f"model.parameters.{name}"):
                self._written[name] = self._parsed(value)
        inside = {name: names_in(tree).intersection(parameters) for name, tree in self._written.items()}
        try:
            for name in TopologicalSorter(inside).static_order():
                with about(f"model.parameters.{name}"):
                    self._meanings[name] = self._expanded(self._written[name])
        except CycleError as error:
            raise InputError(f"model.parameters: these depend on themselves: {' → '.join(error.args[1])}") from None

    def local(self, key: str, text: str | float | None) -> Tree:
        """The tree of an expression in the fields, the place and the time."""
        return self._tree(key, text, (*self.fields, *PLACE, "t"))

    def spectral(self, key: str, text: str | float | None) -> Tree:
        """The tree of an expression in k2, kx, ky and kz."""
        return self._tree(key, text, WAVE)

    def start(self, key: str, text: str) -> Tree:
        """The tree of an expression in the place, at t = 0."""
        return substitute(self._tree(key, text, (*PLACE, "t")), {"t": 0.0})

    def constant(self, key: str, text: str | float | None) -> float:
        """The value of an expression that must be a number."""
        return float(self._tree(key, text, ()))  # type: ignore[arg-type]

    def _tree(self, key: str, text: str | float | None, allowed: Collection[str]) -> Tree:
        with about(key):
            tree = self._parsed(0.0 if text is None else text)
            self._note_uses(tree)
            tree = self._expanded(tree)
        absent = [name for names in (PLACE, SIDES, WAVE[1:]) for name in names[self._dimension :]]
        for name in sorted(names_in(tree).intersection(absent)):
            raise InputError(f"{key} uses {name}, and the grid has only {' and '.join(PLACE[: self._dimension])}")
        for name in sorted(names_in(tree).difference(allowed)):
            what = f"may depend on {', '.join(each for each in allowed if each not in absent)}" if allowed else None
            where = ". Wavenumbers belong in model.linear, which acts in Fourier space" * (name in WAVE)
            read_as = ", as which T is read unless you define it" * (name == "t" and "T" in self.doubts)
            raise InputError(f"{key} {what or 'must be a constant'}, and it depends on {name}{read_as}{where}")
        return tree

    def _parsed(self, value: Any) -> Tree:
        if isinstance(value, str):
            return parse(value, VARIABLES, self._own, self.doubts)
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
            raise InputError(f"should be a number or an expression, not {value!r:.60}")
        return float(value)

    def _note_uses(self, tree: Tree) -> None:
        for name in names_in(tree).intersection(self._written) - self.used:
            self.used.add(name)
            self._note_uses(self._written[name])

    def _expanded(self, tree: Tree) -> Tree:
        tree = substitute(tree, self._meanings)
        found = list(islice(parts(tree), LARGEST + 1))
        if len(found) > LARGEST:
            raise InputError(f"with its parameters written out, the expression has over {LARGEST:,} operations")
        if any(isinstance(part, float) and not math.isfinite(part) for part in found):
            raise InputError("a constant part of the expression is not a finite number")
        layer = [tree]
        for _ in range(DEEPEST):
            layer = [each for part in layer if isinstance(part, tuple) for each in part[1:]]
        if layer:
            raise too_deep()
        return tree


def _check_names(fields: Sequence[str], parameters: Collection[str]) -> None:
    seen: dict[str, str] = {}
    for name, key in [*((name, "fields") for name in fields), *((name, "parameters") for name in parameters)]:
        is_word = re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII) if key == "fields" else name.isidentifier()
        if not is_word or name[0] == "_":
            raise InputError(f"model.{key}: a name is a letter followed by letters, digits or _, not {name!r:.60}")
        if name in RESERVED or (key == "fields" and (name.lower() in ALSO_RESERVED or name.endswith("_error"))):
            raise InputError(f"model.{key}: the name {name} already has a meaning; choose another")
        if name.lower() in seen:
            other = seen[name.lower()]
            clash = "is both a field and a parameter" if other == name else f"and {other} differ only in letter case"
            raise InputError(f"model.{key}: {name} {clash}; rename one")
        seen[name.lower()] = name
