"""How fast tracked domains grow, in the forms of von Neumann and Mullins' law and of Lifshitz and Slyozov's."""

from __future__ import annotations

import math
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.fits.statistics import Estimate, estimate
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.storage.formats.domains import BY_EVENT, EVENT_KINDS, WELL_FOLLOWED, read_domains, read_rows
from hpc_coarsen.storage.formats.means import Columns

MOST_RECORDS = 200  # that are read
FEWEST_RATES = 10


class Rates(NamedTuple):
    """A row for each domain and each pair of records between which it neither merged nor split."""

    radius: NDArray  # of a ball of its volume, midway
    radius_rate: NDArray
    volume_rate: NDArray
    critical_radius: NDArray  # at which a droplet would neither grow nor shrink
    sides: NDArray  # or −1, if they changed or it is no grain


def radius(volume: NDArray, dimension: int) -> NDArray:
    """The radius of a ball of this volume."""
    return (volume / (2, math.pi, 4 / 3 * math.pi)[dimension - 1]) ** (1 / dimension)


def tracked_records(run: RunReader) -> NDArray:
    """The numbers of the records of a single run that have ids."""
    return np.flatnonzero(run.domains["ids_used"] >= 0) if "ids_used" in run.domains else np.empty(0, int)


def event_counts(run: RunReader) -> dict[str, int]:
    """How many events of each kind a run or all members have had, but for the births of the first record."""
    counts = Counter[int]()
    for sample in run.samples:
        for record in tracked_records(sample)[1:]:
            counts.update(read_rows(sample.directory.domains, BY_EVENT[1:2], record, record + 1)["event_kind"].tolist())
    return {name: counts[kind] for kind, name in enumerate(EVENT_KINDS)}


@lru_cache(maxsize=4)
def late_rates(run: RunReader) -> Rates:
    """The rates over the later three quarters of the records, which leaves out the start's own settling. Members are
    pooled. Domains that span the box or are near a wall are left out.
    """
    found = [np.empty((5, 0))]
    for sample in run.samples:
        records = tracked_records(sample)
        table = sample.domains
        for record in records[max(len(records) // 4, 1) :][-MOST_RECORDS:]:
            with np.errstate(invalid="ignore"):
                elapsed = table["time"][record] - table["time"][record - 1]
            if record - 1 in records and table["followed"][record] >= WELL_FOLLOWED and 0 < elapsed < math.inf:
                found.append(_between(sample, int(record), elapsed))
    return Rates(*np.concatenate(found, axis=1))


def _between(run: RunReader, record: int, elapsed: float) -> NDArray:
    path = run.directory.domains
    dimension = run.grid.dimension
    before, after = (read_domains(path, each) for each in (record - 1, record))
    ids, old, new = np.intersect1d(before["id"], after["id"], return_indices=True)
    is_kept = _is_clear(run, after)[new] & ~np.isin(ids, read_rows(path, BY_EVENT, record, record + 1)["event_other"])
    if not is_kept.any():
        return np.empty((5, 0))
    # From Σ R^(d−1) dR/dt = 0, as ripening keeps the total volume.
    every = radius(np.concatenate([each["volume"][~each["spans"]] for each in (before, after)]), dimension)
    critical = np.sum(every ** (dimension - 2.0)) / np.sum(every ** (dimension - 3.0))
    old = old[is_kept]
    new = new[is_kept]
    volumes = np.array([before["volume"][old], after["volume"][new]])
    radii = radius(volumes, dimension)
    sides = np.full(len(new), -1)
    if "sides" in after:
        sides = np.where(before["sides"][old] == after["sides"][new], after["sides"][new], -1)
    rates = [(each[1] - each[0]) / elapsed for each in (radii, volumes)]
    return np.array([radii.mean(axis=0), *rates, np.full(len(new), critical), sides])


def _is_clear(run: RunReader, domains: Columns) -> NDArray:
    walls = list(run.grid.walls)
    centres = domains["centre"][:, walls]
    reach = 1.5 * radius(domains["volume"], run.grid.dimension)[:, None]
    return ~domains["spans"] & (np.minimum(centres, np.take(run.grid.lengths, walls) - centres) > reach).all(axis=1)


def area_rates_by_sides(run: RunReader) -> dict[int, Estimate]:
    """The mean dA/dt of the grains with each number of sides, where there are enough of them."""
    rates = late_rates(run)
    groups = {int(n): rates.volume_rate[rates.sides == n] for n in np.unique(rates.sides[rates.sides > 0])}
    return {n: estimate(values) for n, values in groups.items() if len(values) >= FEWEST_RATES}


def von_neumann_mullins_slope(run: RunReader) -> float | None:
    """k in dA/dt = k (n − 6). It is π M κ / 3, if the members are not conserved and share one number for each."""
    table = run.case.model.field_tables().get(run.domain_field)
    if table is None or table.conserved or table.source or table.linear:
        return None
    are_numbers = isinstance(table.mobility, float) and isinstance(table.kappa, float) and table.kappa > 0
    return math.pi / 3 * table.mobility * table.kappa if are_numbers else None


def lifshitz_slyozov(scaled_radius: NDArray) -> NDArray:
    """R_c² dR/dt over the constant K, at R / R_c, for dilute droplets that ripen by diffusion."""
    return (scaled_radius - 1) / scaled_radius**2


def ripening_constant(rates: Rates) -> float:
    """The K of `lifshitz_slyozov` that best fits R² dR/dt, in which the law is a straight line."""
    excess = rates.radius / rates.critical_radius - 1
    return float(np.sum(excess * rates.radius**2 * rates.radius_rate) / (np.sum(excess**2) or math.nan))
