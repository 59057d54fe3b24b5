"""Sources of a starting field. Each gives the values, in the user's units, of any part of this rank's region."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.backends.interface import Backend, Modes, Source
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.formulas.operators import is_map, nonlocal_parts, replaced
from hpc_coarsen.formulas.tree import Tree, evaluate
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.grid.regions import Region, region_shape, within
from hpc_coarsen.models.model import Units
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.start.jumps import with_jumps_averaged

Start = ArrayLike | Callable[..., ArrayLike]
Starts = Start | Mapping[str, Start]


def by_name(start: Starts | None, names: Sequence[str]) -> dict[str, Start]:
    """The starts that a caller has passed from Python, by the names of their fields."""
    if start is None:
        return {}
    if not isinstance(start, Mapping) and len(names) > 1:
        raise InputError(f"with several fields, start is a dictionary by their names: {', '.join(names)}")
    starts = dict(start) if isinstance(start, Mapping) else {names[0]: start}
    for name in set(starts) - set(names):
        raise InputError(f"start: the model has no field {name!r}; {suggestion(str(name), names)}")
    return starts


class CaseSources:
    """The sources of the fields that start from an expression, grains or droplets, in a case with its defaults.

    `source_of_map` gives that of a map, by its name. Making this is collective, as that is.
    """

    def __init__(self, case: Case, source_of_map: Callable[[str], Source]) -> None:
        self.case = case
        self._grid = case.grid.build()
        texts = {name: start.expression for name, start in case.starts().items() if start.expression is not None}
        velocity = case.initial.velocity
        self._trees: dict[str, Tree] = {}
        self._velocity: list[Tree] = []
        if texts or velocity is not None:
            words = case.vocabulary()
            self._trees = {name: words.start("initial.expression", text, name) for name, text in texts.items()}
            self._velocity = [] if velocity is None else words.start_vector("initial.velocity", velocity)
        maps = filter(is_map, nonlocal_parts(*self._trees.values(), *self._velocity))
        self._maps: dict[Tree, Source] = {part: source_of_map(part[0].name) for part in maps}
        self._grains: dict[tuple, Any] = {}  # which the members of a counted field share

    def __call__(self, name: str) -> Source:
        initial = self.case.start(name)
        model = self.case.model
        if initial.from_python:
            raise InputError("this case's starting field was passed from Python; pass it to hpc_coarsen.run again")
        if initial.expression is not None:
            tree = self._trees[name]
            if self.case.grid.refine and not nonlocal_parts(tree):  # a map is known only at the points
                return partial(with_jumps_averaged, tree, self._grid)
            return partial(self._on_points, tree)

        from hpc_coarsen.start.generated import Grains, PlacedDroplets  # SciPy is slow to load

        width = initial.width or 0.0
        seed = initial.seed or 0
        if initial.droplets:
            return PlacedDroplets(initial.droplets, width, seed, self._grid).values
        members = model.counted[model.table_name(name)]
        if (key := (initial.grains or 0, len(members), width, seed)) not in self._grains:
            self._grains = {key: Grains(*key, self._grid)}
        return partial(self._grains[key].values, members.index(name))

    def velocity(self) -> list[Source]:
        """The source of each component of initial.velocity."""
        return [partial(self._on_points, tree) for tree in self._velocity]

    def _on_points(self, tree: Tree, region: Region) -> NDArray:
        names = {part: f"${place}" for place, part in enumerate(self._maps)}
        values = {names[part]: source(region) for part, source in self._maps.items()}
        values |= zip("xyz", self._grid.coordinates(region), strict=False)
        return np.asarray(evaluate(replaced(tree, dict(names)), values))


def python_source(start: Start, grid: Grid, own: Region) -> Source:
    """The source for a function of position, an array of the whole grid, or an array of this rank's region."""
    if callable(start):
        return lambda region: start(*grid.coordinates(region))
    array: Any = start if hasattr(start, "shape") else np.asarray(start)
    if array.shape != grid.shape and array.shape == region_shape(own):
        return lambda region: array[within(region, own)]
    if array.shape != grid.shape:
        raise InputError(
            f"the starting array has the shape {times(array.shape)}, and grid.shape is {times(grid.shape)}"
        )
    return lambda region: array[region]


def finite_values(source: Source, region: Region, cause: str = "") -> NDArray:
    """A source's values in a region. It is an error that names the point if any is not a finite, real number."""
    values = np.asarray(source(region))
    if values.dtype.kind not in "fiub":
        raise InputError(f"the starting field must hold real numbers, not {values.dtype}")
    values = values.astype(float) if values.shape == region_shape(region) else values + np.zeros(region_shape(region))
    if not np.isfinite(values).all():
        local = np.argwhere(~np.isfinite(values))[0]
        index = [int(part.start + i) for part, i in zip(region, local, strict=True)]
        raise InputError(f"the starting field is {values[tuple(local)]} at the point with index {index}{cause}")
    return values


def add_source(source: Source, backend: Backend, modes: Modes, units: Units) -> None:
    """Add a source's values to a field's modes. It is an error if any is not finite. Collective."""
    add_values(partial(finite_values, source), backend, modes, units)


def add_values(source: Source, backend: Backend, modes: Modes, units: Units) -> None:
    """Add a source's values to a field's modes, without checking them. Collective."""
    with np.errstate(over="ignore", invalid="ignore"):  # the caller refuses a start whose energy is not finite
        backend.add_transform(modes, lambda region: (source(region) - units.offset) / units.field)
