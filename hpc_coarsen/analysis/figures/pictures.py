"""Pictures of a run's fields and quantities, each drawn on the axes it is given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from numpy.typing import NDArray

from hpc_coarsen.analysis.figures.arrows import arrows
from hpc_coarsen.analysis.figures.canvas import legend
from hpc_coarsen.analysis.figures.colours import MAP, colour_of, shares
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, listed, literal, number, symbol, when, with_unit

PICTURE_POINTS = 768
LINE_POINTS = 8192


def field(
    axes: Axes,
    run: RunReader,
    index: int,
    name: str | None = None,
    most: int = PICTURE_POINTS,
    z: int | None = None,
    **colours: Any,
) -> None:
    """Draw a field, a counted field or a quantity of one snapshot, from at most `most` points a side.

    With no name it is the main field, and in 1D all are drawn. In 3D it is the plane `z`, or else the middle one.
    """
    lengths = run.grid.lengths
    if len(lengths) == 1:
        _lines(axes, run, index, name)
        return
    name = name or run.case.model.table_name(run.main_field)
    extent = (0, lengths[0], 0, lengths[1])
    if members := run.counted.get(name):
        pictures, (attributes, *_) = zip(*(run.read_picture(index, most, each, z) for each in members), strict=True)
        is_even = name in run.info["model"].get("even", ())
        _largest_member(axes, [np.abs(each.T) if is_even else each.T for each in pictures], name, extent)
    else:
        values, attributes = run.read_picture(index, most, name, z)
        image(axes, values.T, extent=extent, **colours)
    if name in (*run.fields, *run.counted) and set(velocity := run.case.velocity_names[:2]) <= set(
        run.in_snapshot(index)
    ):
        _arrows(axes, [run.read_picture(index, most, each, z)[0] for each in velocity], lengths[:2])
    plane = "" if len(lengths) == 2 else ", middle z" if z is None else f", plane {z} of z"
    x, y = (with_unit(letter, "length", [run]) for letter in "xy")
    axes.set(title=f"{symbol(name)} at {literal(when(run, attributes[run.clock]))}{plane}", xlabel=x, ylabel=y)


def space_time(axes: Axes, run: RunReader, name: str) -> None:
    """Draw a field of a 1D run against place and time, with a row for each snapshot."""
    chosen = np.unique(np.linspace(0, len(run.snapshots) - 1, PICTURE_POINTS).round().astype(int)).tolist()
    rows = np.array([run.read_picture(index, 2 * PICTURE_POINTS, name)[0] for index in chosen])
    against_time(axes, run, rows, np.take(run.snapshots, chosen), "x", name)


def against_time(axes: Axes, run: RunReader, rows: NDArray, readings: NDArray, along: str, name: str) -> None:
    """Draw some values along one axis as a picture, with a row for each clock reading."""
    extent = (0, run.grid.lengths["xyz".index(along)], -0.5, len(rows) - 0.5)
    later = rows[1:][np.isfinite(rows[1:])]  # the start of a quantity such as μ can dwarf all that follows
    limits = {"vmin": later.min(), "vmax": later.max()} if later.size and np.ptp(later) < np.ptp(rows[0]) / 2 else {}
    image(
        axes, rows, extent=extent, aspect="auto", interpolation="nearest", **(limits if name in run.quantities else {})
    )
    ticks = np.unique(np.linspace(0, len(rows) - 1, 5).round().astype(int))
    axes.set_yticks(ticks, [number(readings[row], 3) for row in ticks])
    place = with_unit(along, "length", [run])
    time = with_unit(CLOCK_SYMBOL[run.clock], "time", [run])
    axes.set(title=symbol(name), xlabel=place, ylabel=time)


def image(axes: Axes, values: NDArray, **options: Any) -> None:
    """Draw an array by [up, across], with a colour bar. What is not finite is left blank."""
    axes.figure.colorbar(axes.imshow(values, origin="lower", **{"cmap": MAP, **options}), shrink=0.8)
    axes.locator_params(nbins=4)


def _arrows(axes: Axes, velocity: Sequence[NDArray], lengths: Sequence[float]) -> None:
    """Draw a velocity, if there is one, and say how fast the longest arrow is."""
    if velocity and (found := arrows(velocity, lengths)).speed:
        axes.quiver(*found.places, *found.shifts, angles="xy", scale_units="xy", scale=1, pivot="middle", width=0.004)
        label = f"longest arrow: {number(found.speed, 2)}"
        axes.annotate(label, (1, 0), (0, -30), "axes fraction", "offset points", ha="right", fontsize=7)


def _lines(axes: Axes, run: RunReader, index: int, name: str | None) -> None:
    names = run.counted.get(name, [name]) if name else run.fields
    stride = -(-run.grid.points // LINE_POINTS)
    for each in names:
        values, attributes = run.read_inside(index, stride, name=each)
        axes.plot(run.grid.axes[0].positions(slice(0, run.grid.points, stride)), values, lw=1, label=symbol(each))
    title = literal(when(run, attributes[run.clock]))
    place = with_unit("x", "length", [run])
    axes.set(title=title, xlabel=place, xlim=(0, run.grid.lengths[0]))
    if len(names) > 1:
        legend(axes)
    axes.set_ylabel(symbol(name) if name else listed(run) if len(listed(run)) < 40 else "the fields")


def _largest_member(axes: Axes, members: Sequence[NDArray], name: str, extent: tuple[float, ...]) -> None:
    """Each member has a colour, which fades to white where the largest is least: at a boundary, or in a solvent."""
    colours = ListedColormap([colour_of(place) for place in range(len(members))])
    limits = Normalize(0.5, len(members) + 0.5)
    largest = np.max(members, axis=0).astype(float)
    strength = np.nan_to_num(shares(largest, np.nanmin(largest), np.nanmax(largest)))
    options: dict[str, Any] = {"origin": "lower", "extent": extent, "interpolation_stage": "rgba"}
    axes.imshow(np.argmax(members, axis=0) + 1, colours, limits, alpha=strength, **options)
    ticks = range(1, len(members) + 1, -(-len(members) // 8))
    axes.figure.colorbar(ScalarMappable(limits, colours), ax=axes, shrink=0.8, ticks=ticks, label=f"largest {name}")
    axes.locator_params(nbins=4)
