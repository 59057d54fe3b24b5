"""The discrete Fourier transform of a few elements, in registers: X[k] = Σ x[j] exp(sign · 2πi jk / n)."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Element(Protocol):
    """A complex number in a kernel that is being written. Arithmetic on it writes the kernel's code."""

    def __add__(self, other: Self) -> Self: ...

    def __sub__(self, other: Self) -> Self: ...

    def times_i(self) -> Self:
        """This number times i."""

    def times_plus(self, factor: float, term: Self) -> Self:
        """This number times a real factor, plus a term."""


E = TypeVar("E", bound=Element)


def roots_of_unity(powers: ArrayLike, n: int) -> NDArray:
    """exp(2πi · power / n), computed in the longest type of number that NumPy has."""
    return np.exp(2j * np.arccos(np.longdouble(-1)) * (np.asarray(powers) % n) / n)


def butterfly(x: list[E], sign: int) -> list[E]:
    """Write the transform. Nearly every product is part of a fused multiply-add."""
    return _of_odd_length(x, sign) if len(x) % 2 else _of_even_length(x, sign)


def _of_even_length(x: list[E], sign: int) -> list[E]:
    """With E and O the transforms of the even and odd elements, X[k] and X[k + n/2] are E[k] ± wᵏ O[k]. The root is
    written as wᵏ = cos θ (1 + i tan θ), or as ±i where the cosine is 0.
    """
    n = len(x)
    low = []
    high = []
    for k, (even, odd) in enumerate(zip(butterfly(x[0::2], sign), butterfly(x[1::2], sign), strict=True)):
        root = roots_of_unity(sign * k, n)
        if 4 * k == n:
            factor = float(sign)
            odd = odd.times_i()
        else:
            tangent = float(np.sign(root.imag * root.real) if 8 * k % n == 0 else root.imag / root.real)
            factor = float(root.real)
            odd = odd.times_i().times_plus(tangent, odd) if k else odd
        low.append(odd.times_plus(factor, even))
        high.append(odd.times_plus(-factor, even))
    return low + high


def _of_odd_length(x: list[E], sign: int) -> list[E]:
    """X[k] and X[n − k] are x[0] + Σ cos θ (x[j] + x[n − j]) ± i Σ sin θ (x[j] − x[n − j]), over 0 < j < n/2."""
    n = len(x)
    halves = range(1, (len(x) + 1) // 2)
    sums = [x[j] + x[n - j] for j in halves]
    differences = [(x[j] - x[n - j]).times_i() for j in halves]
    result = [reduce(operator.add, sums, x[0])] * n
    for k in halves:
        roots = roots_of_unity([sign * j * k for j in halves], n)
        cosines, sines = x[0], differences[0]  # the sines are divided by the first, which is put back at the end
        for j, root in enumerate(roots):
            cosines = sums[j].times_plus(float(root.real), cosines)
            sines = differences[j].times_plus(float(root.imag / roots[0].imag), sines) if j else sines
        result[k], result[n - k] = (sines.times_plus(side * float(roots[0].imag), cosines) for side in (1, -1))
    return result
