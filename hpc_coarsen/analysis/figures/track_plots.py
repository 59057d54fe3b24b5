"""Plots of grains and of tracked domains, drawn like those of `plots`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hpc_coarsen.analysis.figures.canvas import error_band, legend
from hpc_coarsen.analysis.figures.plots import labels
from hpc_coarsen.analysis.fits import tracks
from hpc_coarsen.analysis.fits.statistics import estimate
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, literal, number, when, with_unit
from hpc_coarsen.storage.formats.domains import read_domains

MOST_TRACKS = 60
MOST_DOTS = 3000
BINS = 12


def mean_grain_size(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the square of the grain size against time, with a line through its later half. In 2D it is the mean area."""
    shown = [(run, label) for run, label in zip(runs, labels(runs), strict=True) if run.has_grains]
    shown = [(run, label) for run, label in shown if np.isfinite(run.domains["time"]).all()]
    for run, label in shown:
        table = run.domains
        square = run.lengths["length"] ** 2
        time = table["time"]
        (line,) = axes.plot(time, square, ".", ms=4, label=label)
        if "count_error" in table:
            error_band(
                axes, time, square, square * 2 / run.grid.dimension * table["count_error"] / table["count"], line
            )
        if (is_late := time >= time[-1] / 2).sum() > 2:
            fit = np.polyfit(time[is_late], square[is_late], 1)
            axes.plot(time, np.polyval(fit, time), "k--", lw=1, label=f"slope {number(fit[0], 3)}")
    is_flat = all(run.grid.dimension == 2 for run in runs)
    size = with_unit("mean area", "volume", runs) if is_flat else "(grain size)²"
    axes.set(xlabel=with_unit("t", "time", runs), ylabel=size, ylim=(0, None))
    legend(axes)
    return bool(shown)


def sides(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the share of the grains that have each number of sides, in the last record. It is for 2D."""
    drawn = False
    for run, label in zip(runs, labels(runs), strict=True):
        if run.has_grains and run.grid.dimension == 2:
            samples = [each for each in run.samples if each.has_grains]
            last = [read_domains(each.directory.domains, len(each.domains["count"]) - 1)["sides"] for each in samples]
            counts = np.bincount(found := np.concatenate(last))
            text = f"{label or literal(when(run, run.domains[run.clock][-1]))}, mean {number(found.mean(), 3)}"
            axes.errorbar(range(len(counts)), counts / len(found), np.sqrt(counts) / len(found), fmt=".-", label=text)
            drawn = True
    axes.set(xlabel="sides n", ylabel="share of the grains")
    axes.locator_params("x", integer=True)
    legend(axes)
    return drawn


def von_neumann_mullins(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the mean dA/dt of the grains with n sides against n, with the law. It is for 2D."""
    ends = list[int]()
    slopes = set[float | None]()
    for run, label in zip(runs, labels(runs, "measured"), strict=True):
        if run.has_grains and run.grid.dimension == 2 and (rates := tracks.area_rates_by_sides(run)):
            values, errors = zip(*rates.values(), strict=True)
            axes.errorbar(list(rates), values, errors, fmt="o", ms=4, label=label)
            ends = [*ends, *rates]
            slopes = slopes | {tracks.von_neumann_mullins_slope(run)}
    for slope in filter(None, slopes):
        n = np.array([min(ends), max(ends)])
        axes.plot(n, slope * (n - 6), "k--", lw=1, label=f"π M κ (n − 6) / 3 = {number(slope, 3)} (n − 6)")
    axes.axhline(0, color="0.8", lw=1)
    axes.set(xlabel="sides n", ylabel=with_unit("dA/dt", "volume rate", runs))
    axes.locator_params("x", integer=True)
    legend(axes)
    return bool(ends)


def radii(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot R against time for some of the tracked domains of one run, or of its first member."""
    if len(runs) > 1 or not runs[0].samples or len(records := tracks.tracked_records(run := runs[0].samples[0])) < 2:
        return False
    records = np.unique(records[np.linspace(0, len(records) - 1, tracks.MOST_RECORDS).round().astype(int)])

    def droplets(record: int) -> tuple[np.ndarray, np.ndarray]:
        domains = read_domains(run.directory.domains, record)
        return domains["id"][~domains["spans"]], domains["volume"][~domains["spans"]]

    # Those that are there at three times, so that both short lives and long ones show.
    present = [droplets(record)[0] for record in records[[len(records) // 8, len(records) // 2, -1]]]
    ids = np.unique(np.concatenate([each[:: -(-3 * len(each) // MOST_TRACKS) or 1] for each in present]))
    volumes = np.full((len(records), len(ids)), np.nan)
    for row, (own, volume) in zip(volumes, map(droplets, records), strict=True):
        _, columns, places = np.intersect1d(ids, own, return_indices=True)
        row[columns] = volume[places]
    readings = run.domains[run.clock][records]
    for each, column in zip(ids, tracks.radius(volumes, run.grid.dimension).T, strict=True):
        axes.plot(readings, column, lw=0.8, label=f"id {each}")
    axes.set(xlabel=with_unit(CLOCK_SYMBOL[run.clock], "time", runs), ylabel=with_unit("R", "length", runs))
    axes.set_ylim(bottom=0)
    if np.isfinite(readings[-1]) and 0 < 20 * readings[len(readings) // 2] < readings[-1]:
        axes.set_xscale("log")
    return len(ids) > 0


def ripening(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot R_c² dR/dt against R / R_c for one run's droplets, with Lifshitz and Slyozov's law if they ripen."""
    (run, *others) = runs
    if others or run.has_grains or len((rates := tracks.late_rates(run)).radius) < 3 * tracks.FEWEST_RATES:
        return False
    scaled = rates.radius / rates.critical_radius
    speeds = rates.radius_rate * rates.critical_radius**2
    if np.ptp(scaled) < 0.05:  # one droplet, or all alike
        return False
    stride = -(-len(scaled) // MOST_DOTS)
    axes.plot(scaled[::stride], speeds[::stride], ".", ms=2, color="C0", alpha=0.3, label="one droplet")
    bins = np.array_split(np.argsort(scaled), min(BINS, len(scaled) // tracks.FEWEST_RATES))
    means, errors = zip(*(estimate(speeds[each]) for each in bins), strict=True)
    axes.errorbar([scaled[each].mean() for each in bins], means, errors, fmt="o", ms=4, color="C1", label="their means")
    low, high = np.percentile(speeds, [1, 99.9])
    if (constant := tracks.ripening_constant(rates)) > 0:
        x = np.linspace(scaled.min(), scaled.max(), 200)
        label = f"Lifshitz-Slyozov, K = {number(constant, 3)}"
        axes.plot(x, constant * tracks.lifshitz_slyozov(x), "k--", lw=1, label=label, zorder=3)
    if high > low:
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    axes.axhline(0, color="0.8", lw=1)
    axes.set(xlabel="R / R_c", ylabel=with_unit("R_c² dR/dt", "cube rate", runs))
    legend(axes)
    return True
