"""The sizes and the topology of domains, in the forms that theories give them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.storage.formats.domains import read_domains

FEWEST_DROPLETS = 3
ENOUGH_DROPLETS = 50
APART = 1.2  # the least ratio of the times of two histograms; closer ones would repeat each other


class Sizes(NamedTuple):
    """The sizes of the droplets at one clock reading."""

    reading: float
    scaled: NDArray  # R / ⟨R⟩ of each droplet, with R the radius of a ball of its volume


def sizes_at(run: RunReader, reading: float) -> Sizes:
    """The scaled radii of the domains that do not span the box. An ensemble's members are pooled."""
    volumes = [np.empty(0)]
    for sample in run.samples:
        for record in np.flatnonzero(np.isclose(sample.domains.get(run.clock, []), reading, 1e-9, 0))[-1:]:
            domains = read_domains(sample.directory.domains, int(record))
            volumes.append(domains["volume"][~domains["spans"]])
    radii = np.concatenate(volumes) ** (1 / run.grid.dimension)
    return Sizes(reading, radii / radii.mean() if len(radii) else radii)


def late_sizes(run: RunReader, most: int) -> list[Sizes]:
    """The latest records, within two decades, with enough droplets for a histogram, or else the last with a few."""
    table = run.domains
    found = list[Sizes]()
    readings = table[run.clock][table["step"] > 0] if table else np.empty(0)
    for reading in np.unique(readings[readings >= readings.max(initial=0) / 100])[::-1]:
        if not found or APART * reading <= found[-1].reading:
            found.append(sizes_at(run, reading))
        if sum(len(each.scaled) >= ENOUGH_DROPLETS for each in found) == most:
            break
    enough = [each for each in found if len(each.scaled) >= ENOUGH_DROPLETS]
    return enough[::-1] or [each for each in found if len(each.scaled) >= FEWEST_DROPLETS][:1]


def lifshitz_slyozov_wagner(u: NDArray) -> NDArray:
    """The density of u = R / ⟨R⟩ for dilute droplets in 3D that ripen by diffusion."""
    gap = np.maximum(1.5 - u, 1e-9)
    return 4 / 9 * u**2 * (3 / (3 + u)) ** (7 / 3) * (1.5 / gap) ** (11 / 3) * np.exp(-u / gap)


def scaled_genus(run: RunReader) -> NDArray:
    """−χ per volume, times the cube of the volume per area of interface. In 2D the power is 2."""
    table = run.domains
    area = np.where(table["interface"] > 0, table["interface"], math.nan)
    return -table["euler"] / run.volume * (run.volume / area) ** run.grid.dimension


def domain_warnings(run: RunReader) -> list[str]:
    """Warnings that the domains of a run may not be those that the user meant to count."""
    sample = next((each for each in run.samples if each.domains), None)
    found = []
    if sample is None or not len((table := sample.domains)["count"]):
        return []
    if any(np.ptp(table[key]) for key in ("field", "below")):
        found.append("output.domains changed its field or its side during the run, so the plots of domains mix them")
    last = read_domains(sample.directory.domains, len(table["count"]) - 1)
    if table["interface"][-1] > 0 and last["volume"][last["spans"]].sum() > 0.6 * run.volume:
        other = "false" if table["below"][-1] else "true"
        found.append(
            f"the domains that are counted fill most of the box; output.domains.below = {other} counts the rest"
        )
    return found
