"""A text file as rows of cells, whatever its delimiter, decimal mark, titles and comments. It is streamed."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hpc_coarsen.case.text import open_text, open_unpacked
from hpc_coarsen.errors import InputError

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}|[-+]?\d+")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's #DIV/0!
_RESPELLING = str.maketrans({",": ".", "−": "-", "d": "e", "D": "e"})  # D is Fortran's exponent
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")  # Fortran drops the E to fit three digits


class Row(NamedTuple):
    """The cells of a line, and its number in the file."""

    line: int
    cells: list[str]


class Cells:
    """The cells of a text file. `columns` is how many numbers a row is expected to have. `titles` is the last line
    before the numbers.
    """

    def __init__(self, path: Path, columns: int) -> None:
        self.path = path
        self._columns = columns
        self._delimiter = self._find_delimiter()
        self.titles: list[str] = []
        for _, text, comment in self._lines():
            cells = _split(text or comment.lstrip("#"), self._delimiter)
            if text and self._is_data(cells):
                break
            self.titles = cells

    def rows(self) -> Iterator[Row]:
        """The rows from the first line that is mostly numbers to the last."""
        begun = False
        doubtful = []
        for row in self.every_row():
            doubtful.append(row)
            if self._is_data(row.cells):
                yield from doubtful if begun else doubtful[-1:]
                begun = True
                doubtful = []

    def every_row(self) -> Iterator[Row]:
        """Every line that is neither empty nor a comment."""
        return (Row(number, _split(text, self._delimiter)) for number, text, _ in self._lines() if text)

    def value(self, cell: str, line: int) -> float:
        """The number in a cell. If it holds none, it is an error that names the line."""
        value = number_in(cell)
        if value is None:
            raise InputError(f"{self.path}, line {line}: {cell!r:.40} is not a number")
        return value

    def check_commas(self) -> None:
        """Refuse a table whose commas might as well group thousands as mark decimals."""
        first = None
        for line, cells in self.rows():
            if not all("," not in cell or _GROUPED.fullmatch(cell) for cell in cells):
                return
            first = first or next(((line, cell) for cell in cells if "," in cell), None)
        if first:
            raise InputError(
                f"{self.path}, line {first[0]}: the comma in {first[1]} may mark decimals or thousands; "
                "write decimals with a point and thousands with nothing"
            )

    def _lines(self) -> Iterator[tuple[int, str, str]]:
        """Each with its number, and either its text or, if it has none, its comment."""
        with open_text(self.path, open_unpacked) as file:
            for number, line in enumerate(file, 1):
                line = line.replace("\ufeff", "").replace("\x1a", "").rstrip("\n")
                text = _COMMENT.sub("", line)
                if re.search(r"[^\s,;|\"]", text):
                    yield number, text, ""
                elif text != line:
                    yield number, "", line.strip()

    def _is_data(self, cells: list[str]) -> bool:
        numbers = 0
        for cell in cells:
            numbers += number_in(cell) is not None
            if 2 * numbers > len(cells) or numbers >= self._columns:
                return True
        return False

    def _find_delimiter(self) -> str | None:
        """Judged on a late line of numbers, which is no title. Commas come last, as they may be decimal."""
        late = deque((text for _, text, _ in self._lines() if text), maxlen=20)
        if not late:
            raise InputError(f"{self.path} is empty")
        guesses = [(line, self._guess_delimiter(line)) for line in reversed(late)]
        return next((guess for line, guess in guesses if self._is_data(_split(line, guess))), guesses[0][1])

    def _guess_delimiter(self, line: str) -> str | None:
        for delimiter in ";|\t":
            if delimiter in line.strip():
                return delimiter
        spaced = _split(line, None)
        decimal = len(spaced) >= min(self._columns, 3) and not any("," in (cell[:1], cell[-1:]) for cell in spaced)
        return "," if "," in line and not (decimal and all(cell.count(",") < 2 for cell in spaced)) else None


def number_in(cell: str) -> float | None:
    """The number that a cell spells, in any usual way, or None."""
    text = cell.translate(_RESPELLING)
    try:
        return None if "_" in cell else float(text)
    except ValueError:
        match = _BARE_EXPONENT.fullmatch(text)
        return match and float(f"{match[1]}e{match[2]}")


def _split(line: str, delimiter: str | None) -> list[str]:
    cells = re.findall(r'\s*("[^"]*"|[^,]*)\s*(?:,|$)', line) if delimiter == "," else line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    filled = [i for i, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []
