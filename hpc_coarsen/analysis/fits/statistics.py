"""Means and power laws, with their uncertainties."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.analysis.wording import number
from hpc_coarsen.storage.formats.means import mean_and_error

SEGMENTS = 3  # of a curve, whose scatter gives the error of a fit to it


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        if not 0 < self.error < math.inf:
            return number(self.value, 3)
        digits = max(0, 1 - math.floor(math.log10(self.error)))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


def estimate(samples: ArrayLike) -> Estimate:
    """The mean of some samples, with its standard error."""
    return Estimate(*map(float, mean_and_error(np.asarray(samples, float))))


def slope(x: ArrayLike, y: ArrayLike) -> float:
    """The least-squares slope of log y against log x."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def power_law(x: NDArray, y: NDArray) -> Estimate:
    """The exponent of one curve. Its points are far from independent, so the residuals would understate the error:
    that comes from the scatter between consecutive parts of the range.
    """
    parts = np.array_split(np.arange(len(x)), SEGMENTS)
    return Estimate(slope(x, y), estimate([slope(x[part], y[part]) for part in parts]).error)


def local_exponent(x: NDArray, y: NDArray, decades: float = 0.25) -> NDArray:
    """d log y / d log x, as a difference across `decades` on each side, or as much of that as there is."""
    u = np.log10(x)
    v = np.log10(y)
    low = np.maximum(u - decades, u[0])
    high = np.minimum(u + decades, u[-1])
    return (np.interp(high, u, v) - np.interp(low, u, v)) / (high - low)


def jackknife(statistic: Callable[[NDArray], float], samples: NDArray) -> Estimate:
    """A function of the mean over the first axis, with its error from leaving out each sample in turn."""
    n = len(samples)
    without = [statistic(np.delete(samples, i, axis=0).mean(axis=0)) for i in range(n)] if n > 1 else [0.0]
    return Estimate(float(statistic(samples.mean(axis=0))), estimate(without).error * max(n - 1, 1))
