"""Cahn-Hilliard in the scaling regime: Δτ/dt, the single-step and multi-step errors, a fixed step, and T(k).

Every eyre run starts from a snapshot of a converged run, and is compared with that run at equal energy. Δτ is then the
converged run's own time between two energies, and does not depend on B.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.analysis.figures.canvas import legend, panels
from hpc_coarsen.analysis.fits.growth import calibrate_b
from hpc_coarsen.analysis.fits.statistics import Estimate, estimate, jackknife, slope
from hpc_coarsen.analysis.quantities import field_error, paper_field_error, time_derivative_correlation
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.run import Run
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.storage.formats.means import mean_and_error
from hpc_coarsen.studies.claims import Claim, Evidence
from hpc_coarsen.studies.study import SILENT, Study, Task

STRETCH = 1.25  # Δτ/dt is measured from τ to this multiple of it
GROWTH = (STRETCH, 1.5, 2, 3, 4)  # and the multi-step error at these multiples of the first τ
PREFACTORS = (0.0025, 0.01, 0.04)
FIXED_DT = 4.0
BAND = (0.2, 0.6)  # of k: between 1/L and 1/ξ


@dataclass
class Runs:
    """The converged runs, and the eyre runs that start from their snapshots."""

    taus: tuple[int, ...]
    converged: list[RunReader]
    stretches: dict[str, RunReader]
    single_steps: dict[str, RunReader]
    single_references: dict[str, RunReader]

    def index(self, member: int, tau: float) -> int:
        """The index of the converged member's snapshot that is nearest to a τ."""
        return int(np.argmin(np.abs(np.array(self.converged[member].snapshots) - tau)))

    def table(self, value: Callable[..., Any], *axes: ArrayLike) -> NDArray:
        """An array of value(member, ...) over the members and the given axes."""
        sizes = [len(self.converged), *(len(np.asarray(axis)) for axis in axes)]
        cells = [value(*key) for key in itertools.product(range(sizes[0]), *(np.asarray(a).tolist() for a in axes))]
        return np.reshape(cells, (*sizes, *np.shape(cells[0])))

    def lag(self, member: int, tau: int, setting: float | str) -> float:
        """The lag 1 − Δτ/dt of one eyre run."""
        begin, end = (
            self.converged[member].read_field(self.index(member, t), 64)[1]["time"] for t in (tau, STRETCH * tau)
        )
        return 1 - (end - begin) / self.stretches[f"{member}-{tau}-{setting}"].read_field(1, 64)[1]["time"]

    def error(self, member: int, tau: int, setting: float | str, record: int = 1) -> tuple[NDArray, NDArray]:
        """k, and the error |Δφ_k| of one eyre run against its converged member."""
        run = self.stretches[f"{member}-{tau}-{setting}"]
        return field_error(Run(run), record, Run(self.converged[member]), self.index(member, run.snapshots[record]))


def run(study: Study) -> Callable[[], list[Evidence]]:
    """Make the converged runs and the eyre runs, and return what turns them into findings."""
    side, taus, members = (64, (128, 512, 2048), 2) if study.quick else (256, (1024, 8192, 65536), 6)
    grid = {"shape": [side, side], "refine": False}  # so that all schemes work on the same points

    def case(scheme: dict, stop: dict, marks: list[float], start: Any = None, series: Any = False) -> Case:
        output = {**SILENT, "clock": "tau", "fields": {"at": marks}, "series": series}
        return Case(grid=grid, initial={"file": start}, scheme=scheme, stop=stop, output=output)

    marks = sorted({*taus, *(STRETCH * tau for tau in taus), *(factor * taus[0] for factor in GROWTH)})
    quench = case({"tolerance": 1e-4}, {"tau": marks[-1]}, marks, series={"per_decade": 10})
    runs = Runs(taus, study.ensemble("scaling-converged", quench, members), {}, {}, {})

    stretches = {}
    single_steps = {}
    for tau, setting, member in itertools.product(taus, (*PREFACTORS, "fixed"), range(members)):
        name = f"{member}-{tau}-{setting}"
        start = runs.converged[member].snapshot_paths[runs.index(member, tau)]
        scheme = {"name": "eyre", **({"dt": FIXED_DT} if setting == "fixed" else {"A": setting})}
        ends = [factor * tau for factor in (GROWTH if (tau, setting) == (taus[0], PREFACTORS[0]) else [STRETCH])]
        stretches[name] = Task(case(scheme, {"tau": ends[-1]}, ends, start))
        if tau == taus[1] and setting != "fixed":
            single_steps[name] = Task(case(scheme, {"steps": 1}, [], start))
    runs.stretches = study.each("stretches", stretches)
    runs.single_steps = study.each("single-steps", single_steps)
    references = {
        name: Task(case({"tolerance": 1e-6}, {"energy": step.info["energy"]}, [], step.case.initial.file))
        for name, step in runs.single_steps.items()
    }
    runs.single_references = study.each("single-step-references", references)
    return lambda: [_analytic_step(runs), _field_errors(runs), _fixed_step(runs), _correlation(runs)]


def _in_band(k: NDArray, error: NDArray) -> float:
    """The rms of |Δφ_k| √k, which the paper has independent of k."""
    return float(np.sqrt(np.mean((error**2 * k)[(k >= BAND[0]) & (k <= BAND[1])])))


def _exponent(x: ArrayLike, samples: NDArray) -> Estimate:
    return jackknife(lambda mean: slope(x, np.abs(mean)), samples)


def _draw(
    axes: Axes, x: ArrayLike, samples: NDArray, label: str, form: ArrayLike | None = None, name: str = ""
) -> None:
    """Means with error bars, and the paper's form through the first of them."""
    mean, error = mean_and_error(samples)
    axes.errorbar(x, np.abs(mean), error, fmt="o-", ms=4, label=label)
    if form is not None:
        axes.plot(x, abs(mean[0]) * np.asarray(form) / np.ravel(form)[0], "C3--", lw=1, label=f"paper, {name}")
    axes.set(xscale="log", yscale="log")
    legend(axes)


def _analytic_step(runs: Runs) -> Evidence:
    lags = runs.table(runs.lag, runs.taus, PREFACTORS)
    figure, (left, right) = panels(2)
    for i, (tau, prefactor) in enumerate(zip(runs.taus, PREFACTORS, strict=True)):
        _draw(left, PREFACTORS, lags[:, i], f"τ = {tau}", np.sqrt(PREFACTORS) if i == 0 else None, "√A")
        _draw(right, runs.taus, lags[:, :, i], f"A = {prefactor}", np.ones(3) if i == 0 else None, "constant")
    left.set(xlabel="A", ylabel="1 − Δτ/dt")
    right.set(xlabel="τ", ylabel="1 − Δτ/dt")
    claims = [
        Claim(f"Exponent of 1 − Δτ/dt in A, at τ = {runs.taus[0]}", 0.5, _exponent(PREFACTORS, lags[:, 0]), 0.1),
        Claim("Exponent of 1 − Δτ/dt in τ, at A = 0.01", 0, _exponent(runs.taus, lags[:, :, 1]), 0.05),
    ]
    odds = lags / (1 - lags) / np.outer(np.cbrt(runs.taus), PREFACTORS)
    notes = [
        f"At A = {PREFACTORS[-1]}, Δτ/dt is "
        + ", ".join(f"{estimate(1 - lags[:, i, -1])} at τ = {tau}" for i, tau in enumerate(runs.taus))
        + ".",
        f"At all nine points, dt/Δτ − 1 lies between {odds.mean(axis=0).min():.2f} and {odds.mean(axis=0).max():.2f} "
        "times A τ^(1/3).",
        "B = t E³ of the converged runs: "
        f"{calibrate_b(RunReader(runs.converged[0].path.parents[1])) or 'no range to fit'}.",
    ]
    return Evidence("analytic-step", "The analytic step", figure, f"Measured from τ to {STRETCH} τ.", claims, notes)


def _field_errors(runs: Runs) -> Evidence:
    first, middle = runs.taus[:2]

    def single(member: int, prefactor: float) -> float:
        name = f"{member}-{middle}-{prefactor}"
        return _in_band(*field_error(Run(runs.single_steps[name]), -1, Run(runs.single_references[name]), -1))

    singles = runs.table(single, PREFACTORS)
    gathered = runs.table(
        lambda member, i: _in_band(*runs.error(member, first, PREFACTORS[0], i + 1)), range(len(GROWTH))
    )
    by_prefactor = runs.table(lambda member, prefactor: _in_band(*runs.error(member, first, prefactor)), PREFACTORS)
    taus = first * np.array(GROWTH)
    form = paper_field_error(1.0, PREFACTORS[0], taus, since=first)

    figure, (left, centre, right) = panels(3, size=(3.9, 3.4))
    _draw(
        left, PREFACTORS, singles, f"τ = {middle}", [paper_field_error(1.0, a, middle) for a in PREFACTORS], "$A^{3/2}$"
    )
    _draw(centre, taus, gathered, f"A = {PREFACTORS[0]}", form, r"$τ^{1/6} - τ_0^{1/6}$")
    _draw(right, PREFACTORS, by_prefactor, f"τ = {first} to {STRETCH * first:g}", np.sqrt(PREFACTORS), "√A")
    left.set(title="one step", xlabel="A", ylabel=r"$|Δφ_k|\,\sqrt{k}$")
    centre.set(title="many steps", xlabel="τ")
    right.set(title="many steps", xlabel="A")
    claims = [
        Claim("Exponent of the single-step error in A", 1.5, _exponent(PREFACTORS, singles), 0.1),
        Claim("Exponent of the multi-step error in τ^(1/6) − τ₀^(1/6)", 1, _exponent(form, gathered), 0.1),
        Claim("Exponent of the multi-step error in A", 0.5, _exponent(PREFACTORS, by_prefactor), 0.1),
    ]
    caption = f"The error of φ_k at equal energy, as an rms over {BAND[0]} ≤ k ≤ {BAND[1]}."
    note = (
        f"Between the two smallest A alone, the exponents in A are {_exponent(PREFACTORS[:2], singles[:, :2])} for one "
        f"step and {_exponent(PREFACTORS[:2], by_prefactor[:, :2])} for many."
    )
    return Evidence("field-errors", "Single-step and multi-step errors", figure, caption, claims, [note])


def _fixed_step(runs: Runs) -> Evidence:
    def near_the_peak(member: int, tau: int) -> float:
        """|Δφ_k| E, which is Δφ_k / φ_k up to a constant, where kL is of order one."""
        k, error = runs.error(member, tau, "fixed")
        energy = runs.stretches[f"{member}-{tau}-fixed"].info["energy"]
        return float(np.sqrt(np.mean(error[k <= 8 * energy] ** 2)) * energy)

    relative = runs.table(near_the_peak, runs.taus)
    lags = runs.table(lambda member, tau: runs.lag(member, tau, "fixed"), runs.taus)
    figure, (axes,) = panels(1)
    _draw(axes, runs.taus, lags, "1 − Δτ/dt")
    _draw(axes, runs.taus, relative, "$|Δφ_k|$ E at k ≤ 8E")
    axes.set(xlabel="τ")
    text = "A fixed step's error vanishes: its exponent in τ, at kL ≈ 1"
    claim = Claim(text, 0, _exponent(runs.taus, relative), 0, is_upper_bound=True)
    note = f"1 − Δτ/dt has the exponent {_exponent(runs.taus, lags)}."
    return Evidence(
        "fixed-step", "A fixed step", figure, f"eyre, dt = {FIXED_DT:g}, τ to {STRETCH} τ.", [claim], [note]
    )


def _correlation(runs: Runs) -> Evidence:
    pairs = [
        time_derivative_correlation(Run(runs.single_references[f"{member}-{runs.taus[1]}-{PREFACTORS[1]}"]))
        for member in range(len(runs.converged))
    ]
    k = pairs[0][0]
    width = np.pi * k / np.sqrt(2)
    samples = np.array([correlation for _, correlation in pairs]) * (np.sinh(width) / width) ** 2
    band = (k >= BAND[0]) & (k <= BAND[1])
    shown = k < 1.5
    figure, (axes,) = panels(1)
    _draw(axes, k[shown], samples[:, shown], f"τ = {runs.taus[1]}")
    axes.plot(k[band], np.mean(samples[:, band] * k[band]) / k[band], "C3--", zorder=5, label="paper, 1/k")
    axes.set(xlabel="k", ylabel="T(k) / form factor")
    legend(axes)
    claim = Claim(f"Exponent of T(k) in k, {BAND[0]} ≤ k ≤ {BAND[1]}", -1, _exponent(k[band], samples[:, band]), 0.2)
    caption = "The time-derivative correlation, divided by the form factor of a tanh interface."
    return Evidence("correlation", "T(k)", figure, caption, [claim])
