"""Making and saving figures without touching Matplotlib's global state, or any file of the user's."""

from __future__ import annotations

import io
import math
from pathlib import Path
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.atomic import write_atomically

MARK = "made by hpc_coarsen"  # near the start of every page, table and picture
RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def panels(count: int, columns: int | None = None, size: tuple[float, float] = (4.6, 3.7)) -> tuple[Figure, list[Axes]]:
    columns = min(columns or count, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def legend(axes: Axes, place: Literal["best", "lower left"] = "best") -> None:
    if axes.get_legend_handles_labels()[1]:
        axes.legend(fontsize=8, frameon=False, loc=place)


def literal(text: str) -> str:
    """A user's text as a label. Matplotlib reads $ as mathematics, and hides a label that starts with _."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def png(figure: Figure) -> bytes:
    for axes in figure.axes:
        _label_plainly(axes.xaxis)
        _label_plainly(axes.yaxis)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100, metadata={"Software": MARK})
    return image.getvalue()


def _label_plainly(axis: Axis) -> None:
    """Matplotlib's own logarithmic ticks crowd a short axis, and take most of the time of drawing a long one."""
    if axis.get_scale() != "log":
        return
    low, high = sorted(axis.get_view_interval())
    axis.set_minor_locator(NullLocator())
    if high < 50 * low:
        axis.set_major_locator(MaxNLocator(4) if high < 5 * low else LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(ScalarFormatter())
    else:
        axis.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(RAISED))


def save_all(files: dict[Path, bytes | str]) -> None:
    """Write the files, unless one of them would replace something that this program did not make."""
    for path in files:
        if path.exists():
            with path.open("rb") as file:
                if MARK.encode() not in file.read(1024):
                    raise InputError(f"{path} was not made by hpc_coarsen, and would be overwritten; move it away")
    for path, content in files.items():
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, content)
