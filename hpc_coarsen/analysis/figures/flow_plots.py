"""The plots of a run with a flow. Each draws one or more runs on the axes it is given, and says whether it could."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes

from hpc_coarsen.analysis.figures import plots
from hpc_coarsen.analysis.figures.canvas import legend
from hpc_coarsen.analysis.fits.flow import PUBLISHED_SLOPE, fluid_of, periods, reynolds_numbers
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import with_unit
from hpc_coarsen.models.summary import KINETIC_ENERGY


def growth(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the period against the time, in the units η²/ρσ and η³/ρσ² if every run has inertia."""
    fluids = [fluid if (fluid := fluid_of(run)) and fluid.tension else None for run in runs]
    has_units = all(each.density for each in fluids if each)
    latest = None
    for run, fluid, label in zip(runs, fluids, plots.labels(runs), strict=True):
        time, period = periods(run)
        if fluid and fluid.tension and len(time) > 1:
            unit = fluid.viscosity**2 / (fluid.density * fluid.tension) if has_units else 1.0
            way = fluid.tension / fluid.viscosity * time / unit
            axes.plot(way, period / unit, ".-", label=label)
            latest = way[[len(way) // 2, -1]], period[len(way) // 2] / unit, run.grid.dimension
    if latest is None:
        return False
    way, first, dimension = latest
    if dimension == 3 and not has_units:
        axes.plot(way, 1.1 * first + PUBLISHED_SLOPE * (way - way[0]), "k--", lw=1, label=f"slope {PUBLISHED_SLOPE}")
    if has_units:
        axes.set(xscale="log", yscale="log", xlabel="t / (η³/ρσ²)", ylabel="L / (η²/ρσ)")
    else:
        axes.set(xlabel=with_unit("σt/η", "length", runs), ylabel=with_unit("L", "length", runs))
    legend(axes)
    return True


def kinetic_energy(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the kinetic energy density against time."""
    if not any(run.case.model.flow and run.series and run.series[KINETIC_ENERGY].any() for run in runs):
        return False
    return plots.quantity(axes, runs, KINETIC_ENERGY, with_unit("ρu²/2", "energy", runs))


def reynolds_number(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the Reynolds number against time."""
    for (time, reynolds), label in zip(map(reynolds_numbers, runs), plots.labels(runs), strict=True):
        if len(time) > 1:
            axes.semilogx(time, reynolds, ".-", label=label)
    axes.set(xlabel=with_unit("t", "time", runs), ylabel="Re")
    legend(axes)
    return bool(axes.lines)
