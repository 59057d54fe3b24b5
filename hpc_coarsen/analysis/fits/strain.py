"""What a strain has done to a run: its share of the energy, and how far it has lined up the interfaces."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import number
from hpc_coarsen.models.summary import ELASTIC_ENERGY


def other_energy(run: RunReader) -> tuple[str, NDArray]:
    """The name and the values of the energy density that the elastic one competes with."""
    series = run.series
    tension = run.info["model"]["tension"]
    if tension and "length" in series:
        return "that of the interfaces", tension / series["length"]
    return "the rest of E", series["energy"] - series[ELASTIC_ENERGY]


def alignment(run: RunReader, fold: int) -> NDArray:
    """⟨cos nθ⟩ for n = `fold` at each record of the spectrum, where θ is the angle from x of an interface's normal in
    the plane xy. It is the mean over k with the weight k² S, of the main field or of all its fellow members.
    """
    table = run.spectrum
    name = run.case.model.table_name(run.main_field)
    power = np.sum([table[run.column_name("S_xy", each)] for each in run.counted.get(name, [name])], axis=0)
    k = table["kx"][:, None] + 1j * table["ky"]
    weights = power * (np.abs(k) / np.abs(k).max()) ** 2 * (np.abs(k) <= min(table["kx"][-1], table["ky"][-1]))
    totals = weights.sum(axis=(1, 2))
    return (weights * np.cos(fold * np.angle(k))).sum(axis=(1, 2)) / np.where(totals > 0, totals, np.nan)


def strain_findings(run: RunReader) -> list[str]:
    """What the report says of a run's strain."""
    if not (run.case.model.elasticity and len(run.series.get("step", ()))):
        return []
    name, other = other_energy(run)
    elastic = number(run.series[ELASTIC_ENERGY][-1], 3)
    found = [f"at the end the elastic energy density is {elastic}, and {name} is {number(other[-1], 3)}"]
    if len(run.spectrum.get("step", ())) and np.isfinite(four := alignment(run, 4)[-1]):
        found.append(f"the interfaces' alignment is ⟨cos 4θ⟩ = {four:.2f} and ⟨cos 2θ⟩ = {alignment(run, 2)[-1]:.2f}")
    return found
