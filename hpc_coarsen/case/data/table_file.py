"""Two columns of a text table, as a logger or a spreadsheet saves it."""

from __future__ import annotations

import lzma
import math
import zlib
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from hpc_coarsen.case.cells import Cells, Row, number_in
from hpc_coarsen.case.text import open_text, open_unpacked
from hpc_coarsen.errors import InputError, counted, suggestion

MOST_ROWS = 100_000
LARGEST_FILE = 50_000_000  # characters


def read_rows(path: Path, columns: Sequence[str | int] | None) -> bytes:
    """Pairs of doubles, in rising order of the first. `columns` choose two, by their titles or by numbers from 1."""
    try:
        with open_text(path, open_unpacked) as file:
            head = file.read(LARGEST_FILE + 1)
        if "\0" in head[:4096]:
            raise InputError(f"{path} is not text; save the table as CSV")
        if len(head) > LARGEST_FILE or head.count("\n") > 2 * MOST_ROWS + 1000:
            raise _too_long(path)
        table = Cells(path, 2)
        table.check_commas()
        rows = _with_spoilt_rows(table)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"can't read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(rows) > MOST_ROWS:
        raise _too_long(path)
    if not rows:
        raise InputError(f"{path} has no rows of numbers; a time of day must be written as a number, such as seconds")
    return _in_order(path, _numbers(table, rows, columns))


def _with_spoilt_rows(table: Cells) -> list[Row]:
    """The rows of numbers, and those beside them that are partly numbers. Those are no titles, and must be refused."""
    lines = list(table.every_row())

    def is_partly_numbers(row: Row) -> bool:
        return any(number_in(cell) is not None for cell in (*row.cells, "".join(row.cells[:1]).replace(" ", "")))

    numbers = [row.line for row in table.rows()] or [row.line for row in lines if is_partly_numbers(row)]
    places = [place for place, row in enumerate(lines) if numbers and numbers[0] <= row.line <= numbers[-1]]
    if not places:
        return []
    before = list(takewhile(is_partly_numbers, reversed(lines[: places[0]])))
    after = takewhile(is_partly_numbers, lines[places[-1] + 1 :])
    return [*before[::-1], *lines[places[0] : places[-1] + 1], *after]


def _too_long(path: Path) -> InputError:
    return InputError(f"{path} is too long; the limit is {MOST_ROWS:,} rows and {LARGEST_FILE:,} characters")


def _numbers(table: Cells, rows: list[Row], columns: Sequence[str | int] | None) -> dict[int, tuple[float, ...]]:
    """The two numbers of each row, by its line."""
    widths = [len(row.cells) for row in rows]
    width = max(2, int(np.bincount(widths).argmax()))
    titles = table.titles if len(table.titles) == width else []
    if columns is None and width > 2:
        named = f", which are {', '.join(titles):.200}" if titles else ""
        raise InputError(f"{table.path} has {width} columns{named}; choose two, as with columns = [1, {width}]")
    places = [_place(table.path, each, titles, width) for each in columns or (1, 2)]
    found = {}
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(f"{table.path}, line {line}: it has {counted(len(cells), 'value')}, and needs {width}")
        found[line] = tuple(table.value(cells[place], line) for place in places)
        if not all(map(math.isfinite, found[line])):
            raise InputError(f"{table.path}, line {line}: a value is not a finite number")
    return found


def _place(path: Path, column: str | int, titles: list[str], width: int) -> int:
    if isinstance(column, int):
        if column > width:
            raise InputError(f"{path} has {width} columns, and so no column {column}")
        return column - 1
    if titles.count(column) != 1:
        hint = suggestion(column, titles) if titles else "give the columns' numbers, from 1"
        raise InputError(f"{path} has no one column called {column!r}; {hint}")
    return titles.index(column)


def _in_order(path: Path, by_line: dict[int, tuple[float, ...]]) -> bytes:
    """The first column may rise or fall. A row that only repeats the one before is dropped."""
    lines = np.array(list(by_line))
    rows = np.array(list(by_line.values()))
    is_new = np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])
    lines = lines[is_new]
    rows = rows[is_new]
    if len(rows) < 2:
        raise InputError(f"{path} has one row of numbers, and a table needs at least two")
    steps = np.sign(np.diff(rows[:, 0]))
    direction = 1 if steps.sum() >= 0 else -1
    for before in np.flatnonzero(steps != direction)[:1]:
        earlier, later = rows[before : before + 2, 0]
        hint = "; for a jump, put the two rows a moment apart" if earlier == later else ""
        raise InputError(
            f"{path}, line {lines[before + 1]}: the rows are out of order, as {later:.12g} follows {earlier:.12g}{hint}"
        )
    return rows[::direction].tobytes()
