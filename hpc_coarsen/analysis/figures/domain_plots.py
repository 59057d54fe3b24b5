"""Plots of domains and of ageing, drawn like those of `plots`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hpc_coarsen.analysis.figures.canvas import error_band, legend
from hpc_coarsen.analysis.figures.plots import labels
from hpc_coarsen.analysis.fits.ageing import Decay, ageing_law, decays
from hpc_coarsen.analysis.fits.droplets import late_sizes, lifshitz_slyozov_wagner, scaled_genus
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, literal, number, when, with_unit

MOST_WAITING_TIMES = 6


def kind(runs: Sequence[RunReader], otherwise: str) -> str:
    """The word for the domains of some runs: "grains" if they all are."""
    return "grains" if all(run.has_grains for run in runs if run.domains) else otherwise


def count(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the number of domains against time."""
    drawn = False
    for run, style in _with_domains(runs):
        table = run.domains
        values = np.where(table["count"] > 0, table["count"], np.nan)
        drawn |= _against_clock(axes, run, values, table.get("count_error"), style)
    if drawn:
        axes.set(yscale="log", ylabel=f"number of {kind(runs, 'domains')}")
    return drawn


def genus(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the scaled genus against time."""
    drawn = False
    typical = 0.0
    for run, style in (each for each in _with_domains(runs) if each[0].grid.dimension > 1 and not each[0].has_grains):
        table = run.domains
        grid = run.grid
        values = scaled_genus(run)
        with np.errstate(all="ignore"):
            error = table.get("euler_error", 0) / run.volume * (run.volume / table["interface"]) ** grid.dimension
        drawn |= _against_clock(axes, run, values, error if "euler_error" in table else None, style)
        if np.isfinite(values).any():
            typical = max(typical, float(np.nanmedian(np.abs(values))))
        axes.set_ylabel(f"scaled genus, −χ V{'²' if grid.dimension == 3 else ''} / A{'²³'[grid.dimension - 2]}")
    axes.axhline(0, color="0.8", lw=1)
    if typical and np.abs(axes.dataLim.intervaly).max() > 5 * typical:  # the first specks have hardly any interface
        low, high = np.clip(axes.dataLim.intervaly, -5 * typical, 5 * typical)
        axes.set_ylim(min(low, 0) - 0.1 * typical, max(high, 0) + 0.1 * typical)
    return drawn


def sizes(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the distribution of R / ⟨R⟩ in some late records, and in 3D that of Lifshitz, Slyozov and Wagner."""
    dimensions = set()
    for run, style in _with_domains(runs):
        for reading, scaled in late_sizes(run, most=3 if len(runs) == 1 else 1):
            width = float(np.clip(0.8 * len(scaled) ** (-1 / 3), 0.05, 0.25))
            counts, edges = np.histogram(scaled, np.arange(0, max(scaled.max() + 2 * width, 2), width))
            label = f"{literal(when(run, reading, 3))}, {len(scaled):,} {kind([run], 'droplets')}"
            own = {"label": label} if len(runs) == 1 else {**style, "label": f"{style['label']}, {label}"}
            density, error = (each / len(scaled) / width for each in (counts, np.sqrt(counts)))
            axes.errorbar(edges[:-1] + width / 2, density, error, fmt=".-", lw=1, **own)
            dimensions.add(run.grid.dimension)
    if 3 in dimensions and not any(run.has_grains for run in runs):
        u = np.linspace(0, 1.5, 151)
        axes.plot(u, lifshitz_slyozov_wagner(u), "k--", lw=1, label="Lifshitz-Slyozov-Wagner")
    axes.set(xlabel="R / ⟨R⟩", ylabel="probability density")
    axes.set_ylim(0, 1.45 * axes.get_ylim()[1])  # room for the legend
    legend(axes)
    return bool(dimensions)


def autocorrelation(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot C(t, t_w) against t."""
    curves = _decays(runs)
    for _, decay, style in curves:
        _decay(axes, decay.clock, decay, style)
    clocks = " or ".join(sorted({CLOCK_SYMBOL[run.clock] for run in runs}))
    axes.set(xlabel=with_unit(clocks, "time", runs), ylabel="C(t, t_w)")
    legend(axes, "lower left")
    return bool(curves)


def ageing(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot C(t, t_w) against L(t) / L(t_w), with the fitted power law."""
    curves = [curve for curve in _decays(runs) if np.isfinite(curve[1].ratio).sum() > 1]
    for _, decay, style in curves:
        _decay(axes, decay.ratio, decay, style)
    for law in filter(None, map(ageing_law, runs)):
        ratio = law.ratios[0][[0, -1]]
        line = 1.3 * law.fitted[0].C[-1] * (ratio / ratio[-1]) ** -law.exponent.value
        axes.plot(ratio, line, "k--", lw=1, label=f"λ = {law.exponent}, raised by 30%")
    axes.set(xlabel="L(t) / L(t_w)", ylabel="C(t, t_w)")
    legend(axes, "lower left")
    return bool(curves)


def _styled(runs: Sequence[RunReader]) -> list[tuple[RunReader, dict]]:
    named = zip(runs, labels(runs), strict=True)
    return [(run, {"color": f"C{place % 10}", "label": label}) for place, (run, label) in enumerate(named)]


def _with_domains(runs: Sequence[RunReader]) -> list[tuple[RunReader, dict]]:
    return [(run, style) for run, style in _styled(runs) if run.domains]


def _against_clock(axes: Axes, run: RunReader, values: NDArray, error: NDArray | None, style: dict) -> bool:
    clock = run.domains[run.clock]
    shown = (run.domains["step"] > 0) & (clock > 0) & np.isfinite(clock + values)
    if not shown.any():
        return False
    (line,) = axes.semilogx(clock[shown], values[shown], ".-", **style)
    if error is not None:
        error_band(axes, clock[shown], values[shown], error[shown], line)
    axes.set_xlabel(with_unit(CLOCK_SYMBOL[run.clock], "time", [run]))
    legend(axes)
    return True


def _decays(runs: Sequence[RunReader]) -> list[tuple[RunReader, Decay, dict]]:
    """The curves to draw. One run has a colour for each waiting time, and several have one each."""
    curves = []
    for run, style in _styled(runs):
        found = [decay for decay in decays(run) if ((decay.C > 0) & (decay.clock > 0)).sum() > 1]
        for place, decay in enumerate(found[:: -(-len(found) // MOST_WAITING_TIMES) or 1]):
            own = {**style, "label": None if place else style["label"]}
            curves.append((run, decay, {"label": f"t_w = {number(decay.waiting)}"} if len(runs) == 1 else own))
    return curves


def _decay(axes: Axes, x: NDArray, decay: Decay, style: dict) -> None:
    shown = (decay.C > 0) & (x > 0) & np.isfinite(x)
    (line,) = axes.loglog(x[shown], decay.C[shown], ".-", lw=1, ms=4, **style)
    if decay.error.any():
        error_band(axes, x[shown], decay.C[shown], decay.error[shown], line)
