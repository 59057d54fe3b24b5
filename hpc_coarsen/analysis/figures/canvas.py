"""Making and saving figures without touching Matplotlib's global state, or any file of the user's."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal
from weakref import ReferenceType, WeakKeyDictionary, ref

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection
from matplotlib.colors import Normalize
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator, ScalarFormatter
from numpy.typing import NDArray

from hpc_coarsen.analysis.wording import RAISED, number
from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.files.atomic import write_atomically

MARK = "made by hpc_coarsen"  # in every page and picture
FORMATS: dict[str, dict[str, str | None]] = {  # with the metadata of each
    "pdf": {"Creator": MARK, "CreationDate": None},
    "svg": {"Title": MARK, "Date": None},
    "png": {"Software": MARK},
}
DATA_HEADER = "panel,curve,x,y,low,high\n"
LONGEST_LEGEND = 10  # Matplotlib has as many colours
MOST_TICKS = 13
LONGEST_TICK = 28

_bands: WeakKeyDictionary[Line2D, tuple[NDArray, NDArray]] = WeakKeyDictionary()
_fills: WeakKeyDictionary[Line2D, ReferenceType[Collection]] = WeakKeyDictionary()  # which would keep their line alive


def panels(count: int, columns: int | None = None, size: tuple[float, float] = (4.6, 3.7)) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, in rows of `columns`. `size` is that of one, in inches."""
    columns = min(columns or count, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def legend(axes: Axes, place: Literal["best", "lower left", "lower center"] = "best") -> None:
    """Name the curves of some axes. If there are too many for a legend, they are coloured in order along a colour
    bar.
    """
    entries = list(zip(*axes.get_legend_handles_labels(), strict=True))
    curves = [(line, name) for line, name in entries if isinstance(line, Line2D) and line.get_color() != "k"]
    if len(curves) > LONGEST_LEGEND:
        _colour_bar(axes, curves)
        entries = [entry for entry in entries if entry not in curves]
    if len(entries) > LONGEST_LEGEND:  # the fits go
        entries = [entry for entry in entries if entry in curves]
    if entries:
        axes.legend(*zip(*entries, strict=True), fontsize=8, frameon=False, loc=place)


def _colour_bar(axes: Axes, curves: list[tuple[Line2D, str]]) -> None:
    colours = ScalarMappable(Normalize(-0.5, len(curves) - 0.5), matplotlib.colormaps["viridis"].resampled(len(curves)))
    for index, (line, _) in enumerate(curves):
        colour = colours.cmap(index)
        line.set_color(colour)
        if line in _fills and (fill := _fills[line]()):
            fill.set_color(colour)
    keys = {"".join(name.rpartition("=")[:2]) for _, name in curves}  # as in a sweep
    key = keys.pop() if len(keys) == 1 else ""
    ticks = np.unique(np.linspace(0, len(curves) - 1, MOST_TICKS).round().astype(int)).tolist()
    bar = axes.figure.colorbar(colours, ax=axes, label=key.removesuffix("="))
    bar.set_ticks(ticks, labels=[curves[i][1].removeprefix(key)[-LONGEST_TICK:] for i in ticks], fontsize=7)


def png(figure: Figure) -> bytes:
    """The bytes of a figure as a PNG file for a screen."""
    return rendered(figure, "png", dpi=100)


def rendered(figure: Figure, kind: str, dpi: float = 300) -> bytes:
    """The bytes of a figure as a file of one of the FORMATS."""
    for axes in figure.axes:
        _label_plainly(axes.xaxis)
        _label_plainly(axes.yaxis)
    image = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        figure.savefig(image, format=kind, dpi=dpi, metadata=FORMATS[kind])
    return image.getvalue()


def figure_files(figure: Figure, stem: Path) -> dict[Path, bytes]:
    """A figure's files by their paths: a PNG for a screen, a PDF for a paper, and the numbers to draw it again."""
    files = {"png": png(figure), "pdf": rendered(figure, "pdf")}
    drawn = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    if rows := [(index, *row) for index, axes in enumerate(drawn) for row in _curves(axes)]:
        table = io.StringIO()
        csv.writer(table, lineterminator="\n").writerows(rows)
        files["csv"] = (DATA_HEADER + table.getvalue()).encode(errors="replace")
    arrays: dict[str, Any] = {}
    for index, axes in enumerate(drawn):
        for image in axes.images:
            arrays.update({f"values_{index}": np.asarray(image.get_array()).T, f"extent_{index}": image.get_extent()})
    if arrays:
        archive = io.BytesIO()
        np.savez(archive, **{MARK: np.zeros(0), **arrays})
        files["npz"] = archive.getvalue()
    return {stem.with_name(f"{stem.name}.{kind}"): content for kind, content in files.items()}


def band(axes: Axes, x: NDArray, low: NDArray, high: NDArray, line: Line2D, opacity: float = 0.25) -> None:
    """Shade between two curves, in the colour of a line. The line's saved data then includes them."""
    _fills[line] = ref(axes.fill_between(x, low, high, color=line.get_color(), alpha=opacity, lw=0))
    _bands[line] = (low, high)


def error_band(axes: Axes, x: NDArray, values: NDArray, error: NDArray, line: Line2D) -> None:
    """Shade one error on each side of a line. An infinite error is left out."""
    error = np.nan_to_num(error, posinf=0)
    band(axes, x, values - error, values + error, line)


def _curves(axes: Axes) -> Iterator[tuple[object, ...]]:
    names = {line: str(line.get_label()) for line in axes.lines if line.get_transform() == axes.transData}
    for bars in (each for each in axes.containers if isinstance(each, ErrorbarContainer)):
        line, _, (ranges, *_) = bars.lines
        ends = np.array([part[:, 1] if len(part) else [np.nan] * 2 for part in ranges.get_segments()])
        names[line] = str(bars.get_label())
        _bands[line] = (ends[:, 0], ends[:, 1])
    for index, (line, name) in enumerate(names.items()):
        name = f"line {index}" if name.startswith("_") else name.replace(r"\$", "$")
        name = "'" * name.startswith(("=", "+", "-", "@")) + name  # a spreadsheet would take it for a formula
        points = np.asarray(line.get_xydata()).tolist()
        low, high = (np.asarray(edge).tolist() for edge in _bands.get(line, ([""] * len(points),) * 2))
        yield from ((name, *point, *ends) for point, *ends in zip(points, low, high, strict=True))


class _PlainTicks(ScalarFormatter):
    """Tick labels with a common power of ten as plain text, as Matplotlib's mathematics is slow to load."""

    def __init__(self) -> None:
        super().__init__(useOffset=False, useMathText=False)
        self.set_powerlimits((-3, 4))

    def get_offset(self) -> str:
        power = super().get_offset().replace("−", "-").partition("e")[2]
        return power and "× 10" + str(int(power)).translate(RAISED)


def _label_plainly(axis: Axis) -> None:
    """Matplotlib's own logarithmic ticks crowd a short axis, and take most of the time of drawing a long one."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() != "log":
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter(_PlainTicks())
        return
    axis.set_minor_locator(NullLocator())
    if isinstance(axis.get_major_locator(), FixedLocator):
        return
    if high < 50 * low:
        leading = (1, 2, 5) if high < 10 * low else (1, 3)
        axis.set_major_locator(MaxNLocator(3) if high < 5 * low else LogLocator(subs=leading))
        digits = 3 + max(0, -math.floor(math.log10(max(high / low - 1, 1e-12))))
        axis.set_major_formatter(lambda value, _: number(value, max(digits, 4)))
    else:
        axis.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(RAISED))


def check_output(path: Path) -> None:
    """Refuse a path that the user has chosen for a figure or a movie, if it can't be written or is another's."""
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"can't write {path}: there is no folder {path.parent} that may be written to; choose with -o")
    refuse_foreign(path)


def refuse_foreign(path: Path) -> None:
    """Refuse a path at which there is a file that this program did not make."""
    if path.exists():
        content = path.read_bytes() if path.is_file() else b""
        if MARK.encode() not in content[:1024] + content[-20_000:] and not content.startswith(DATA_HEADER.encode()):
            raise InputError(f"{path} was not made by hpc_coarsen, and would be overwritten; move it away")


def save_all(files: Mapping[Path, bytes]) -> None:
    """Write the files, unless one of them would replace something that this program did not make."""
    for path in files:
        refuse_foreign(path)
    for path, content in files.items():
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, content)
