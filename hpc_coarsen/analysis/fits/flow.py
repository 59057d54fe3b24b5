"""How fast a fluid coarsens, in the units that its viscosity η, tension σ and density ρ give."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.fits.growth import FEWEST_POINTS
from hpc_coarsen.analysis.fits.statistics import SEGMENTS, Estimate, estimate
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import number
from hpc_coarsen.models.summary import KINETIC_ENERGY

# Kendon, Cates, Pagonabarraga, Desplat and Bladon, J. Fluid Mech. 440, 147 (2001), for equal volumes in 3D.
# The figure has not been checked against their text.
PUBLISHED_SLOPE = 0.07
SHARP = 20.0  # times the model's length: the period beyond which interfaces are thin
FELT = 0.5  # of the box: the period beyond which it is felt


class Fluid(NamedTuple):
    """A run's fluid. If its viscosity varies, this is a typical one."""

    density: float
    viscosity: float
    tension: float | None


def fluid_of(run: RunReader) -> Fluid | None:
    """None if the run has no flow with a viscosity."""
    model = run.info["model"]
    return Fluid(**model["flow"], tension=model["tension"]) if model.get("flow", {}).get("viscosity") else None


def periods(run: RunReader) -> tuple[NDArray, NDArray]:
    """The times after the start, and the period L = 2π/⟨k⟩ of the pattern at each."""
    time, period = (np.asarray(run.structure.get(key, ())) for key in ("time", run.column_name("length_moment")))
    return time[shown := (time > 0) & (period > 0)], period[shown]


def reynolds_numbers(run: RunReader) -> tuple[NDArray, NDArray]:
    """The times of the series, and ρUL/η at each, with the rms speed U. A flow without inertia has none."""
    (time, period) = periods(run)
    fluid = fluid_of(run)
    if not (fluid and fluid.density and KINETIC_ENERGY in run.series):
        return time[:0], period[:0]
    speed = np.sqrt(2 * np.interp(time, run.series["time"], run.series[KINETIC_ENERGY]) / fluid.density)
    return time, fluid.density * speed * period / fluid.viscosity


def viscous_slope(run: RunReader) -> tuple[Estimate, float, float] | None:
    """(η/σ) dL/dt, and the times between which it is fitted. Its error is from the scatter between parts of that range,
    and between any members.
    """
    (time, period) = periods(run)
    fluid = fluid_of(run)
    if not (fluid and fluid.tension and len(time)):
        return None
    fit = (period > SHARP * run.scales["length"]) & (period < FELT * min(run.grid.lengths))
    rows = np.flatnonzero(fit & (time > time[period.argmin()]))
    if len(rows) < FEWEST_POINTS:
        return None
    way = fluid.tension / fluid.viscosity * time

    def slope(lengths: NDArray, part: NDArray) -> float:
        return float(np.polyfit(way[part], lengths[part], 1)[0])

    parts = estimate([slope(period, part) for part in np.array_split(rows, SEGMENTS)]).error
    members = [slope(each, rows) for _, each in map(periods, run.members) if len(each) == len(time)]
    error = np.hypot(parts, estimate(members).error if len(members) > 1 else 0.0)
    return Estimate(slope(period, rows), float(error)), time[rows[0]], time[rows[-1]]


def flow_findings(run: RunReader) -> list[str]:
    """What the report says of a run's flow."""
    found = []
    (_, reynolds) = reynolds_numbers(run)
    if len(reynolds):
        kinetic = number(run.series[KINETIC_ENERGY][-1], 3)
        found.append(
            f"at the end the kinetic energy density is {kinetic}, and the Reynolds number {number(reynolds[-1], 3)}"
        )
    elif run.case.model.flow and not run.info["model"]["flow"]["density"]:
        found.append("the flow has no inertia, so its kinetic energy and its Reynolds number are 0")
    if run.grid.dimension == 3 and (fit := viscous_slope(run)):
        slope, begin, end = fit
        found.append(
            f"(η/σ) dL/dt = {slope} from t = {number(begin, 3)} to {number(end, 3)}, for the period L = 2π/⟨k⟩; in "
            f"viscous growth with equal volumes, about {PUBLISHED_SLOPE} is quoted from Kendon and others (2001)"
        )
    return found
