"""Allen-Cahn with dt = ∞: what a step is worth (Δτ∞ against ã), and the paper's Figure 2."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.figures import legend, panels
from hpc_coarsen.analysis.fits import Estimate, calibrate_b, estimate, jackknife, slope
from hpc_coarsen.analysis.quantities import exact_infinite_step, paper_infinite_step
from hpc_coarsen.analysis.run import Run
from hpc_coarsen.case.schema import Case
from hpc_coarsen.storage.means import mean_and_error
from hpc_coarsen.studies.claims import Claim, Finding
from hpc_coarsen.studies.study import SILENT, Study, Task

A1, A2 = 3.0, -7.0  # Figure 2's
A2_VALUES = (0.0, -1.0, -3.5, -7.0, -17.0)
EDGES = 20 * 5 ** (np.arange(9) / 4)  # of the intervals of τ; the first four span the figure's 20 to 100
MODEL = {"name": "allen-cahn"}


def run(study: Study) -> Callable[[], list[Finding]]:
    radii, side, members = ((25, 30), 128, 4) if study.quick else ((40, 50, 60), 512, 8)
    edges = EDGES[:5] if study.quick else EDGES
    discs = study.each("discs", {f"{a2}-{r}": Task(_disc(a2, r)) for a2, r in itertools.product(A2_VALUES, radii)})
    quench = {"model": MODEL, "grid": {"shape": [side, side]}, "stop": {"tau": 1.01 * edges[-1]}}
    output = {**SILENT, "series": {"steps": 1}}
    converged = study.ensemble(
        "allen-cahn-converged", Case(**quench, output={**SILENT, "series": {"per_decade": 50}}), members
    )
    scheme = {"name": "eyre", "a1": A1, "a2": A2, "dt": math.inf}
    infinite = study.ensemble("allen-cahn-infinite", Case(**quench, scheme=scheme, output=output), members)

    def analyse() -> list[Finding]:
        worth = {a2: estimate([step_worth(discs[f"{a2}-{r}"]) for r in radii]) for a2 in A2_VALUES}
        return [_figure_2(infinite, converged, edges), _against_a(worth)]

    return analyse


def _disc(a2: float, radius: int) -> Case:
    return Case(
        model=MODEL,
        grid={"shape": [3 * radius, 3 * radius]},
        initial={"expression": f"tanh(({radius} - hypot(x - Lx/2, y - Ly/2)) / sqrt(2))"},
        scheme={"name": "eyre", "a1": A1, "a2": a2, "dt": math.inf},
        stop={"steps": 300},
        output={**SILENT, "series": {"steps": 100}},
    )


def step_worth(disc: Run) -> float:
    """A disc's area falls at 2π per unit of true time, so it is a clock that needs no B."""
    area, step = disc._grid.volume * (1 + disc._series["mean"]) / 2, disc._series["step"]
    return float((area[1] - area[-1]) / (step[-1] - step[1]) / (2 * np.pi))


def _against_a(worth: dict[float, Estimate]) -> Finding:
    figure, (axes,) = panels(1)
    a2s = np.linspace(0.5, min(worth) - 2, 100)
    for form, style, label in (
        (exact_infinite_step, "k-", "projection"),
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
    return Finding(
        "infinite-step", "Δτ∞ against ã", figure, "Measured on shrinking discs, with a1 = 3.", claims, [note]
    )


def _figure_2(infinite: list[Run], converged: list[Run], edges: NDArray) -> Finding:
    def across(runs: list[Run], name: str) -> NDArray:
        return np.array([np.diff(np.interp(edges, run._series["tau"], run._series[name])) for run in runs])

    scale, form = math.sqrt((A1 - 1) * (1 - A2)), paper_infinite_step(A1, A2)
    steps, tau = across(infinite, "step"), np.sqrt(edges[1:] * edges[:-1])
    by_tau = scale * (form - np.diff(edges) / steps)
    by_time = scale * (form - across(converged, "time") / steps)  # each member against its own converged twin
    level = scale * (form - exact_infinite_step(A1, A2))

    figure, (axes,) = panels(1)
    for samples, label in ((by_tau, "Δτ from τ = B/E²"), (by_time, "Δτ from a converged run")):
        axes.errorbar(tau, *mean_and_error(samples), fmt="o", label=label)
    axes.plot(tau, by_tau.mean(axis=0)[1] * np.sqrt(tau / tau[1]), "C3--", lw=1, label="paper, ∝ √τ")
    axes.axhline(level, color="k", lw=1, label="projection")
    axes.set(xscale="log", xlabel="τ", ylabel="discrepancy", ylim=(0, 0.6))
    legend(axes)

    def exponent(samples: NDArray, part: slice) -> Estimate:
        return jackknife(lambda mean: slope(tau[part], np.abs(mean[part])), samples)

    claims = [Claim("Figure 2: exponent of the discrepancy in τ, 20 ≤ τ ≤ 100", 0.5, exponent(by_tau, slice(4)), 0.1)]
    if len(tau) > 4:
        claims.append(Claim("The same for 100 ≤ τ ≤ 500", 0.5, exponent(by_tau, slice(4, None)), 0.1))
    notes = [
        f"With Δτ taken from a converged run instead of B/E², the exponent over 20 ≤ τ ≤ 100 is "
        f"{exponent(by_time, slice(4))}, and the discrepancy over the later half of the range is "
        f"{estimate(by_time[:, len(tau) // 2 :].mean(axis=1))}; the projection gives {level:.3f}.",
        f"B = t E² of the converged runs: {calibrate_b(Run(converged[0].path.parents[1])) or 'no range to fit'}.",
    ]
    caption = "ξ atan(ã/ξ) − Δτ √((a1 − 1)(1 − a2)) after a quench, with a1 = 3, a2 = −7 and ξ = 0.92."
    return Finding("figure-2", "Figure 2", figure, caption, claims, notes)
