"""The growth law L ∼ tⁿ of a run's domain length, with its uncertainty."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.fits.statistics import SEGMENTS, Estimate, estimate, power_law, slope
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, number, symbol

FEWEST_POINTS = 6
STOPPED = 0.05  # the change of L while the time triples; even t^(1/4) gives 0.24
LEAST_GROWTH = 1.5  # of L over its least value, before which the size of the starting pattern still shows
SETTLING = 100  # of the model's time; L also stands still while the first waves grow


class GrowthFit(NamedTuple):
    """The law L = prefactor × t^exponent, as fitted between two times."""

    exponent: Estimate
    prefactor: float
    begin: float
    end: float


def lengths_to_fit(run: RunReader) -> tuple[float, float]:
    """The range of L in which interfaces have formed, and the box is not yet felt."""
    return 10 * run.scales["length"], min(run.grid.lengths) / 5


def scaling_window(run: RunReader) -> NDArray:
    """Which rows of the series are fit for a growth law."""
    window = _rows_in_range(run)
    if window.any():
        window &= (np.arange(len(window)) > _shortest(run)) & (run.lengths["length"] > _outgrown_start(run))
    return window


def _shortest(run: RunReader) -> int:
    """The row with the least L since the pattern formed. Noise that is smoothed out before then has no say."""
    table = run.lengths
    interfaces = _interfaces(run)
    formed = 0 if interfaces is None else int((interfaces * (table["step"] > 0)).argmax())
    return formed + int(np.where(table["length"] > 0, table["length"], np.inf)[formed:].argmin())


def _interfaces(run: RunReader) -> NDArray | None:
    """Σ k² S in each row, which measures how much interface there is, if L is from S(k) and there is no noise."""
    table = run.lengths
    if "k" not in table or run.case.is_heated:
        return None
    return table[run.column_name("S")] @ (table["modes"] * table["k"] ** 2)


def _outgrown_start(run: RunReader) -> float:
    """The L beyond which the start is forgotten, or 0 if the records began too late to tell."""
    is_early = run.lengths[run.clock][0] <= SETTLING * run.scales["time"]
    return LEAST_GROWTH * float(run.lengths["length"][_shortest(run)]) if is_early else 0.0


def _rows_in_range(run: RunReader) -> NDArray:
    series = run.lengths
    if "length" not in series:
        return np.zeros(len(series.get("step", ())), bool)
    least, most = lengths_to_fit(run)
    clock = series[run.clock]
    length = series["length"]
    fit = (length > least) & (length < most) & (clock > 0) & np.isfinite(clock)
    return fit & (clock >= clock[fit].max() / 100) if fit.any() else fit


@lru_cache(maxsize=32)  # a report asks several times
def growth_law(run: RunReader) -> GrowthFit | None:
    """The fit of L against the time, over the last two decades of the scaling window, or None if there are too few
    rows or nothing coarsens. τ is made from E, as L is, so it can't stand for the time.
    """
    window = scaling_window(run)
    if window.sum() < FEWEST_POINTS or not np.isfinite(run.lengths["time"][window]).all():
        return None
    if _arrest(run) or _no_coarsening(run):
        return None
    time = run.lengths["time"][window]
    length = run.lengths["length"][window]
    exponent = _with_scatter(power_law(time, length), _member_exponents(run.members, time[0], time[-1]))
    return GrowthFit(exponent, float(np.exp(np.mean(np.log(length / time**exponent.value)))), time[0], time[-1])


def why_no_fit(run: RunReader) -> str:
    """Why a run has no `growth_law`, and what to change."""
    series = run.lengths
    box = min(run.grid.lengths)
    if run.info["model"]["tension"] is None and "length" not in series:
        if run.case.is_heated:
            return "with noise the length is taken from output.structure, which is empty"
        return "the equation has no tension, so its length is taken from output.structure, which is empty"
    if not series:
        return "output.series is off" if run.case.output.series is None else "nothing has been recorded yet"
    if run.case.scheme.dt == math.inf:
        return "with scheme.dt = inf the run has no time; use a finite step"
    (least, most) = lengths_to_fit(run)
    length = series["length"]
    if reason := _arrest(run) or _no_coarsening(run):
        return reason
    if least >= most:
        return f"the box ({number(box)}) is too small: a fit needs L above {number(least)} and below a fifth of the box"
    if length.min() >= most:
        return f"L is above a fifth of the box ({number(most)}) throughout: there are too few walls for a growth law"
    if (least := max(least, _outgrown_start(run))) >= most:
        return f"the start is too coarse: a fit needs L above {number(least)} and below a fifth of the box"
    if (rows := int(scaling_window(run).sum())) == 0 and length[-1] <= least:
        return f"the run is too short: L is {number(length[-1], 3)}, and a fit begins at {number(least)}"
    output = "domains" if run.has_grains else "series" if series is run.series else "structure"
    advice = "run longer" if length[-1] < most else "use a larger box"
    return (
        f"only {rows} rows of the {output} have L between {number(least)} and {number(most)}, and a fit needs "
        f"{FEWEST_POINTS}; {advice}, or record output.{output} more often"
    )


def _arrest(run: RunReader) -> str | None:
    time = run.lengths["time"]
    length = run.lengths["length"]
    if SETTLING * run.scales["time"] < time[-1] < math.inf and 0 < length[-1] < lengths_to_fit(run)[1]:
        recent = length[max(np.searchsorted(time, time[-1] / 3, "right") - 1, 0) :]
        if len(recent) > 1 and time[0] <= time[-1] / 3 and np.ptp(recent) < STOPPED * length[-1]:
            since = f"L has stayed near {number(length[-1], 3)} since t = {number(time[-1] / 3, 2)}"
            return f"arrested: the pattern has stopped coarsening: {since}"
    return None


def _no_coarsening(run: RunReader) -> str | None:
    """A crystal's L from S(k) grows too, but its interface does not shrink."""
    if len(rows := np.flatnonzero(_rows_in_range(run))) < FEWEST_POINTS:
        return None
    (begin, *_, end), length = (run.lengths[name][rows[0] :] for name in (run.clock, "length"))
    span = f"from {CLOCK_SYMBOL[run.clock]} = {number(begin, 3)} to {number(end, 3)}"
    if length[-1] < (1 + STOPPED) * length.min() and length.max() < lengths_to_fit(run)[1]:
        return f"nothing coarsens: {span}, L goes from {number(length[0], 3)} to {number(length[-1], 3)}"
    if (interfaces := _interfaces(run)) is not None and interfaces[rows[-1]] >= (1 - STOPPED) * interfaces[rows].max():
        span = f"up to {CLOCK_SYMBOL[run.clock]} = {number(run.lengths[run.clock][rows[-1]], 3)}"
        return f"nothing coarsens: {span}, the interfaces of {symbol(run.main_field)} do not shrink"
    return None


def calibrate_b(run: RunReader) -> Estimate | None:
    """B = t Eᵖ in the model's units, over the scaling window. The run must be converged, so that t is the true time."""
    power = run.info["model"]["tau_power"]
    units = run.info["model"]["units"]
    window = scaling_window(run)
    if power is None or run.has_grains or window.sum() < FEWEST_POINTS or not np.isfinite(run.series["time"]).all():
        return None
    begin, end = run.series[run.clock][window][[0, -1]]
    values = []
    for sample in run.samples:
        time = sample.series.get("time", np.empty(0))
        if len(time) and sample.series[run.clock][-1] >= end * (1 - 1e-9):
            interfaces = run.info["model"]["tension"] / sample.series["length"]  # E above the phases' own
            product = time / units["time"] * (interfaces / units["energy"]) ** power
            values.append(np.interp(np.geomspace(begin, end, 30), sample.series[run.clock], product))
    parts = np.array_split(np.mean(values, axis=0), SEGMENTS)
    return _with_scatter(estimate([part.mean() for part in parts]), [each.mean() for each in values])


def _with_scatter(along_range: Estimate, members: list[float]) -> Estimate:
    """The larger of the two errors: members that agree closely must not hide a value that is still drifting."""
    if len(members) < SEGMENTS:
        return along_range
    return Estimate(along_range.value, max(along_range.error, estimate(members).error))


def _member_exponents(members: Sequence[RunReader], begin: float, end: float) -> list[float]:
    exponents = []
    for series in (member.lengths for member in members):
        if series and series["time"][-1] >= end:
            inside = (series["time"] >= begin) & (series["time"] <= end)
            exponents.append(slope(series["time"][inside], series["length"][inside]))
    return exponents
