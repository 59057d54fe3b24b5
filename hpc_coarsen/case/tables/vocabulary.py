"""The names that a case's expressions may use, and what they stand for."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any

from hpc_coarsen.case.tables.data_tables import MapTable
from hpc_coarsen.case.tables.data_trees import data_tree, with_kernels
from hpc_coarsen.case.tables.model_table import ModelTable
from hpc_coarsen.errors import InputError, about, suggestion
from hpc_coarsen.formulas.differentiation import Differentiator
from hpc_coarsen.formulas.members import as_list, by_member, is_matrix
from hpc_coarsen.formulas.operators import has_derivatives, nonlocal_parts, operations_in, solved_in
from hpc_coarsen.formulas.parser import DEEPEST, parse, too_deep
from hpc_coarsen.formulas.splines import undefined_beyond_tables
from hpc_coarsen.formulas.tree import (
    CONVOLVE,
    DERIVATIVES,
    NOT_POINTWISE,
    WAVE,
    Solved,
    Tree,
    distinct_parts,
    names_in,
    parts,
    substitute,
)
from hpc_coarsen.formulas.vectors import components
from hpc_coarsen.grid.grid import Grid

PLACE = ("x", "y", "z")
SIDES = ("lx", "ly", "lz")
VARIABLES = (*PLACE, *SIDES, "t", *WAVE)
RESERVED = (*VARIABLES, "Lx", "Ly", "Lz", "pi")
# Of a field, as these are keys of [initial] or names in the output.
ALSO_RESERVED = ("time", "mean", "amplitude", "seed", "file", "dataset", "expression", "fields", "from_python", "error")
LARGEST = 20_000  # operations, with the parameters written out
_ELSEWHERE = {
    "mu": "μ follows from the energy, and may be used in a source, a flux or a mobility",
    "rate": "A rate may be used in a source or a flux",
}


class Vocabulary:
    """The reader of a case's expressions, which gives trees with the parameters written out.

    `solved` are the values that flow or strain adds. `used` gathers the parameters that have been read, and `doubts`
    the names that may have been misread. Unless it `reads_files`, data that the model does not hold has stand-ins.

    An expression may have a value for each member of a counted field. `own` names the field for which it is read, and
    is "" if it is only to be checked.
    """

    def __init__(self, model: ModelTable, grid: Grid, solved: Sequence[Solved], reads_files: bool) -> None:
        parameters = model.parameters if model.parameters and model.file is None else {}
        fields = (*model.names, *model.solved_names)
        counted = model.counted
        lengths = grid.lengths
        self._grid = grid
        self._stepped = model.names
        self._solved = model.solved_names
        _check_names([*counted, *fields], parameters)
        self._counted = counted
        self._read = dict[str, Any]()
        self.fields = tuple(fields)
        self.used = set[str]()
        self.doubts = set[str]()
        self._own = (*fields, *counted, *parameters)
        self._dimension = len(lengths)
        self._meanings: dict[str, Tree] = dict(zip(SIDES, map(float, lengths), strict=False))
        known = {each.name: each.tree for each in solved if each.name not in self._own}  # the user's own names win
        self._own = (*self._own, *known)
        self._meanings = self._meanings | known
        self._written = {}
        data = model.data_tables()
        for name, value in parameters.items():
            with about(f"model.parameters.{name}"):
                self._written[name] = self._parsed(data[name].arguments or 0.0 if name in data else value)

        def meaning(name: str) -> Tree:
            tree: Any = self._expanded(self._written[name])
            if name not in data:
                return tree
            content = model.contents.get(name)
            if content is None and (reads_files or isinstance(data[name], MapTable)):
                content = data[name].read()
            arguments = tree[1:] if data[name].arguments else ()
            return data_tree(name, data[name], content, arguments, "t" in names_in(self._written[name]), grid)

        inside = {name: names_in(tree) & parameters.keys() for name, tree in self._written.items()}
        try:
            for name in TopologicalSorter(inside).static_order():
                with about(f"model.parameters.{name}"):
                    self._meanings[name] = meaning(name)
        except CycleError as error:
            raise InputError(f"model.parameters: these depend on themselves: {' → '.join(error.args[1])}") from None

    def energy(self, key: str, text: str | float | None) -> Tree:
        """The tree of an expression in the fields, their derivatives and means, the place and the time."""
        return self._scalar(key, text, (*self.fields, *PLACE, "t"), (*DERIVATIVES, "mean"))

    def rate(self, key: str, text: str | float | None, own: str | None = None) -> Tree:
        """Read an expression in the fields, x, y, z and t, which may hold chemical potentials and rates too."""
        return self._scalar(key, text, (*self.fields, *PLACE, "t"), NOT_POINTWISE, own)

    def condition(self, key: str, text: str | None) -> Tree:
        """Read what a solved field makes 0. It may hold all that an energy may, and the μ of solved fields."""
        tree = self._scalar(
            key, text, (*self.fields, *PLACE, "t"), (*DERIVATIVES, "mean", "mu"), potentials=self._solved
        )
        for name in sorted(solved_in(tree)):
            raise InputError(f"{key} can't use {name}, as flow and strain are found after the solved fields")
        return tree

    def mobility(self, key: str, given: Any, own: str) -> dict[str, tuple[Tree, ...]]:
        """The row of the field called `own`, by field. Each entry is for all axes or for each, and none is 0."""
        row: dict[str, tuple[Tree, ...]] = {}
        with about(key):
            matrix = as_list(self._by_member(given)) if isinstance(given, str) else None
            if is_matrix(matrix):
                members = self._members_with(own, len(matrix), *map(len, matrix))  # type: ignore[arg-type]
                given = dict(zip(members, matrix[members.index(own)], strict=True)) if own else {}  # type: ignore[index]
        for name, entry in (given if isinstance(given, dict) else {own: given}).items():
            if name not in (own, *self._stepped):
                raise InputError(f"{key}: there is no field called {name!r}; {suggestion(name, self._stepped)}")
            if isinstance(entry, list) and len(entry) != self._dimension:
                raise InputError(f"{key} should be one value, or one for each of the {self._dimension} axes")
            with about(key):
                value = entry if is_matrix(matrix) else self._own_value(self._by_member(entry), own)
            trees = self._trees(key, value, (*self.fields, *PLACE, "t"), (*DERIVATIVES, "mean", "mu"))
            if name == own and any(isinstance(each, float) and each < 0 for each in trees):
                raise InputError(f"{key} is negative")
            row[name] = tuple(trees[:1] if len(set(trees)) == 1 else trees)
        return {name: entry for name, entry in row.items() if entry != (0.0,)}

    def vector(self, key: str, given: Any, may_vary: bool) -> tuple[Tree, ...]:
        """A tree for each axis, from a list or from one expression. It may use t, and if it `may_vary` over the box,
        all that an energy may.
        """
        allowed = ((*self.fields, *PLACE, "t"), (*DERIVATIVES, "mean")) if may_vary else (("t",), ())
        return self._vector(key, given, *allowed)

    def start_vector(self, key: str, given: Any) -> list[Tree]:
        """A tree for each axis, each as `start` gives one."""
        return [self._at_start(key, tree) for tree in self._vector(key, given, (*PLACE, "t"), DERIVATIVES)]

    def _vector(self, key: str, given: Any, allowed: Collection[str], operations: Collection[str]) -> tuple[Tree, ...]:
        if isinstance(given, list) and len(given) != self._dimension:
            raise InputError(f"{key} should have one value for each of the {self._dimension} axes, not {len(given)}")
        with about(key):
            value = self._own_value(self._by_member(given), None)
        trees = self._trees(key, value, allowed, operations)
        if len(trees) != self._dimension and trees != [0.0]:
            raise InputError(f"{key} should be a vector: a list with a value for each axis")
        return tuple(trees * (self._dimension // len(trees)))

    def material(self, key: str, text: str | float | None) -> Tree:
        """The tree of an expression in the stepped fields, the place and the time."""
        return self._scalar(key, text, (*self._stepped, *PLACE, "t"), ())

    def load(self, key: str, text: str | float | None) -> Tree:
        """The tree of an expression in the time."""
        return self._scalar(key, text, ("t",), ())

    def wall_value(self, key: str, text: str | float | None, own: str) -> Tree:
        """The tree of an expression in the place and the time."""
        return self._scalar(key, text, (*PLACE, "t"), DERIVATIVES, own)

    def spectral(self, key: str, text: str | float | None, own: str) -> Tree:
        """The tree of an expression in k2, kx, ky and kz."""
        return self._scalar(key, text, WAVE, (), own)

    def start(self, key: str, text: str, own: str) -> Tree:
        """The tree of an expression in the place, at t = 0, with its derivatives worked out."""
        return self._at_start(key, self.wall_value(key, text, own))

    def shape(self, key: str, text: Any) -> Tree:
        """The tree of an expression in the place alone."""
        tree = self._scalar(key, text, PLACE, ())
        if nonlocal_parts(tree):
            raise InputError(f'{key} can\'t use a map; give its file instead, as in {{ file = "pores.tif" }}')
        return undefined_beyond_tables(tree)

    def _at_start(self, key: str, tree: Tree) -> Tree:
        with about(key):
            tree = Differentiator((), self._dimension)(tree)
            if has_derivatives(tree):
                raise InputError("a start can use a map, but no derivative of one")
            return substitute(undefined_beyond_tables(tree), {"t": 0.0})

    def constant(self, key: str, text: str | float | None, own: str | None = None) -> float:
        """The value of an expression that must be a number."""
        return float(self._scalar(key, text, (), (), own))  # type: ignore[arg-type]

    def _scalar(
        self,
        key: str,
        text: Any,
        allowed: Collection[str],
        operations: Collection[str],
        own: str | None = None,
        potentials: Sequence[str] = (),
    ) -> Tree:
        with about(key):
            value = self._by_member(text)
            is_member = any(own in ("", *members) for members in self._counted.values())
            value = self._own_value(as_list(value) if is_member else value, own)
        first, *others = self._trees(key, value, allowed, operations, potentials)
        if others:
            raise InputError(f"{key} is a vector, and should be a scalar, such as its div or its dot with another")
        return first

    def _by_member(self, text: Any) -> Any:
        if repr(text) not in self._read:
            tree = self._parsed(0.0 if text is None else text)
            self._note_uses(tree)
            self._read[repr(text)] = by_member(self._expanded(tree), self._counted, self._dimension)
        return self._read[repr(text)]

    def _own_value(self, value: Any, own: str | None) -> Tree:
        if not isinstance(value, list):
            return value
        if own is None or is_matrix(value):
            raise InputError("this has a value for each member, and should have just one, such as their sum(…)")
        return value[self._members_with(own, len(value)).index(own) if own else 0]

    def _members_with(self, own: str, *sizes: int) -> Sequence[str]:
        """The members of the counted field to which a field belongs. There must be as many as each of `sizes`."""
        members = next((each for each in self._counted.values() if own in each), ())
        for size in (size for size in sizes if own and size != len(members)):
            count = f"is one of {len(members)}" if members else "belongs to no counted field"
            raise InputError(f"this has values for {size} members, and {own} {count}")
        return members

    def _trees(
        self,
        key: str,
        tree: Tree,
        allowed: Collection[str],
        operations: Collection[str],
        potentials: Sequence[str] = (),
    ) -> list[Tree]:
        """One for a scalar, and for a vector one for each axis. μ is of the stepped fields, or else of `potentials`."""
        if CONVOLVE in operations_in(tree) and "mean" not in operations:
            raise InputError(f"{key} can't use {CONVOLVE}(…)")
        with about(key):
            found = components(tree, self._dimension)
            trees = found if isinstance(found, list) else [found]
            for each in trees:
                _check_size(each)
            trees = [with_kernels(each, self._grid) for each in trees]
        for each in trees:
            self._check_operations(key, each, operations, potentials or self._stepped)
            self._check_uses(key, each, allowed)
        return trees

    def _check_operations(self, key: str, tree: Tree, allowed: Collection[str], potentials: Sequence[str]) -> None:
        for name in (name for name in NOT_POINTWISE if name in operations_in(tree)):
            if name not in allowed:
                hint = f". {_ELSEWHERE[name]}" if name in _ELSEWHERE and key.endswith(("energy", "mobility")) else ""
                raise InputError(f"{key} can't use {name}(…){hint}")
            if name in DERIVATIVES[self._dimension : 3]:
                raise InputError(
                    f"{key} uses {name}(…), and the grid has only {' and '.join(PLACE[: self._dimension])}"
                )
        if "mu" not in allowed:
            for name in sorted(solved_in(tree)):
                raise InputError(f"{key} can't use {name}, which may be in a source, a flux, a mobility or a quantity")
        for part in distinct_parts(tree):
            if isinstance(part, tuple) and part[0] in ("mu", "rate") and part[1] not in potentials:
                raise InputError(f"{key}: {part[0]}(…) takes the name of a field: {', '.join(potentials)}")

    def _check_uses(self, key: str, tree: Tree, allowed: Collection[str]) -> None:
        absent = [name for names in (PLACE, SIDES, WAVE[1:]) for name in names[self._dimension :]]
        for name in sorted(names_in(tree).intersection(absent)):
            raise InputError(f"{key} uses {name}, and the grid has only {' and '.join(PLACE[: self._dimension])}")
        for name in sorted(names_in(tree).difference(allowed)):
            what = f"may depend on {', '.join(each for each in allowed if each not in absent)}" if allowed else None
            where = ". Wavenumbers belong in model.linear, or in the kernel of convolve" if name in WAVE else ""
            read_as = ", as which T is read unless you define it" if name == "t" and "T" in self.doubts else ""
            raise InputError(f"{key} {what or 'must be a constant'}, and it depends on {name}{read_as}{where}")

    def _parsed(self, value: Any) -> Tree:
        if isinstance(value, str):
            return parse(value, VARIABLES, self._own, self.doubts)
        if isinstance(value, list) and value:
            return ("vector", *map(self._parsed, value))
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
            raise InputError(f"should be a number or an expression, not {value!r:.60}")
        return float(value)

    def _note_uses(self, tree: Tree) -> None:
        waiting = [tree]
        while waiting:
            new = (names_in(waiting.pop()) & self._written.keys()) - self.used
            self.used |= new
            waiting += [self._written[name] for name in new]

    def _expanded(self, tree: Tree) -> Tree:
        _check_size(tree := substitute(tree, self._meanings))
        return tree


def _check_size(tree: Tree) -> None:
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


def _check_names(fields: Sequence[str], parameters: Collection[str]) -> None:
    seen: set[str] = set()
    for name, key in [*((name, "fields") for name in fields), *((name, "parameters") for name in parameters)]:
        is_word = re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII) if key == "fields" else name.isidentifier()
        if not is_word or name[0] == "_":
            raise InputError(f"model.{key}: a name is a letter followed by letters, digits or _, not {name!r:.60}")
        if name in RESERVED or (key == "fields" and (name.lower() in ALSO_RESERVED or name.endswith("_error"))):
            raise InputError(f"model.{key}: the name {name} already has a meaning; choose another")
        if name in seen:
            twice = "the name of two fields" if key == "fields" else "both a field and a parameter"
            raise InputError(f"model.{key}: {name} is {twice}; rename one")
        seen.add(name)
