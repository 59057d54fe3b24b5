"""Allen-Cahn with dt = ∞: what a step is worth (Δτ∞ against ã), and the paper's Figure 2."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.figures.canvas import legend, panels
from hpc_coarsen.analysis.fits.growth import calibrate_b
from hpc_coarsen.analysis.fits.statistics import Estimate, estimate, jackknife, slope
from hpc_coarsen.analysis.quantities import exact_infinite_step, paper_infinite_step
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.storage.formats.means import mean_and_error
from hpc_coarsen.studies.claims import Claim, Evidence
from hpc_coarsen.studies.study import SILENT, Study, Task

A1, A2 = 3.0, -7.0  # Figure 2's
A2_VALUES = (0.0, -1.0, -3.5, -7.0, -17.0)
EDGES = 20 * 5 ** (np.arange(9) / 4)  # of the intervals of τ; the first four span the figure's 20 to 100
FORMED = 15  # the τ by which a converged run has interfaces
MODEL = {"name": "allen-cahn"}


def run(study: Study) -> Callable[[], list[Evidence]]:
    """Make the runs with infinite steps, and return what turns them into findings."""
    radii, side, members = ((25, 30), 128, 4) if study.quick else ((40, 50, 60), 512, 16)
    edges = EDGES[:5] if study.quick else EDGES
    discs = study.each("discs", {f"{a2}-{r}": Task(_disc(a2, r)) for a2, r in itertools.product(A2_VALUES, radii)})
    quench = {"model": MODEL, "grid": {"shape": [side, side], "refine": False}, "stop": {"tau": 1.01 * edges[-1]}}
    output = {**SILENT, "clock": "tau", "series": {"per_decade": 50}, "fields": {"at": [FORMED]}}
    converged = study.ensemble("allen-cahn-converged", Case(**quench, output=output), members)
    scheme = {"name": "eyre", "a1": A1, "a2": A2, "dt": math.inf}
    infinite = {**quench, "scheme": scheme, "output": {**SILENT, "series": {"steps": 1}}}
    from_noise = study.ensemble("allen-cahn-from-noise", Case(**infinite), members // 2)
    twins = {
        str(i): Task(Case(**infinite, initial={"file": each.snapshot_paths[1]})) for i, each in enumerate(converged)
    }
    from_interfaces = list(study.each("allen-cahn-from-walls", twins).values())

    def analyse() -> list[Evidence]:
        worth = {a2: estimate([step_worth(discs[f"{a2}-{r}"]) for r in radii]) for a2 in A2_VALUES}
        return [_figure_2(from_noise, from_interfaces, converged, edges), _against_a(worth)]

    return analyse


def _disc(a2: float, radius: int) -> Case:
    return Case(
        model=MODEL,
        grid={"shape": [3 * radius, 3 * radius], "refine": False},
        initial={"expression": f"tanh(({radius} - hypot(x - Lx/2, y - Ly/2)) / sqrt(2))"},
        scheme={"name": "eyre", "a1": A1, "a2": a2, "dt": math.inf},
        stop={"steps": 300},
        output={**SILENT, "series": {"steps": 100}},
    )


def step_worth(disc: RunReader) -> float:
    """The true time that each step of a shrinking disc's run is worth. A disc's area falls at 2π per unit of true time,
    so it is a clock that needs no B.
    """
    area = disc.grid.volume * (1 + disc.series["mean"]) / 2
    step = disc.series["step"]
    return float((area[1] - area[-1]) / (step[-1] - step[1]) / (2 * np.pi))


def _against_a(worth: dict[float, Estimate]) -> Evidence:
    figure, (axes,) = panels(1)
    a2s = np.linspace(0.5, min(worth) - 2, 100)
    for form, style, label in (
        (exact_infinite_step, "k-", "tanh interface"),
        (paper_infinite_step, "C3--", "paper, ξ = 0.92"),
    ):
        axes.plot(np.sqrt((1 - a2s) / (A1 - 1)), [form(A1, a2) for a2 in a2s], style, lw=1, label=label)
    values, errors = np.transpose(list(worth.values()))
    axes.errorbar([np.sqrt((1 - a2) / (A1 - 1)) for a2 in worth], values, errors, fmt="o", label="discs")
    axes.set(xlabel="ã", ylabel="Δτ∞")
    legend(axes)
    claims = [Claim(f"Δτ∞ at a1 = 3, a2 = {a2:g}", paper_infinite_step(A1, a2), worth[a2], 0.02) for a2 in (0.0, A2)]
    worst = max(abs(value.value / exact_infinite_step(A1, a2) - 1) for a2, value in worth.items())
    note = f"1 / [(a1 − 1) + 0.4 (1 − a2)] is within {worst:.2%} of the measured Δτ∞ at every ã."
    return Evidence(
        "infinite-step", "Δτ∞ against ã", figure, "Measured on shrinking discs, with a1 = 3.", claims, [note]
    )


def _figure_2(
    from_noise: list[RunReader], from_interfaces: list[RunReader], converged: list[RunReader], edges: NDArray
) -> Evidence:
    """From noise, these steps are still forming interfaces at τ = 40. So the claims are judged on runs that start
    later.
    """

    def across(runs: list[RunReader], name: str) -> NDArray:
        return np.array([np.diff(np.interp(edges, run.series["tau"], run.series[name])) for run in runs])

    def discrepancy(runs: list[RunReader], elapsed: NDArray) -> NDArray:
        return scale * (form - elapsed / across(runs, "step"))

    scale = math.sqrt((A1 - 1) * (1 - A2))
    form = paper_infinite_step(A1, A2)
    tau = np.sqrt(edges[1:] * edges[:-1])
    level = scale * (form - exact_infinite_step(A1, A2))
    by_tau, after_noise = (discrepancy(runs, np.diff(edges)) for runs in (from_interfaces, from_noise))
    by_time = discrepancy(from_interfaces, across(converged, "time"))  # each member against its own converged twin

    figure, (axes,) = panels(1, size=(6, 4))
    axes.errorbar(tau, *mean_and_error(by_time), fmt="o", label="Δτ from a converged twin")
    axes.errorbar(tau, *mean_and_error(by_tau), fmt="s", label="Δτ from τ = B/E²")
    axes.errorbar(1.04 * tau, *mean_and_error(after_noise), fmt="C7^", label="the same, starting from noise")
    axes.plot(tau, by_time.mean(axis=0)[0] * np.sqrt(tau / tau[0]), "C3--", lw=1, label="paper, ∝ √τ")
    axes.axhline(level, color="k", lw=1, label="tanh interface")
    axes.set(xscale="log", xlabel="τ", ylabel="discrepancy", ylim=(-0.2, 0.6))
    legend(axes)

    def claim(first: int, last: int) -> Claim:
        """Against the twin. From τ = B/E² the discrepancy depends on B and changes sign, so it has no exponent."""
        exponent = jackknife(lambda mean: slope(tau[first:last], mean[first:last]), by_time)
        return Claim(
            f"Figure 2: exponent of the discrepancy, {edges[first]:g} ≤ τ ≤ {edges[last]:g}", 0.5, exponent, 0.1
        )

    claims = [claim(first, first + 4) for first in range(0, len(tau), 4)]
    late = [estimate(samples[:, len(tau) // 2 :].mean(axis=1)) for samples in (by_time, by_tau, after_noise)]
    notes = [
        f"From τ = {tau[0]:.0f} to {tau[3]:.0f} the discrepancy goes from {estimate(by_time[:, 0])} to "
        f"{estimate(by_time[:, 3])} against a converged twin, and from {estimate(by_tau[:, 0])} to "
        f"{estimate(by_tau[:, 3])} with Δτ from τ = B/E².",
        f"Over the later half of the range the discrepancy is {late[0]} against a converged twin, and a tanh interface "
        f"gives {level:.3f}. From τ = B/E² it is {late[1]}, or {late[2]} for runs that start from noise.",
        f"B = t E² of the converged runs: {calibrate_b(RunReader(converged[0].path.parents[1])) or 'no range to fit'}.",
    ]
    caption = (
        "ξ atan(ã/ξ) − Δτ √((a1 − 1)(1 − a2)), with a1 = 3, a2 = −7 and ξ = 0.92, starting from a converged run at "
        f"τ = {FORMED}. The first points from noise lie far below the plot."
    )
    return Evidence("figure-2", "Figure 2", figure, caption, claims, notes)
