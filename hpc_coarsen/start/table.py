"""A starting field from a text table: one row for each line of the grid along its last axis."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.text import open_text
from hpc_coarsen.errors import InputError
from hpc_coarsen.parallel.grid import Region, region_shape
from hpc_coarsen.parallel.process_grid import times

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}|[-+]?\d+")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's #DIV/0!
_RESPELLING = str.maketrans({",": ".", "−": "-", "d": "e", "D": "e"})  # D is Fortran's exponent


def read_table(path: Path, shape: tuple[int, ...], region: Region) -> NDArray:
    """A region of the field. The file is streamed, and other ranks' rows are only counted."""
    table = _Table(path, shape)
    values = np.empty(region_shape(region))
    for row, (number, cells) in enumerate(table.rows()):
        position = np.unravel_index(row, shape[:-1])
        if all(part.start <= i < part.stop for i, part in zip(position, region, strict=False)):
            local = tuple(i - part.start for i, part in zip(position, region, strict=False))
            values[local] = [table.value(cell, number) for cell in cells]
    return values


class _Table:
    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self._path, self._shape = path, shape
        self._delimiter = self._find_delimiter()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The rows of data with their line numbers, without a header or a column of row numbers."""
        wanted, columns = math.prod(self._shape[:-1]), self._shape[-1]
        count = sum(1 for _ in self._body())
        body = self._body()
        if count == wanted + 1:
            _, cells = next(body)
            count -= _is_header(cells[-columns:])
        if count != wanted:
            since = "".join(f" from line {number} on" for number, _ in islice(self._body(), 1))
            raise InputError(
                f"{self._path} has {count} rows of numbers{since}; grid.shape {times(self._shape)} needs {wanted}"
            )
        commas, ambiguous = None, True
        for row, (number, cells) in enumerate(body):
            if len(cells) == columns + 1 and (cells[0] in (str(row), str(row + 1)) or _number(cells[0]) is None):
                cells = cells[1:]
            if len(cells) != columns:
                raise InputError(
                    f"{self._path}, line {number}: {len(cells)} values; grid.shape {times(self._shape)} needs {columns}"
                )
            if ambiguous:
                commas = commas or next(((number, cell) for cell in cells if "," in cell), None)
                ambiguous = all("," not in cell or _GROUPED.fullmatch(cell) for cell in cells)
            yield number, cells
        if commas and ambiguous:
            raise InputError(
                f"{self._path}, line {commas[0]}: the comma in {commas[1]} may mark decimals or thousands; "
                "write decimals with a point and thousands with nothing"
            )

    def value(self, cell: str, line: int) -> float:
        value = _number(cell)
        if value is None:
            raise InputError(f"{self._path}, line {line}: {cell!r:.40} is not a number")
        return value

    def _lines(self) -> Iterator[tuple[int, str]]:
        with open_text(self._path) as file:
            for number, line in enumerate(file, 1):
                text = _COMMENT.sub("", line.replace("\ufeff", "").replace("\x1a", ""))
                if re.search(r"[^\s,;|\"]", text):
                    yield number, text.rstrip("\n")

    def _body(self) -> Iterator[tuple[int, list[str]]]:
        """Everything from the first line that is mostly numbers."""
        begun = False
        for number, line in self._lines():
            cells = _split(line, self._delimiter)
            begun = begun or _is_data(cells, self._shape[-1])
            if begun:
                yield number, cells

    def _find_delimiter(self) -> str | None:
        """Judged on the last line, which is no title. Commas come last, as they may be decimal."""
        last = None
        for _, last in self._lines():  # noqa: B007
            pass
        if last is None:
            raise InputError(f"{self._path} is empty")
        for delimiter in ";|\t":
            if delimiter in last.strip():
                return delimiter
        spaced = _split(last, None)
        decimal = len(spaced) >= self._shape[-1] and not any(cell[0] == "," or cell[-1] == "," for cell in spaced)
        return "," if "," in last and not decimal else None


def _split(line: str, delimiter: str | None) -> list[str]:
    cells = re.findall(r'\s*("[^"]*"|[^,]*)\s*(?:,|$)', line) if delimiter == "," else line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    filled = [i for i, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell.translate(_RESPELLING))
    except ValueError:
        return None


def _is_data(cells: list[str], columns: int) -> bool:
    numbers = sum(_number(cell) is not None for cell in cells)
    return 2 * numbers > len(cells) or numbers >= columns


def _is_header(cells: list[str]) -> bool:
    """Column numbers, or a line with the shape, where there is one row too many."""
    numbered = any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))
    return numbered or (len(cells) <= 3 and all(cell.isdigit() for cell in cells))
