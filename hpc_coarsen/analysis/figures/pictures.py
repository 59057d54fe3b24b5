"""Pictures of a run's fields, each drawn on the axes it is given."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hpc_coarsen.analysis.figures.canvas import legend
from hpc_coarsen.analysis.figures.colours import MAP
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, number, symbol, with_unit

PICTURE_POINTS = 768
LINE_POINTS = 8192


def field(axes: Axes, run: RunReader, index: int, name: str | None = None) -> None:
    """Draw a field of one snapshot. With no name it is the first field, and in 1D all are drawn."""
    lengths, name = run.grid.lengths, name or run.fields[0]
    x, y = (with_unit(letter, "length", [run]) for letter in "xy")
    if len(lengths) == 1:
        for each in run.fields:
            values, attributes = run.read_field(index, stride := -(-run.grid.points // LINE_POINTS), name=each)
            axes.plot(run.grid.axes[0].positions(slice(0, run.grid.points, stride)), values, lw=1, label=symbol(each))
        axes.set(title=_when(run, attributes), xlabel=x, xlim=(0, lengths[0]))
        if len(run.fields) > 1:
            legend(axes)
        axes.set_ylabel(", ".join(map(symbol, run.fields[:3])) + ", …" * (len(run.fields) > 3))
        return
    values, attributes = run.read_picture(index, PICTURE_POINTS, name)
    _image(axes, values.T, extent=(0, lengths[0], 0, lengths[1]))
    plane = ", middle z" if len(lengths) == 3 else ""
    axes.set(title=f"{symbol(name)} at {_when(run, attributes)}{plane}", xlabel=x, ylabel=y)


def space_time(axes: Axes, run: RunReader, name: str) -> None:
    """Draw a field of a 1D run against place and time, with a row for each snapshot."""
    chosen = np.unique(np.linspace(0, len(run.snapshots) - 1, PICTURE_POINTS).round().astype(int)).tolist()
    rows = np.array([run.read_picture(index, 2 * PICTURE_POINTS, name)[0] for index in chosen])
    _image(axes, rows, extent=(0, run.grid.lengths[0], -0.5, len(rows) - 0.5), aspect="auto", interpolation="nearest")
    ticks = np.unique(np.linspace(0, len(rows) - 1, 5).round().astype(int))
    axes.set_yticks(ticks, [number(run.snapshots[chosen[row]], 3) for row in ticks])
    x, t = with_unit("x", "length", [run]), with_unit(CLOCK_SYMBOL[run.clock], "time", [run])
    axes.set(title=symbol(name), xlabel=x, ylabel=t)


def _image(axes: Axes, values: NDArray, **options: Any) -> None:
    low, high = float(values.min()), float(values.max())
    axes.figure.colorbar(axes.imshow(values, origin="lower", cmap=MAP, vmin=low, vmax=high, **options), shrink=0.8)
    axes.locator_params(nbins=4)


def _when(run: RunReader, attributes: dict[str, Any]) -> str:
    return f"{CLOCK_SYMBOL[run.clock]} = {number(attributes[run.clock])}"
