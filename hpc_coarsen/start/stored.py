"""An array as a file stores it, and the field that it stands for: which axis is which, and what the numbers mean."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.grid.regions import Region, region_shape
from hpc_coarsen.ranks.process_grid import times

_AXIS_NAME = re.compile(r"(?:n|dim_?)?([xyz])(?:_?(?:dim|c|coord|pos))?(?:\W.*)?", re.IGNORECASE)


OTHER_SHAPE = "; initial.resample = true would interpolate it, and initial.tile = true repeat it"


class Greys(NamedTuple):
    """A picture's scale."""

    black: float
    white: float
    are_values: bool  # floating-point numbers, which are the field itself unless the case says otherwise
    is_of_colours: bool = False  # whose scale is certain, however little their brightness differs


@dataclass
class Stored:
    """An array in a file, and what the file says of its axes and its numbers."""

    name: str  # for messages
    shape: tuple[int, ...]
    read: Callable[[Region], NDArray]
    is_reversed: bool = False  # its writer shows the axes in the other order
    axis_names: Sequence[str] = ()
    descending: Sequence[bool] = ()  # by axis
    attributes: Mapping[str, Any] = field(default_factory=dict)
    greys: Greys | None = None
    doubts: Sequence[str] = ()  # reasons to think that it is not the field which the user means

    def shape_like(self, grid: tuple[int, ...]) -> tuple[int, ...]:
        """The array's own shape, with its axes in the grid's order."""
        sizes = [self.shape[axis] for axis in self._order()]
        if len(sizes) != sum(n != 1 for n in grid) or 0 in sizes:
            raise InputError(f"{self.name} has the shape {times(self.shape)}, and the grid is {len(grid)}D")
        return tuple(1 if n == 1 else sizes.pop(0) for n in grid)

    def slabs(self, shape: tuple[int, ...], share: tuple[int, int], most: int) -> tuple[int, list[Region]]:
        """The field's axis along which the file goes slowest, and one of some shares of it, cut across that axis into
        regions of about `most` points. They are in the order of the file. `shape` is from `shape_like`.
        """
        order = self._order()
        (which, shares) = share
        axis = [i for i, n in enumerate(shape) if n != 1][order.index(min(order))] if order else 0
        start, stop = (shape[axis] * each // shares for each in (which, which + 1))
        step = max(most * shape[axis] // math.prod(shape), 1)
        whole = [slice(0, n) for n in shape]
        cuts = [slice(i, min(i + step, stop)) for i in range(start, max(stop, start + 1), step)]
        is_backwards = bool(order and self.descending and self.descending[min(order)])
        return axis, [(*whole[:axis], cut, *whole[axis + 1 :]) for cut in cuts[:: -1 if is_backwards else 1]]

    def field(self, shape: tuple[int, ...], own: Region) -> NDArray:
        """A region of the field, indexed [x, y, z]. Axes of one point don't count."""
        order = self._order()
        if [self.shape[axis] for axis in order] != [n for n in shape if n != 1]:
            shown = tuple(self.shape[axis] for axis in order) if len(order) > 1 else self.shape
            named = " by the names of its axes" if order != sorted(order) and not self.is_reversed else ""
            named = " (width, then height)" if self.greys else named
            advice = OTHER_SHAPE * (len(order) == len(shape))
            raise InputError(
                f"{self.name} has the shape {times(shown)}{named}, and grid.shape is {times(shape)}{advice}"
            )
        if 0 in region_shape(own):
            return np.empty(region_shape(own))
        selection = [slice(0, 1)] * len(self.shape)
        flipped = []
        for axis, part in zip(order, (part for part, n in zip(own, shape, strict=True) if n != 1), strict=True):
            selection[axis] = part
            if self.descending and self.descending[axis]:
                selection[axis] = slice(self.shape[axis] - part.stop, self.shape[axis] - part.start)
                flipped.append(axis)
        values = np.flip(self.read(tuple(selection)), tuple(flipped))
        if values.dtype.kind not in "fiub":
            raise InputError(f"{self.name} must hold real numbers, not {values.dtype}")
        lone = [axis for axis in range(len(self.shape)) if axis not in order]
        return self._unpacked(values.transpose([*order, *lone]).reshape(region_shape(own)))

    def _order(self) -> list[int]:
        axes = [axis for axis, n in enumerate(self.shape) if n != 1][:: -1 if self.is_reversed else 1]
        named = {axis: axis_letter(self.axis_names[axis]) for axis in axes if self.axis_names}
        spare = iter(letter for letter in "xyz" if letter not in named.values())
        letters = {axis: named.get(axis) or next(spare, "~") for axis in axes}
        return sorted(axes, key=letters.__getitem__)

    def _unpacked(self, values: NDArray) -> NDArray:
        """The values that stored numbers stand for, by netCDF's conventions. A missing value becomes NaN, which is then
        refused by its place.
        """
        known = self.attributes
        if not {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"} & known.keys():
            return values
        missing = np.isin(values, [v for key in ("_FillValue", "missing_value") for v in np.ravel(known.get(key, []))])
        if values.dtype.kind == "i" and known.get("_Unsigned") in ("true", b"true"):
            values = values.view(values.dtype.str.replace("i", "u"))
        values = values.astype(float)
        values *= np.ravel(known.get("scale_factor", 1))[0]
        values += np.ravel(known.get("add_offset", 0))[0]
        values[missing] = np.nan
        return values


def axis_letter(name: str) -> str | None:
    """The axis x, y or z that a name in a file stands for, or None."""
    match = _AXIS_NAME.fullmatch(name.strip())
    return match and match[1].lower()


class Wanted(NamedTuple):
    """Which array of a file is wanted."""

    dataset: str | None  # as the case names it
    field: str = "phi"
    any_shape: bool = False
    as_numbers: bool = False  # a picture's pixels are to be the numbers that they store, and no greys
    component: int | None = None  # the axis, if it is a component of a velocity


def choose_array(shapes: Mapping[str, tuple[int, ...]], wanted: Wanted, file: object) -> str:
    """The name of the array to read: the one that was asked for, or else that with the field's name, or else the only
    field.
    """
    if (dataset := wanted.dataset) is not None:
        if dataset == wanted.field and dataset not in shapes:
            raise InputError(
                f"initial.file: {file} has no array called {dataset}, and holds {', '.join(shapes) or 'none'}; name "
                f"the one that you mean with initial.{dataset}.dataset"
            )
        if dataset.strip("/") not in shapes:
            raise InputError(f"initial.dataset: {file} has no {dataset!r}; {suggestion(dataset, shapes or ['none'])}")
        return dataset.strip("/")
    if wanted.field in shapes and math.prod(shapes[wanted.field]) > 1:
        return wanted.field
    fields = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > 1]
    fields = fields or [name for name, shape in shapes.items() if math.prod(shape) > 1 and not axis_letter(name)]
    fields = fields or [name for name, shape in shapes.items() if len(shape) > 1]
    if len(fields) != 1:
        found = f"several fields; choose one with initial.dataset: {', '.join(fields)}" if fields else "no field"
        raise InputError(f"{file} holds {found}")
    return fields[0]


def refuse_dataset(wanted: Wanted, file: object) -> None:
    """Refuse `initial.dataset` for a file whose one array has no name."""
    if wanted.dataset == wanted.field:  # which is the default for a file that several fields share
        raise InputError(
            f"initial.file: {file} holds one array, and it is no map of grain numbers; give each field a file of its "
            f"own, as in initial.{wanted.field}.file"
        )
    if wanted.dataset is not None:
        raise InputError(f"initial.dataset: {file} holds one array, which has no name")
