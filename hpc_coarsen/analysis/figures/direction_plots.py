"""Plots of what depends on an axis: profiles, S against the wavevector, and the length along each axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from hpc_coarsen.analysis.figures import pictures
from hpc_coarsen.analysis.figures.canvas import error_band, legend
from hpc_coarsen.analysis.figures.plots import labels, some_records
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, literal, symbol, when, with_unit
from hpc_coarsen.storage.formats.array_tables import PER_POINT

DECADES = 4  # of S that have a colour


def profile(axes: Axes, runs: Sequence[RunReader], name: str) -> bool:
    """Plot a field's or a quantity's profile at a few times, or the last of each of several runs."""
    drawn = False
    for run, label in zip(runs, labels(runs), strict=True):
        if name in (table := run.profiles) and len(records := np.flatnonzero(np.isfinite(table[name]).any(axis=1))):
            styles = some_records(run, table[run.clock], records) if label is None else {records[-1]: {"label": label}}
            for record, style in styles.items():
                _profile(axes, run, name, record, style)
            drawn = True
    axes.set_ylabel(f"mean of {symbol(name)}")
    legend(axes)
    return drawn


def last_profiles(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the last profile of every field of the first run."""
    if not len((run := runs[0]).profiles.get("step", ())):
        return False
    for name in run.fields:
        _profile(axes, run, name, -1, {"lw": 1, "label": symbol(name)})
    axes.set(ylabel="mean", title=literal(when(run, run.profiles[run.clock][-1])))
    legend(axes)
    return True


def profile_history(axes: Axes, runs: Sequence[RunReader], name: str) -> bool:
    """Draw the profile of one run against depth and time."""
    (run, *others) = runs
    table = runs[0].profiles
    if others or len(table.get(name, ())) < 3:
        return False
    pictures.against_time(axes, run, table[name], table[run.clock], _along(run), name)
    return True


def spectrum(axes: Axes, runs: Sequence[RunReader], name: str, plane: str) -> bool:
    """Draw one run's last S in a plane, such as "xy", as far out as it has colour. A counted field's is its members'
    sum.
    """
    (run, *others) = runs
    table = runs[0].spectrum
    columns = [run.column_name(f"S_{plane}", each) for each in run.counted.get(name, [name])]
    if (
        others
        or not len(table.get(columns[0], ()))
        or not (values := np.sum([table[each][-1] for each in columns], axis=0)).any()
    ):
        return False
    across, up = (table[f"k{letter}"] for letter in plane)
    edges = [1.0 if len(k) == 1 else k[-1] + (k[1] - k[0]) / 2 for k in (across, up)]
    extent = (-edges[0], edges[0], -edges[1], edges[1])
    least = values.max() / 10**DECADES
    colours = {"cmap": "viridis", "norm": LogNorm(least, values.max()), "interpolation": "nearest"}
    pictures.image(axes, np.maximum(values.T, least), extent=extent, **colours)
    reach = 1.2 * max(np.abs(k[(values > least).any(axis=1 - axis)]).max() for axis, k in enumerate((across, up)))
    right, top = (min(reach or edge, edge) for edge in edges)
    axes.set(xlim=(-right, right), ylim=(-top, top))
    x, y = (with_unit(f"k{letter}", "wavenumber", runs) for letter in plane)
    axes.set(xlabel=x, ylabel=y, title=f"S of {symbol(name)} at {literal(when(run, table[run.clock][-1]))}")
    return True


def lengths_by_axis(axes: Axes, runs: Sequence[RunReader], name: str) -> bool:
    """Plot the length along each axis against time. A counted field's is its first member's."""
    drawn = False
    for colour, (run, label) in enumerate(zip(runs, labels(runs), strict=True)):
        table = run.spectrum
        for axis, letter in enumerate("xyz"[: run.grid.dimension] if table else ""):
            column = run.column_name(f"length_{letter}", run.counted.get(name, [name])[0])
            clock = table[run.clock]
            values = table[column]
            if not (shown := (table["step"] > 0) & np.isfinite(clock + values)).any():
                continue
            style = f"C{colour % 10 if label else axis}.{('-', '--', ':')[axis]}"
            (line,) = axes.loglog(clock[shown], values[shown], style, label=f"{label or 'along'} {letter}")
            if f"{column}_error" in table:
                error_band(axes, clock[shown], values[shown], table[f"{column}_error"][shown], line)
            drawn = True
    axes.set(
        xlabel=with_unit(CLOCK_SYMBOL[runs[0].clock], "time", runs), ylabel=with_unit("2π / ⟨|k|⟩", "length", runs)
    )
    legend(axes)
    return drawn


def _along(run: RunReader) -> str:
    return next(letter for letter in PER_POINT if letter in run.profiles)


def _profile(axes: Axes, run: RunReader, name: str, record: int, style: dict) -> None:
    table = run.profiles
    along = _along(run)
    (line,) = axes.plot(table[along], table[name][record], **style)
    if f"{name}_error" in table:
        error_band(axes, table[along], table[name][record], table[f"{name}_error"][record], line)
    axes.set_xlabel(with_unit(along, "length", [run]))
