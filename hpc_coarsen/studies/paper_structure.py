"""Cahn-Hilliard from the quench: the paper's Figure 1, and the √A law of the structure's error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.figures.canvas import legend, panels
from hpc_coarsen.analysis.fits.statistics import estimate, jackknife, slope
from hpc_coarsen.analysis.quantities import scaled_structure
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.run import Run
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.storage.formats.means import mean_and_error
from hpc_coarsen.studies.claims import Claim, Evidence
from hpc_coarsen.studies.study import SILENT, Study

PAPERS_A = 0.01
EDGES = np.geomspace(1, 32, 16)  # of the bins of y
TAIL = slice(5, 13)  # 3.2 ≤ y ≤ 20: past the peak


def run(study: Study) -> Callable[[], list[Evidence]]:
    """Make the ensembles for each A, and return what turns them into findings."""
    side, tau, members = (128, 128, 4) if study.quick else (512, 1024, 8)
    prefactors = (PAPERS_A, 0.04, 0.16) if study.quick else (PAPERS_A, 0.02, 0.04, 0.08, 0.16)

    def ensemble(name: str, count: int, /, **scheme: Any) -> list[RunReader]:
        grid = {"shape": [side, side], "laplacian": "isotropic"}  # which Euler needs at dt = 0.03
        case = Case(
            grid=grid, scheme=scheme, stop={"tau": tau}, output={**SILENT, "series": False, "structure": {"at": []}}
        )
        return study.ensemble(name, case, count)

    # Euler takes twenty times as many steps as bdf2. Two members show that the one can stand in for the other.
    converged = ensemble("structure-converged", members)
    eyre = {a: ensemble(f"structure-A-{a}", members, name="eyre", A=a) for a in prefactors}
    euler = ensemble("structure-euler", 2, name="euler", dt=0.03)

    def analyse() -> list[Evidence]:
        reference = _binned(converged)
        differences = {a: _binned(runs) - reference for a, runs in eyre.items()}
        return [
            _figure_1(reference, differences[PAPERS_A], _binned(euler) - reference[:2]),
            _law(reference, differences),
        ]

    return analyse


def _binned(runs: list[RunReader]) -> NDArray:
    """E² S by member and bin. All end at one τ, so at one E, and share their y."""
    rows = []
    for member in runs:
        (y, scaled) = scaled_structure(Run(member))
        modes = member.structure["modes"]
        counts = np.histogram(y, EDGES, weights=modes)[0]
        rows.append(np.histogram(y, EDGES, weights=modes * scaled)[0] / np.where(counts, counts, np.nan))
    return np.array(rows)


def _figure_1(reference: NDArray, difference: NDArray, euler: NDArray) -> Evidence:
    y = np.sqrt(EDGES[1:] * EDGES[:-1])
    mean, error = mean_and_error(difference)
    figure, (left, right) = panels(2)
    left.loglog(y, reference.mean(axis=0), "0.6", label="E² S itself")
    left.errorbar(y, np.abs(mean), error, fmt="o", ms=4, label="eyre, A = 0.01")
    left.plot(y, np.abs(euler.mean(axis=0)), "C2x", label="Euler, dt = 0.03")
    left.plot(y, np.nanmax(np.abs(mean) * y**2) / y**2, "C3--", lw=1, label="paper, $y^{-2}$")
    left.set(xlabel="y = k / E", ylabel="|difference from converged|")
    right.errorbar(y, mean / reference.mean(axis=0), error / reference.mean(axis=0), fmt="o", ms=4)
    right.axhline(0, color="0.6", lw=1)
    right.set(xscale="log", xlabel="y = k / E", ylabel="signed, relative to E² S")
    legend(left)

    exponent = jackknife(lambda each: slope(y[TAIL], np.abs(each[TAIL])), difference)
    resolved = int(np.sum(np.abs(mean[TAIL]) > 3 * error[TAIL]))
    sizes = [np.nanmean(np.abs(each / reference[:2])[:, TAIL]) for each in (euler, difference[:2])]
    notes = [
        f"{resolved} of the {len(y[TAIL])} fitted bins differ from zero by more than three standard errors. "
        f"E² S itself has the slope {slope(y[TAIL], reference.mean(axis=0)[TAIL]):.2f} there.",
        f"In those bins a single Euler run differs from its converged twin by {sizes[0]:.2%} on average, and a single "
        f"eyre run by {sizes[1]:.2%}.",
    ]
    # The paper has S̃ ∼ y⁻³ here. The ratio is free of the interfaces' width, which steepens both.
    ratio = jackknife(lambda each: slope(y[TAIL], np.abs(each / reference.mean(axis=0))[TAIL]), difference)
    claims = [
        Claim("Figure 1: exponent of ΔS̃ in y, 3.2 ≤ y ≤ 20", -2, exponent, 0.3),
        Claim("The same for ΔS̃ / S̃", 1, ratio, 0.3),
    ]
    caption = f"The scaled structure at equal energy, in {len(reference)} pairs of runs from the same noise."
    return Evidence("figure-1", "Figure 1", figure, caption, claims, notes)


def _law(reference: NDArray, differences: dict[float, NDArray]) -> Evidence:
    # A signed mean, so that noise averages out instead of adding to the error.
    prefactors = np.array(list(differences))
    relative = np.array([each / reference.mean(axis=0) for each in differences.values()]).swapaxes(0, 1)[:, :, TAIL]
    pattern = np.sign(relative.mean(axis=0)[-1])
    samples = (relative * pattern).mean(axis=2)
    mean, error = mean_and_error(samples)
    figure, (axes,) = panels(1)
    axes.errorbar(prefactors, np.abs(mean), error, fmt="o", label="measured")
    axes.plot(prefactors, abs(mean[-1]) * np.sqrt(prefactors / prefactors[-1]), "C3--", lw=1, label="paper, √A")
    axes.set(xscale="log", yscale="log", xlabel="A", ylabel="relative error of E² S")
    legend(axes)
    exponent = jackknife(lambda each: slope(prefactors, np.abs(each)), samples)
    claim = Claim(
        f"Exponent of the structure's error in A, {prefactors[0]:g} ≤ A ≤ {prefactors[-1]:g}", 0.5, exponent, 0.1
    )
    caption = "The mean over 3.2 ≤ y ≤ 20, each bin taken with the sign that it has at the largest A."
    note = f"At A = {prefactors[0]:g} the error is {estimate(100 * samples[:, 0])} %."
    return Evidence("structure-law", "The √A law of the structure", figure, caption, [claim], [note])
