"""The ageing exponent: λ in C(t, t_w) ∼ (L / L_w)^(−λ), with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.fits.growth import FEWEST_POINTS, lengths_to_fit
from hpc_coarsen.analysis.fits.statistics import SEGMENTS, Estimate, jackknife
from hpc_coarsen.analysis.reader import RunReader

LEAST_RATIO = 2.0  # of L to L_w
LEAST_SPAN = 2.0  # the factor by which L must grow within a fit
LEAST_SIGNAL = 3.0  # C, over what two unrelated fields would give


class Decay(NamedTuple):
    """The autocorrelation of the first field from one waiting time, with the domain length at each of its times."""

    waiting: float
    clock: NDArray
    C: NDArray
    error: NDArray
    length: NDArray  # NaN where the run has none

    @property
    def ratio(self) -> NDArray:
        """L / L_w at each time."""
        return self.length / self.length[0]

    def part(self, rows: NDArray) -> Decay:
        """Some of the rows."""
        return Decay(self.waiting, *(column[rows] for column in (self.clock, self.C, self.error, self.length)))


class AgeingLaw(NamedTuple):
    """The exponent λ, and the parts of the curves that it was fitted to."""

    exponent: Estimate
    fitted: list[Decay]
    ratios: list[NDArray]  # L / L_w at the fitted rows


def decays(run: RunReader) -> list[Decay]:
    """A run's `Decay` from each of its waiting times."""
    table = run.autocorrelation
    found = []
    name = run.column_name("C")
    for waiting in np.unique(table.get("waiting", [])):
        rows = table["waiting"] == waiting
        clock = table[run.clock][rows]
        error = table.get(f"{name}_error", 0 * table[name])[rows]
        found.append(Decay(float(waiting), clock, table[name][rows], error, _length_at(run, clock)))
    return found


@lru_cache(maxsize=32)  # a report asks several times
def ageing_law(run: RunReader) -> AgeingLaw | None:
    """The fitted λ, or None if no curve has enough usable rows. The error is the largest of three: how far λ moves when
    a third of the range is left out at either end, what chance overlaps of domains can do in a box of this size, and
    the members' scatter.
    """
    found = decays(run)
    noises = {decay.waiting: _noise(run, decay) for decay in found}
    fitted = [decay.part(_usable(run, decay, noises[decay.waiting])) for decay in found]
    fitted = [d for d in fitted if len(d.C) >= FEWEST_POINTS and d.length[-1] >= LEAST_SPAN * d.length[0]]
    if not fitted:
        return None
    value = _exponent(fitted)
    without = [[d.part(np.arange(len(d.C))[len(d.C) // SEGMENTS :]) for d in fitted]]
    without.append([d.part(np.arange(len(d.C) - len(d.C) // SEGMENTS)) for d in fitted])
    errors = [abs(_exponent(shorter) - value) for shorter in without]
    first_lengths = {decay.waiting: decay.length[0] for decay in found}
    errors.append(_chance_error(fitted, noises, first_lengths, value))

    ends = np.cumsum([len(d.C) for d in fitted])[:-1]

    def of_values(values: NDArray) -> float:
        return _exponent([d._replace(C=C) for d, C in zip(fitted, np.split(values, ends), strict=True)])

    samples = [each for member in run.members if (each := _values_like(member, fitted)) is not None]
    if len(samples) >= SEGMENTS:
        errors.append(jackknife(of_values, np.array(samples)).error)
    return AgeingLaw(Estimate(value, float(max(errors))), fitted, [d.length / first_lengths[d.waiting] for d in fitted])


def why_no_ageing_fit(run: RunReader) -> str:
    """Why a run has no `ageing_law`, and what to change."""
    found = decays(run)
    if not found:
        return "the run has not reached a waiting time"
    if all(np.isnan(decay.length).all() for decay in found):
        return "the run has recorded no domain length"
    return (
        f"a fit needs {FEWEST_POINTS} rows in which L goes from {LEAST_RATIO:g} to {LEAST_RATIO * LEAST_SPAN:g} times "
        "L_w or more, stays below a fifth of the box, and C stays clear of its noise; use an earlier waiting time, a "
        "longer run, a larger box or more members"
    )


def _exponent(fitted: Sequence[Decay]) -> float:
    return float(_weights(fitted) @ np.log(np.maximum(np.concatenate([decay.C for decay in fitted]), 1e-300)))


def _weights(fitted: Sequence[Decay]) -> NDArray:
    """The weight of each ln C in λ, by least squares for ln C = a − λ ln L + b / t, with each waiting time's own a and
    b.

    The last term is the first correction in t_w / t. A plain slope is too low for any L / L_w within reach.
    """
    rest = []
    for decay in fitted:
        own = np.column_stack([np.ones(len(decay.C)), decay.clock[0] / decay.clock])
        logs = np.log(decay.length)
        rest.append(logs - own @ np.linalg.lstsq(own, logs)[0])
    x = np.concatenate(rest)
    return -x / (x @ x)


def _chance_error(
    fitted: Sequence[Decay], noises: dict[float, float], first_lengths: dict[float, float], exponent: float
) -> float:
    """The noise of C, carried through the fit. Two rows share it as far as their fields overlap, at both times."""

    def overlaps(lengths: NDArray) -> NDArray:
        return np.cosh(np.log(lengths[:, None] / lengths)) ** -max(exponent, 0)

    effects = _weights(fitted) * np.concatenate([noises[decay.waiting] / decay.C for decay in fitted])
    early = np.concatenate([np.full(len(decay.C), first_lengths[decay.waiting]) for decay in fitted])
    shared = overlaps(early) * overlaps(np.concatenate([decay.length for decay in fitted]))
    return float(np.sqrt(effects @ shared @ effects))


def _noise(run: RunReader, decay: Decay) -> float:
    """Roughly the C of two unrelated fields, of which one has domains of the size L_w."""
    grid = run.grid
    series = run.series
    size = np.sqrt(abs(decay.C[0]))
    if series:
        size = (series[run.column_name("maximum")][-1] - series[run.column_name("minimum")][-1]) / 2
    patches = run.volume / decay.length[0] ** grid.dimension * len(run.samples)
    return float(np.sqrt(abs(decay.C[0]) / patches) * size)


def _usable(run: RunReader, decay: Decay, noise: float) -> NDArray:
    """The rows at which interfaces have formed, the box is not yet felt, and C has not yet sunk into its noise."""
    is_clear = np.minimum.accumulate(decay.C) > LEAST_SIGNAL * noise
    least, most = lengths_to_fit(run)
    inside = (decay.length > least) & (decay.length < most)
    return np.flatnonzero(is_clear & inside & (decay.ratio >= LEAST_RATIO))


def _length_at(run: RunReader, clock: NDArray) -> NDArray:
    table = run.lengths
    known = np.isfinite(table[run.clock] + table["length"]) & (table["length"] > 0) if "length" in table else []
    if not np.any(known):
        return np.full(len(clock), np.nan)
    shift = 1e-6 * run.scales["time"]  # so that the start has a logarithm
    at = np.log(clock + shift)
    readings = np.log(table[run.clock][known] + shift)
    return np.exp(np.interp(at, readings, np.log(table["length"][known]), np.nan, np.nan))


def _values_like(member: RunReader, fitted: Sequence[Decay]) -> NDArray | None:
    """A member's C at the same rows, if it has got that far."""
    own = {decay.waiting: decay for decay in decays(member)}
    if not all(d.waiting in own and own[d.waiting].clock[-1] >= d.clock[-1] * (1 - 1e-9) for d in fitted):
        return None
    return np.concatenate([np.interp(d.clock, own[d.waiting].clock, own[d.waiting].C) for d in fitted])
