"""An ensemble's means and standard errors, from its members' files. Nothing here needs MPI."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.formats.rows import format_row, read_rows

Columns = dict[str, NDArray]


def average(tables: Iterable[Columns], clock: str, coordinates: tuple[str, ...] = ()) -> Columns:
    """The mean and `_error` of each column at the clock readings that members share, and how many `members` do.

    Readings that only some members have are kept where no other member got that far, as in a running ensemble. Members
    start at different τ, and may stop at different readings: such first and last records make one record each.
    """
    tables = [table for table in tables if len(table[clock])]
    if not tables:
        return {}
    groups: dict[float, list[tuple[int, int]]] = {}
    for member, table in enumerate(tables):
        for row, value in enumerate(table[clock].tolist()):
            groups.setdefault(-np.inf if "step" in table and not table["step"][row] else value, []).append(
                (member, row)
            )
    ends = np.array([table[clock][-1] for table in tables])
    starts = np.array([table[clock][0] for table in tables])
    kept = [
        rows
        for value, rows in sorted(groups.items())
        if len(rows) >= max(int(np.sum((starts <= value) & (ends >= value))), min(2, len(tables)))
    ]
    last = [(member, len(table[clock]) - 1) for member, table in enumerate(tables)]
    for key in ("step", "time", "tau", "energy"):
        values = [table[key][-1] for table in tables if key in table]
        if last not in kept and values and np.isfinite(values[0]) and np.allclose(values, values[0], rtol=1e-9, atol=0):
            kept = [rows for rows in kept if tables[rows[0][0]][clock][rows[0][1]] < ends.mean()] + [last]

    means: Columns = {name: tables[0][name] for name in coordinates if name in tables[0]}
    errors: Columns = {}
    for name in (name for name in tables[0] if name not in coordinates and all(name in table for table in tables)):
        pairs = [mean_and_error(np.array([tables[member][name][row] for member, row in rows])) for rows in kept]
        means[name], errors[f"{name}_error"] = (np.array(part) for part in zip(*pairs, strict=True))
    del errors[f"{clock}_error"]
    return {**means, **errors, "members": np.array([len(rows) for rows in kept])}


def mean_and_error(samples: NDArray) -> tuple[NDArray, NDArray]:
    """The mean over the first axis, and its standard error. That is 0 for equal samples, and infinite for one."""
    with np.errstate(invalid="ignore"):
        same = (samples == samples[0]).all(axis=0)
        mean = np.where(same, samples[0], samples.mean(axis=0))
        if len(samples) == 1:
            return mean, np.full(mean.shape, np.inf)
        spread = np.nan_to_num(samples.std(axis=0, ddof=1), nan=np.inf, posinf=np.inf)
    return mean, np.where(same, 0.0, spread / np.sqrt(len(samples)))


def average_by_waiting(tables: Iterable[Columns], clock: str) -> Columns:
    """As `average`, for a table that has a row for each waiting time at each reading."""
    tables = list(tables)
    means = []
    for waiting in sorted({each for table in tables for each in table["waiting"].tolist()}):
        parts = ({name: column[table["waiting"] == waiting] for name, column in table.items()} for table in tables)
        means.append(average(parts, clock))
        del means[-1]["waiting_error"]
    if not means:
        return {}
    columns = {name: np.concatenate([each[name] for each in means]) for name in means[0]}
    order = np.argsort(columns[clock], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def _as_text(columns: Columns) -> str:
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*(v.tolist() for v in columns.values()), strict=True))
    return ",".join(columns) + "\n" + "".join(map(format_row, rows))


class TableKind(NamedTuple):
    """Where a table is, how its file is read, what the bytes of such a file are, and how members' are averaged."""

    file: Callable[[RunDirectory], Path]
    read: Callable[[Path], Columns] = read_rows
    image: Callable[[Columns], bytes | str] = _as_text
    average: Callable[[Iterable[Columns], str], Columns] = average

    def means(self, directory: RunDirectory, members: int, clock: str) -> Columns:
        """The average of this table over those members of an ensemble that have it."""
        paths = (self.file(directory.member(index)) for index in range(members))
        return self.average((self.read(path) for path in paths if path.exists()), clock)
