"""The plots of a coarsening paper. Each draws one or more runs on the axes it is given, and says whether it could."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hpc_coarsen.analysis.figures.canvas import band, error_band, legend
from hpc_coarsen.analysis.fits.growth import growth_law
from hpc_coarsen.analysis.fits.statistics import local_exponent
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, literal, named, symbol, when, with_unit
from hpc_coarsen.storage.formats.means import mean_and_error

CURVES = 5


def names(runs: Sequence[RunReader]) -> list[str]:
    """The shortest ends of the paths that tell the runs apart."""
    paths = [run.path.resolve().parts for run in runs]
    depth = next((n for n in range(1, 9) if len({parts[-n:] for parts in paths}) == len(paths)), 1)
    return [str(Path(*parts[-depth:])) for parts in paths]


def ranges(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot each field's mean, with a band from its least value to its largest. It is for one run with expressions."""
    (run, *others) = runs
    series = runs[0].series
    if others or not run.case.model.text_keys() or not series or (shown := series[run.clock] > 0).sum() < 2:
        return False
    for name in run.fields:
        mean, low, high = (series[run.column_name(each, name)][shown] for each in ("mean", "minimum", "maximum"))
        (line,) = axes.semilogx(series[run.clock][shown], mean, label=symbol(name))
        band(axes, series[run.clock][shown], low, high, line, opacity=min(0.25, 0.4 / len(run.fields)))
    axes.set(xlabel=with_unit(CLOCK_SYMBOL[run.clock], "time", runs), ylabel="mean and range")
    legend(axes)
    return True


def energy(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the energy density against time."""
    drawn = _series(axes, runs, "energy", with_unit("E = F / V", "energy", runs))
    if drawn and all((run.series["energy"] > 0).all() for run in runs if run.series):
        axes.set_yscale("log")
    legend(axes)
    return drawn


def quantity(axes: Axes, runs: Sequence[RunReader], name: str, label: str | None = None) -> bool:
    """Plot the mean of a quantity against time."""
    drawn = _series(axes, runs, name, label or f"mean of {name}")
    legend(axes)
    return drawn


def step_size(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the time step against time."""
    if drawn := _series(axes, runs, "dt", with_unit("dt", "time", runs)):
        axes.set_yscale("log")
        legend(axes)
    return drawn


def length(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the domain lengths against time, with the fitted growth law."""
    drawn = _series(axes, runs, "length", with_unit("L", "length", runs), _length_name(runs[0]))
    if not drawn:
        return False
    for run in runs:
        if (law := growth_law(run)) and run.clock == "time":
            time = np.array([law.begin, law.end])
            label = f"exponent {law.exponent}, raised by 15%"
            axes.plot(time, 1.15 * law.prefactor * time**law.exponent.value, "k--", lw=1, label=label)
    table = runs[0].structure if len(runs) == 1 else {}
    for name, label, style in (("length_moment", "2π / ⟨k⟩", "C1."), ("length_zero", "first zero of C", "C2.")):
        if name in table and runs[0].lengths is runs[0].series:
            shown = (table[name] > 0) & (table["step"] > 0)
            axes.plot(table[runs[0].clock][shown], table[name][shown], style, label=label)
    if table and not runs[0].has_grains:
        _other_lengths(axes, runs[0])
    axes.set_yscale("log")
    axes.set_ylim(top=min(axes.get_ylim()[1], 3 * max(max(run.grid.lengths) for run in runs)))
    legend(axes)
    return True


def _other_lengths(axes: Axes, run: RunReader) -> None:
    table = run.structure
    for name in (name for name in run.fields if name != run.main_field):
        values = table[run.column_name("length_half" if run.case.is_heated else "length_moment", name)]
        shown = (values > 0) & (table["step"] > 0)
        values = values if run.case.is_heated else values / 2
        axes.plot(table[run.clock][shown], values[shown], lw=0.8, label=f"of {symbol(name)}")


def _length_name(run: RunReader) -> str:
    if run.has_grains:
        return f"grain size of {named(run, run.domain_field)}"
    if run.case.is_heated:
        return f"width of C(r) of {symbol(run.main_field)}, at half height"
    return "σ / E" if run.lengths is run.series else f"π / ⟨k⟩ of {symbol(run.main_field)}"


def exponent(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the local growth exponent, d ln L / d ln t, against time."""
    powers = set()
    for run, label in zip(runs, labels(runs), strict=True):
        time = run.lengths.get("time", np.empty(0))
        if (values := _local_exponents(run, time)) is None:
            continue
        time = time[np.isfinite(values)]
        values = values[np.isfinite(values)]
        (line,) = axes.semilogx(time, values, label=label)
        members = [each for member in run.members if (each := _local_exponents(member, time)) is not None]
        if len(members) > 1:
            samples = [at[np.isfinite(at)] for at in np.transpose(members)]
            errors = [mean_and_error(at)[1] if len(at) else np.inf for at in samples]
            error_band(axes, time, values, np.array(errors), line)
        powers.add(run.info["model"]["tau_power"])
    for power in filter(None, powers):
        axes.axhline(1 / power, color="k", ls=":", lw=1, label=f"1/{power}")
    axes.set(xlabel=with_unit("t", "time", runs), ylabel="d ln L / d ln t", ylim=(0, 0.8))
    legend(axes)
    return bool(powers)


def _local_exponents(run: RunReader, at: NDArray) -> NDArray | None:
    """d ln L / d ln t at some times. It is NaN beyond the run's own."""
    series = run.lengths
    if "length" not in series:
        return None
    usable = np.isfinite(series["time"] + series["length"]) & (series["time"] > 0) & (series["length"] > 0)
    if usable.sum() < 3:
        return None
    time = series["time"][usable]
    return np.interp(at, time, local_exponent(time, series["length"][usable]), np.nan, np.nan)


def structure(axes: Axes, runs: Sequence[RunReader], name: str | None = None) -> bool:
    """Plot S(k) of a field, or with no name, of each run's main field."""
    curves = _curves(runs, scaled=False, name=name)
    for run, index, style in curves:
        factor = run.structure_factor(index, name)
        axes.loglog(factor.k, np.where(factor.S > 0, factor.S, np.nan), **style)
    axes.set(xlabel=with_unit("k", "wavenumber", runs), ylabel=with_unit("S(k)", "structure", runs))
    if len(runs[0].fields) > 1:
        axes.set_title(symbol(name or runs[0].main_field))
    if curves:
        top = max(run.structure_factor(index, name).S.max() for run, index, _ in curves)
        axes.set_ylim(top * 1e-9, top * 3)
    legend(axes)
    return bool(curves)


def every_structure(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the last S(k) of every field of the first run."""
    run = runs[0]
    factors = {name: run.structure_factor(-1, name) for name in run.fields if len(run.structure.get("step", ()))}
    if not (top := max((factor.S.max() for factor in factors.values()), default=0)):
        return False
    for name, factor in factors.items():
        axes.loglog(factor.k, np.where(factor.S > 0, factor.S, np.nan), lw=1, label=symbol(name))
    axes.set(xlabel=with_unit("k", "wavenumber", runs), ylabel=with_unit("S(k)", "structure", runs))
    axes.set(ylim=(top * 1e-9, top * 3), title=literal(when(run, run.structure[run.clock][-1])))
    legend(axes)
    return True


def collapse(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot S / Lᵈ against k L, on which the curves of late times coincide, with Porod's tail."""
    curves = _curves(runs, scaled=True)
    if not curves:
        return False
    for run, index, style in curves:
        factor = run.structure_factor(index)
        size = run.structure["length_energy"][index]
        dimension = run.grid.dimension
        units = run.info["model"]["units"]
        x = factor.k * size
        g = factor.S / (size**dimension * units["field"] ** 2)
        axes.loglog(x, np.where(g > 0, g, np.nan), **style)

    # For sharp interfaces of area 1/L per volume, Porod's law has no free prefactor.
    tail = np.array([6.0, 40.0])
    porod = (4, 8, 8 * np.pi)[dimension - 1] * tail ** -(dimension + 1.0)
    axes.plot(tail, porod, "k--", lw=1, label=f"Porod, k⁻{'²³⁴'[dimension - 1]}")
    if run.info["model"]["conserved"]:
        rise = x[g.argmax()] * np.array([0.2, 0.6])
        height = g.max() * (rise / x[g.argmax()] / 0.65) ** 4
        axes.plot(rise, height, "k:", lw=1, label="k⁴")
    axes.set(xlabel="k L", ylabel=f"$S / L^{dimension}$", ylim=(g.max() * 1e-7, g.max() * 5))
    legend(axes, "lower center")
    return True


def correlation(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the correlation function against r / L, and for Allen-Cahn that of Ohta, Jasnow and Kawasaki."""
    curves = _curves(runs, scaled=True)
    x = np.linspace(0, 4, 161)
    for run, index, style in curves:
        r = x * run.structure["length_energy"][index]
        inside = r <= min(run.grid.lengths) / 2
        axes.plot(x[inside], run.structure_factor(index).correlation(r[inside]), **style)
    for dimension in {run.grid.dimension for run, _, _ in curves if run.case.model.name == "allen-cahn"} - {1}:
        axes.plot(x, ohta_jasnow_kawasaki(x, dimension), "k--", lw=1, label=f"Ohta-Jasnow-Kawasaki, {dimension}D")
    axes.axhline(0, color="0.8", lw=1)
    axes.set(xlabel="r / L", ylabel="C(r)")
    legend(axes)
    return bool(curves)


def ohta_jasnow_kawasaki(x: NDArray, dimension: int) -> NDArray:
    """The correlation function (2/π) arcsin exp(−r²/ℓ²) at x = r/L. Its interfaces have the area 1/L per volume, which
    fixes ℓ.
    """
    ell = 1 / np.sqrt(2) if dimension == 2 else 2 * np.sqrt(2) / np.pi
    return 2 / np.pi * np.arcsin(np.exp(-((x / ell) ** 2)))


def labels(runs: Sequence[RunReader], single: str | None = None) -> list[str | None]:
    """A label for each of several runs. One run alone gets `single`."""
    return [single] if len(runs) == 1 else [literal(name) for name in names(runs)]


def some_records(run: RunReader, readings: NDArray, records: NDArray) -> dict[int, dict]:
    """A few of some records, evenly chosen, each with the style of its curve. The later are the darker."""
    chosen = np.unique(records[np.linspace(0, len(records) - 1, CURVES).round().astype(int)]).tolist()
    return {
        i: {"color": colormaps["viridis"](shade * 1.2), "lw": 1, "label": literal(when(run, readings[i], 3))}
        for i, shade in zip(chosen, np.linspace(0.85, 0, len(chosen) + 1)[1:], strict=True)
    }


def _series(axes: Axes, runs: Sequence[RunReader], name: str, symbol: str, single_label: str | None = None) -> bool:
    drawn = False
    readings = np.concatenate([run.series.get(run.clock, []) for run in runs])
    readings = readings[np.isfinite(readings) & (readings > 0)]
    is_brief = len(readings) > 0 and readings.max() < 10 * readings.min()  # a linear axis, which can show the start
    for colour, (run, label) in enumerate(zip(runs, labels(runs, single_label), strict=True)):
        series = run.lengths if name == "length" else run.series
        if name not in series:
            continue
        begun = (series["step"] > 0) & (series[run.clock] > 0)
        shown = (begun | (is_brief & (series[name] != 0))) & np.isfinite(series[run.clock] + series[name])
        clock = series[run.clock][shown]
        values = series[name][shown]
        (line,) = axes.plot(clock, values, f"C{colour % 10}" + (".-" if len(clock) < 20 else "-"), label=label)
        if f"{name}_error" in series:
            error_band(axes, clock, values, series[f"{name}_error"][shown], line)
        drawn |= bool(shown.any())
    if drawn:
        clocks = " or ".join(sorted({CLOCK_SYMBOL[run.clock] for run in runs}))
        axes.set(xscale="linear" if is_brief else "log", xlabel=with_unit(clocks, "time", runs), ylabel=symbol)
    return drawn


def _curves(runs: Sequence[RunReader], scaled: bool, name: str | None = None) -> list[tuple[RunReader, int, dict]]:
    """The records of S(k) to draw, with their styles: a few late ones of one run, or the last of each of several."""
    curves = []
    for colour, (run, label) in enumerate(zip(runs, labels(runs), strict=True)):
        table = run.structure
        if not table or (scaled and "length_energy" not in table):
            continue
        usable = table[run.column_name("S", name)].any(axis=1)
        if scaled:
            size = table["length_energy"]
            usable &= (size > 5 * run.scales["length"]) & (size < max(run.grid.lengths))
        records = np.flatnonzero(usable)
        clock = table[run.clock]
        if len(runs) > 1:
            curves += [(run, i, {"color": f"C{colour % 10}", "lw": 1, "label": label}) for i in records[-1:]]
        elif len(records):
            records = records[clock[records] >= clock[records[-1]] / (100 if scaled else 1e4)]
            curves += [(run, i, style) for i, style in some_records(run, clock, records).items()]
    return curves
