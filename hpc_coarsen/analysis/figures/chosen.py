"""One figure for a paper, of the columns or the snapshot that the user chooses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from hpc_coarsen.analysis.figures import pictures
from hpc_coarsen.analysis.figures.canvas import FORMATS, check_output, error_band, legend, panels, rendered, save_all
from hpc_coarsen.analysis.figures.colours import MAP
from hpc_coarsen.analysis.figures.plots import labels, some_records
from hpc_coarsen.analysis.figures.sweeps import runs_in
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, literal, symbol, when, with_unit
from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.storage.formats.array_tables import PER_BIN, PER_POINT, PER_SHELL
from hpc_coarsen.storage.formats.means import Columns

MOST_POINTS = 4096  # of a picture, along a side
MOST_PIXELS = 10**8
FIXED = (*PER_SHELL, *PER_POINT, *PER_BIN)  # the columns that are the same for every record
KINDS = {"time": "time", "tau": "time", "dt": "time", "energy": "energy", "length": "length", "S": "structure"}
KINDS |= {"k": "wavenumber", **dict.fromkeys(PER_POINT, "length")}


class PlotOptions(NamedTuple):
    """The options of the `plot` command."""

    output: Path | None
    y: list[str] | None
    x: str | None
    at: list[float] | None
    snapshot: int | None
    field: str | None
    z: int | None
    size: tuple[float, float]  # in inches
    font_size: float
    dpi: float
    xrange: list[float] | None
    yrange: list[float] | None
    range: list[float] | None
    xscale: str | None
    yscale: str | None
    scale: str | None
    colormap: str | None
    xlabel: str | None
    ylabel: str | None
    title: str | None


def write_plot(directories: Sequence[Path], choice: PlotOptions) -> Path:
    """Draw the figure, and return its path."""
    runs = [RunReader(each) for directory in directories for each in runs_in(directory)]
    path = choice.output
    path = path or directories[0] / "plot.pdf"
    if (kind := path.suffix.lower().removeprefix(".")) not in FORMATS:
        raise InputError(f"a figure's name ends in .pdf, .svg or .png, and {path} does not")
    _check(choice, runs)
    check_output(path)
    with matplotlib.rc_context({"font.size": choice.font_size, "axes.titlesize": "medium"}):
        figure, (axes,) = panels(1, size=choice.size)
        if choice.y:
            _columns(axes, runs, choice.y, choice)
        else:
            _snapshot(axes, runs[0], choice)
        for letter, values in zip("xy", axes.dataLim.get_points().T, strict=True):
            if getattr(choice, f"{letter}scale") == "log" and not values.max() > 0:
                raise InputError(f"--{letter}scale log needs positive values, and there are none")
        texts = {key: text for key in ("xlabel", "ylabel", "title") if (text := getattr(choice, key)) is not None}
        given = {"xscale": choice.xscale, "yscale": choice.yscale, "xlim": choice.xrange, "ylim": choice.yrange}
        axes.set(**texts, **{key: value for key, value in given.items() if value})
        try:
            content = rendered(figure, kind, choice.dpi)
        except ValueError as error:  # a label may have Matplotlib's mathematics between dollar signs
            raise InputError(f"can't draw the figure: {' '.join(str(error).split())}") from error
    save_all({path: content})
    return path


def _check(choice: PlotOptions, runs: Sequence[RunReader]) -> None:
    if choice.y:
        unused = ("snapshot", "field", "z", "range", "scale", "colormap")
        meant = "a snapshot, and --y for columns"
    elif choice.snapshot is None and choice.field is None:
        raise InputError(f"say what to draw: --field NAME, --snapshot INDEX, or --y with any of {_contents(runs[0])}")
    elif len(runs) > 1:
        raise InputError(f"a snapshot is of one run, and here are {len(runs)}")
    else:
        unused, meant = ("x", "at"), "columns, which --y names"  # type: ignore[assignment]
    for key in (key for key in unused if getattr(choice, key) is not None):
        raise InputError(f"--{key} is for {meant}")
    for prefix in ("x", "y", ""):
        if limits := getattr(choice, f"{prefix}range"):
            if limits[0] >= limits[1]:
                raise InputError(f"--{prefix}range should be the lower end and then the upper")
            if limits[0] <= 0 and getattr(choice, f"{prefix}scale") == "log":
                raise InputError(f"--{prefix}range must be positive with --{prefix}scale log")
    if choice.colormap is not None and choice.colormap not in matplotlib.colormaps:
        close = suggestion(choice.colormap, ["viridis", "magma", "gray", "RdBu_r", "coolwarm", "cividis"])
        raise InputError(f"Matplotlib has no colormap called {choice.colormap!r}; {close}")
    if np.prod(choice.size) * choice.dpi**2 > MOST_PIXELS:
        raise InputError(f"--size and --dpi would make over {MOST_PIXELS:,} pixels")


def _snapshot(axes: Axes, run: RunReader, choice: PlotOptions) -> None:
    run = next(iter(run.samples), run)
    index = -1 if choice.snapshot is None else choice.snapshot
    if choice.z is not None and run.grid.dimension == 3 and not 0 <= choice.z < run.grid.shape[2]:
        raise InputError(f"--z is the index of a plane, from 0 to {run.grid.shape[2] - 1}")
    is_counted = (choice.field or run.case.model.table_name(run.main_field)) in run.counted
    if (is_counted or run.grid.dimension == 1) and (choice.range or choice.scale or choice.colormap):
        what = "a map of the largest member" if run.grid.dimension > 1 else "a line"
        raise InputError(f"--range, --scale and --colormap are for the colours of one field, and this is {what}")
    if (
        choice.scale == "log"
        and not (run.read_picture(index, MOST_POINTS, choice.field or run.main_field, choice.z)[0] > 0).any()
    ):
        raise InputError("--scale log needs positive values, and there are none")
    norm = (LogNorm if choice.scale == "log" else Normalize)(*choice.range or (None, None))
    pictures.field(axes, run, index, choice.field, MOST_POINTS, choice.z, norm=norm, cmap=choice.colormap or MAP)


def _columns(axes: Axes, runs: Sequence[RunReader], names: Sequence[str], choice: PlotOptions) -> None:
    across = set()
    for run, label in zip(runs, labels(runs), strict=True):
        for name in names:
            table, x, y = _find(run, choice.x, name)
            across.add(x)
            words = [each for each in (label, symbol(y) * (len(names) > 1)) if each]
            records: Sequence[int | slice] = [slice(None)]
            if table[y].ndim > 1:
                records = _records(run, table, y, choice.at, few=len(runs) == len(names) == 1)
            elif choice.at:
                raise InputError(f"--at picks the records of a profile or of S(k), and {y} has one number for each")
            for record in records:
                moment = [] if isinstance(record, slice) else [literal(when(run, table[run.clock][record]))]
                points = np.array([table[x], table[y][record]], float)
                is_shown = np.isfinite(points).all(axis=0)
                is_shown &= (points[[choice.xscale == "log", choice.yscale == "log"]] > 0).all(axis=0)
                if not is_shown.any():
                    raise InputError(f"{run.path} has no finite values of {y} against {x} that these scales can show")
                style = ".-" if is_shown.sum() < 20 else "-"
                (line,) = axes.plot(*points[:, is_shown], style, lw=1, label=", ".join([*words, *moment]) or None)
                if f"{y}_error" in table:
                    error_band(
                        axes, points[0, is_shown], points[1, is_shown], table[f"{y}_error"][record][is_shown], line
                    )
    up = _label(y, runs) if len(names) == 1 else ""
    axes.set(xlabel=" or ".join(_label(each, runs) for each in sorted(across)), ylabel=up)
    legend(axes)


def _tables(run: RunReader, only: str = "") -> Iterator[tuple[str, Columns]]:
    """Yield each of a run's tables with its name, or `only` one.

    They are read in turn, so a damaged one spoils no plot of another.
    """
    readers = {name: partial(getattr, run, name) for name in ("series", "domains", "structure", "profiles", "spectrum")}
    readers |= {name: partial(run.measurement, name) for name in run.measurement_names}
    damage = None
    for name in (name for name in readers if only in ("", name)):
        try:
            table = readers[name]()
        except InputError as error:
            damage = error
        else:
            yield name, {key: each for key, each in table.items() if each.ndim < 3}
    if damage:
        raise damage


def _find(run: RunReader, x: str | None, name: str) -> tuple[Columns, str, str]:
    """The first table that has both columns, and their names. `name` may be TABLE.COLUMN."""
    (prefix, _, y) = name.rpartition(".")
    is_known = False
    for table in (table for _, table in _tables(run, prefix) if y in table and y not in FIXED):
        is_known = True
        is_by_point = table[y].ndim > 1
        across = x or (next(each for each in FIXED if each in table) if is_by_point else run.clock)
        if across in table and table[across].ndim == 1 and (across in FIXED) == is_by_point:
            return table, across, y
    if not is_known:
        raise InputError(f"{run.path} has no column called {name!r}; it has {_contents(run)}")
    raise InputError(f"{run.path} has no table with {y} against {x}; it has {_contents(run)}")


def _contents(run: RunReader) -> str:
    def some(table: Columns) -> str:
        names = [name for name in table if not name.endswith("_error")]
        return ", ".join(names if len(names) < 25 else [*names[:12], "…", *names[-12:]])

    return "; ".join(f"{some(table)} in {name}" for name, table in _tables(run) if table) or "no columns"


def _records(run: RunReader, table: Columns, column: str, at: Sequence[float] | None, few: bool) -> list[int]:
    """Of those that have a column, the nearest to some clock readings, or else a `few`, or else the last."""
    readings = table[run.clock]
    records = np.flatnonzero(np.isfinite(table[column]).any(axis=1))  # a resume may have added the column
    if not len(records):
        raise InputError(f"{run.path} has no such records yet")
    if at:
        return sorted({int(records[np.abs(readings[records] - each).argmin()]) for each in at})
    if not few:
        return [int(records[-1])]
    return list(some_records(run, readings, records[records > 0] if len(records) > 1 else records))


def _label(column: str, runs: Sequence[RunReader]) -> str:
    is_own = any(column in (*run.fields, *run.quantities) for run in runs)
    kind = None if is_own or column.endswith("_error") else KINDS.get(column.partition("_")[0])
    text = CLOCK_SYMBOL.get(column, literal(symbol(column)))
    return with_unit(text, kind, runs) if kind else text
