"""A starting field from a text table: a matrix, or a list of points. Other ranks' values are passed over."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.cells import Cells, number_in
from hpc_coarsen.case.tables.schema import LONGEST_AXIS
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.regions import Region, region_shape
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.start.stored import Stored, Wanted, axis_letter, choose_array, refuse_dataset


def open_table(path: Path, wanted: Wanted, shape: tuple[int, ...]) -> Stored:
    """Open a text table as the array of a field. `shape` is the grid's."""
    table = Cells(path, shape[-1] if len(shape) == 1 or not wanted.any_shape else LONGEST_AXIS)
    count = sum(1 for _ in table.rows())
    if not count:
        raise InputError(f"{path} is text with no table of numbers in it")
    table.check_commas()
    if wanted.any_shape:
        return _of_any_shape(table, count, wanted, len(shape))
    if len(shape) == 1 < count and len(list(islice(table.rows(), 2))[-1].cells) == 1:  # a column
        shape = (*shape, 1)
    names_axes = len(shape) > 1 and set("xyz"[: len(shape)]) <= set(map(axis_letter, table.titles))
    is_listed = count == math.prod(shape) or (names_axes and _width(table) == len(table.titles) < shape[-1])
    if is_listed and _width(table) > len(shape) and shape[-1] > 1:
        return _points(table, wanted, shape)
    if len(shape) > 1 and count == math.prod(shape) > math.prod(shape[:-1]) + 1:
        raise InputError(
            f"{path}, line {next(table.rows()).line}: there is a row for each point, so each needs {len(shape)} "
            f"coordinates and a value, and they have only {_width(table)} numbers"
        )
    refuse_dataset(wanted, path)
    return _matrix(table, count, shape)


def _of_any_shape(table: Cells, count: int, wanted: Wanted, dimension: int) -> Stored:
    """With no shape to go by, labels can't be told from values. So only a list of points or a bare matrix will do."""
    first = next(table.rows()).cells
    labels = [row.cells[0] for row in islice(table.rows(), 10_000)]
    names_axes = set("xyz"[:dimension]) <= set(map(axis_letter, table.titles))
    if count > 1 and (names_axes or _width(table) == dimension + 1) and _width(table) > dimension:
        return _points(table, wanted, (LONGEST_AXIS,) * dimension)
    is_labelled = _direction(first[1:]) or _direction(labels[1:]) or number_in(labels[-1]) is None
    if dimension == 3 or (is_labelled and min(count, len(first)) > 1):
        raise InputError(
            f"the shape of the table in {table.path} is not certain; to resample or tile it, save it as .npy, as rows "
            "of coordinates and a value, or in 2D as a matrix with no labels"
        )
    refuse_dataset(wanted, table.path)
    return _matrix(table, count, (count, len(first)))


def _matrix(table: Cells, count: int, shape: tuple[int, ...]) -> Stored:
    """One row for each line of the grid along its last axis, perhaps with labels above and beside."""
    first, *second = islice(table.rows(), 2)
    # The corner of a labelled table may say what its rows are. Row labels that are all text say nothing.
    corner = first.cells[0] if second and number_in(second[0].cells[0]) is not None else ""
    is_transposed = len(shape) == 2 and axis_letter(corner) == "y"
    stored_shape = shape[::-1] if is_transposed else shape
    wanted = math.prod(stored_shape[:-1])
    columns = stored_shape[-1]

    across = _direction(first.cells[-columns:]) if len(first.cells) >= columns else 0
    gives_shape = len(first.cells) <= 3 and all(cell.isdigit() for cell in first.cells)
    skipped = int(count == wanted + 1 and (across != 0 or gives_shape))
    labels = [row.cells[0] for row in islice(table.rows(), skipped, None)]
    width = len((second or [first])[0].cells)
    down = _direction(labels)

    # A table that is one short would fit the grid with its labels taken for values.
    only_decimals = bool(second) and not any(cell.lstrip("+-").isdigit() for cell in second[0].cells[1:])
    has_header = not skipped and _counts(first.cells) and (only_decimals or len(first.cells) < width)
    has_corner = has_header or (skipped and len(first.cells) < width) or len(table.titles) == width - 1
    has_index = width <= columns and (_counts(labels[has_header:]) or (has_corner and down != 0))
    has_index = has_index and bool(only_decimals or has_corner)
    if has_header or has_index:
        found = (len(labels) - has_header, width - (has_index or len(first.cells) < width))
        raise InputError(
            f"{table.path} has the shape {times(found)} without the numbers that label it, and grid.shape is "
            f"{times(shape)}; if they are values, write them with decimals"
        )
    if len(labels) != wanted:
        raise InputError(
            f"{table.path} has {count} rows of numbers from line {first.line} on; "
            f"grid.shape {times(shape)} needs {wanted}"
        )

    def read(region: Region) -> NDArray:
        values = np.empty(region_shape(region))
        for row, (line, cells) in enumerate(islice(table.rows(), skipped, None)):
            if len(cells) == columns + 1 and (down or number_in(cells[0]) is None):
                cells = cells[1:]
            if len(cells) != columns:
                raise InputError(
                    f"{table.path}, line {line}: {len(cells)} values; grid.shape {times(shape)} needs {columns}"
                )
            if (place := _place(np.unravel_index(row, stored_shape[:-1]), region)) is not None:
                values[place] = [table.value(cell, line) for cell in cells[region[-1]]]
        return values

    descending = [down < 0 and width > columns, bool(skipped) and across < 0] if len(shape) == 2 else []
    return Stored(str(table.path), stored_shape, read, is_reversed=is_transposed, descending=descending)


def _points(table: Cells, wanted: Wanted, shape: tuple[int, ...]) -> Stored:
    """Rows of x, y (and z) and the value, in any order. A header may name the columns."""
    width = _width(table)
    dimension = len(shape)
    titles = [""] * (width - len(table.titles)) + table.titles if 0 <= width - len(table.titles) <= 1 else []
    letters = [axis_letter(title) for title in titles]
    if set("xyz"[:dimension]) <= set(letters):
        axes = [letters.index(letter) for letter in "xyz"[:dimension]]
        others = {title: shape for title, letter in zip(titles, letters, strict=True) if title and not letter}
        column = titles.index(choose_array(others, wanted, table.path))
    elif width == dimension + 1:
        refuse_dataset(wanted, table.path)
        axes = list(range(dimension))
        column = dimension
    else:
        raise InputError(f"{table.path} has a row for each point, in {width} columns; name x, y and phi in a header")

    def position(line: int, cells: list[str]) -> list[float]:
        if len(cells) != width:
            raise InputError(f"{table.path}, line {line}: {len(cells)} values, and other rows have {width}")
        for cell in (cells[i] for i in (*axes, column) if not math.isfinite(table.value(cells[i], line))):
            raise InputError(f"{table.path}, line {line}: {cell} is not a finite number")
        return [float(f"{table.value(cells[axis], line):.10g}") for axis in axes]

    seen: list[set[float]] = [set() for _ in shape]
    for row in table.rows():
        for known, coordinate in zip(seen, position(*row), strict=True):
            known.add(coordinate)
        if any(len(known) > 4 * max(shape) for known in seen):
            break
    if not all(len(known) < 3 or _direction([repr(c) for c in sorted(known)]) for known in seen):
        raise InputError(f"the points in {table.path} are not those of an evenly spaced grid")
    indices = [{coordinate: i for i, coordinate in enumerate(sorted(known))} for known in seen]

    def read(region: Region) -> NDArray:
        values = np.empty(region_shape(region))
        given = np.zeros(region_shape(region), bool)
        for line, cells in table.rows():
            index = [known[coordinate] for known, coordinate in zip(indices, position(line, cells), strict=True)]
            if (place := _place(index, region)) is not None:
                if given[place]:
                    raise InputError(f"{table.path}, line {line}: this point was given before")
                values[place] = table.value(cells[column], line)
                given[place] = True
        if not given.all():
            raise InputError(f"{table.path} gives some points twice, and others not at all")
        return values

    return Stored(str(table.path), tuple(map(len, seen)), read)


def _width(table: Cells) -> int:
    """The number of cells in most of the first rows. An empty cell at either end makes a row shorter."""
    return statistics.mode(sorted((len(row.cells) for row in islice(table.rows(), 50)), reverse=True))


def _place(index: Sequence[int | np.integer], region: Region) -> tuple[int, ...] | None:
    inside = all(part.start <= i < part.stop for i, part in zip(index, region, strict=False))
    return tuple(i - part.start for i, part in zip(index, region, strict=False)) if inside else None


def _counts(cells: list[str]) -> bool:
    return len(cells) > 2 and any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _direction(cells: list[str]) -> int:
    """1 or −1 for coordinates, which are evenly spaced as far as they are printed, and otherwise 0."""
    if cells in (["0"], ["1"], ["0", "1"], ["1", "2"]):
        return 1
    numbers = np.array([number_in(cell) for cell in cells], float)
    if len(cells) < 3 or not np.isfinite(numbers).all():
        return 0
    steps = np.diff(numbers)
    return int(np.sign(steps[0])) if np.abs(steps - steps.mean()).max() < 0.05 * abs(steps.mean()) else 0
