"""S(k), and the correlation function and domain lengths that follow from it. Nothing here needs MPI."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike, NDArray

HANKEL_FROM = 25.0


@dataclass(frozen=True)
class StructureFactor:
    """S is the shell mean of |∫ (φ − φ̄) e^(−ik·x) dx|² / V, so Σ modes · S / V is the variance of φ."""

    k: NDArray
    modes: NDArray
    S: NDArray
    lengths: tuple[float, ...]  # of the box

    def correlation(self, r: ArrayLike) -> NDArray:
        """The correlation function averaged over directions, with C(0) = 1."""
        power = self.modes * self.S
        kr = np.multiply.outer(r, self.k)
        mean_wave = (np.cos, bessel_j0, lambda x: np.sinc(x / np.pi))[len(self.lengths) - 1]
        return mean_wave(kr) @ power / power.sum()

    def moment_length(self) -> float:
        """2π / ⟨k⟩, with ⟨k⟩ = Σ k S / Σ S over the shells: the period of the pattern. 0 for a uniform field."""
        return float(2 * np.pi * self.S.sum() / (self.k @ self.S)) if self.S.any() else 0.0

    def zero_length(self) -> float:
        """The first zero of the correlation function, or 0 if it has none within half the box."""
        return self._first_fall_to(0.0)

    def half_length(self) -> float:
        """The full width of the correlation function at half its height. Short thermal waves hardly move it."""
        return 2 * self._first_fall_to(0.5)

    def _first_fall_to(self, level: float) -> float:
        if not self.S.any():
            return 0.0
        low = 0.0
        step = self.moment_length() / 32
        for _ in range(3):  # find the crossing, then look closer twice
            while True:
                r = low + step * np.arange(17)
                c = self.correlation(r) - level
                if (c <= 0).any():
                    break
                low = r[-1]
                if low > max(self.lengths) / 2:
                    return 0.0
            i = max(int(np.argmax(c <= 0)), 1)
            low = r[i - 1]
            step = step / 15
        zero = float(r[i - 1] + (r[i] - r[i - 1]) * c[i - 1] / (c[i - 1] - c[i]))
        return zero if math.isfinite(zero) and zero <= max(self.lengths) / 2 else 0.0


def bessel_j0(x: NDArray) -> NDArray:
    """Good to 10⁻¹², from Bessel's integral and Hankel's series. SciPy's takes longer to load than a short run."""
    x = np.abs(x)
    near = x < HANKEL_FROM
    values = np.empty(x.shape)
    close = x[near]
    far = x[~near]
    values[near] = _near_series()(close * close)
    series = np.polyval(np.cumprod([1, *(-1j * (2 * k - 1) ** 2 / (8 * k) for k in range(1, 11))])[::-1], 1 / far)
    values[~near] = np.sqrt(2 / (np.pi * far)) * (series * np.exp(1j * (far - np.pi / 4))).real
    return values


@cache
def _near_series() -> Chebyshev:
    """J₀ as a polynomial in x², fitted to Bessel's integral, whose cosines take several times as long."""
    nodes = np.sin((np.arange(16) + 0.5) * np.pi / 32)
    return Chebyshev.interpolate(lambda x2: np.cos(np.outer(np.sqrt(x2), nodes)).mean(axis=1), 28, (0, HANKEL_FROM**2))
