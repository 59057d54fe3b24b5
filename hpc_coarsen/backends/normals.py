"""Normal random numbers from a counter and a key, with no state. Every back end draws the very same bits.

The random words are Philox4x32-10's (Salmon, Moraes, Dror and Shaw, SC11), and Box and Muller's method makes them
normal. That is done in single precision, with series in place of the C library. Each rounding is written out, so a
compiler must not rearrange these functions. They work on numbers in a kernel, and on NumPy arrays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_coarsen.program.graph import Noise

_MASK = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_FIRST = np.uint64(0xD2511F53)
_SECOND = np.uint64(0xCD9E8D57)
_FIRST_BUMP = np.uint64(0x9E3779B9)
_SECOND_BUMP = np.uint64(0xBB67AE85)
_ROOT_OF_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))
_ATANH = tuple(np.float32(2 / k) for k in (1, 3, 5, 7))
_SINE = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(1, 6))
_COSINE = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in range(1, 6))


def noise_key(noise: Noise, seeds: Sequence[int]) -> int:
    """The key of 63 bits for one of a field's noises, from the seed of each field."""
    sequence = np.random.SeedSequence(seeds[noise.index], spawn_key=(noise.index, noise.stream))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def counter_of(line: Any, step: int) -> tuple[Any, Any, Any]:
    """The last three words of the counter for a line in a step. The first word counts along the line."""
    return np.uint64(line), np.uint64(step), np.uint64((step >> 32) + (line >> 32 << 16))


def philox(a: Any, b: Any, c: Any, d: Any, key: Any) -> tuple:
    """Four random 32-bit words from a counter of four. Each is held in 64 bits, and the key has two."""
    low = key & _MASK
    high = key >> _HALF
    for _ in range(10):
        first = _FIRST * (a & _MASK)
        second = _SECOND * (c & _MASK)
        a = (second >> _HALF) ^ b ^ low
        b = second
        c = (first >> _HALF) ^ d ^ high
        d = first
        low = low + _FIRST_BUMP
        high = high + _SECOND_BUMP
    return a & _MASK, b & _MASK, c & _MASK, d & _MASK


def normal_pair(first: Any, second: Any) -> tuple:
    """Two standard normal numbers from two random 32-bit integers. They are at most 6.7 in size."""
    one = np.float32(1)
    two = np.float32(2)
    uniform = np.float32((np.float32(np.int32(first & 0x7FFFFFFF)) + np.float32(0.5)) * np.float32(2.0**-31))

    # With uniform = 2ⁿ m and m near 1, log m = 2 atanh s, where s = (m − 1) / (m + 1).
    bits = uniform.view(np.int32)
    octaves = np.int32(np.int32(bits - _ROOT_OF_HALF) >> 23)
    near_one = np.int32(bits - (octaves << 23)).view(np.float32)
    s = (near_one - one) / (near_one + one)
    s2 = s * s
    series = multiply_add(multiply_add(multiply_add(_ATANH[3], s2, _ATANH[2]), s2, _ATANH[1]), s2, _ATANH[0])
    logarithm = multiply_add(series, s, np.float32(octaves) * np.float32(math.log(2)))
    radius = np.sqrt(abs(two * logarithm))

    # The series are for half of the angle, where they converge faster.
    half = np.float32(second) * np.float32(math.pi * 2.0**-32)
    sine_of_half = multiply_add(_series(_SINE, half * half), half, half)
    sine = multiply_add(_series(_COSINE, half * half), two * sine_of_half, two * sine_of_half)
    one_less_cosine = two * (sine_of_half * sine_of_half)
    return multiply_add(-one_less_cosine, radius, radius), radius * sine


def multiply_add(a: Any, b: Any, c: Any) -> Any:
    """a b + c in single precision, without rounding the product. A kernel has one instruction for it."""
    return np.float32(np.float64(a) * np.float64(b) + np.float64(c))


def _series(c: tuple, x: Any) -> Any:
    """c₀ x + c₁ x² + … + c₄ x⁵."""
    total = multiply_add(c[4], x, c[3])
    total = multiply_add(total, x, c[2])
    total = multiply_add(total, x, c[1])
    return x * multiply_add(total, x, c[0])
