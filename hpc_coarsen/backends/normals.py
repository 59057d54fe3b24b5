"""Normal random numbers for kernels, from a counter and a key, with no state.

The bits are Philox4x32-10's (Salmon, Moraes, Dror and Shaw, SC11), and Box and Muller's method makes them normal. That
is done in single precision, with series in place of the C library, so that it vectorises.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

_MASK, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)
_FIRST, _SECOND = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_FIRST_BUMP, _SECOND_BUMP = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_ROOT_OF_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))
_ATANH = tuple(np.float32(2 / k) for k in (1, 3, 5, 7))
_SINE = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(6))
_COSINE = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in range(6))


def key_of(*names: int) -> int:
    """A key of 63 bits, from a seed and any numbers that tell its uses apart."""
    seed, *others = names
    return int(np.random.SeedSequence(seed, spawn_key=others).generate_state(1, np.uint64)[0]) >> 1


def philox(a: Any, b: Any, c: Any, d: Any, key: Any) -> tuple:
    """Four random 32-bit words from a counter of four. Each is held in 64 bits, and the key has two."""
    low, high = key & _MASK, key >> _HALF
    for _ in range(10):
        first, second = _FIRST * (a & _MASK), _SECOND * (c & _MASK)
        a, b, c, d = (second >> _HALF) ^ b ^ low, second, (first >> _HALF) ^ d ^ high, first
        low, high = low + _FIRST_BUMP, high + _SECOND_BUMP
    return a & _MASK, b & _MASK, c & _MASK, d & _MASK


def normal_pair(first: Any, second: Any) -> tuple:
    """Two standard normal numbers from two random words. They are at most 6.7 in size."""
    one, two = np.float32(1), np.float32(2)
    uniform = np.float32((np.float32(np.int32(first & 0x7FFFFFFF)) + np.float32(0.5)) * np.float32(2.0**-31))
    bits = uniform.view(np.int32)
    octaves = np.int32(np.int32(bits - _ROOT_OF_HALF) >> 23)
    near_one = np.int32(bits - (octaves << 23)).view(np.float32)
    s = (near_one - one) / (near_one + one)
    s2 = s * s
    series = s * (_ATANH[0] + s2 * (_ATANH[1] + s2 * (_ATANH[2] + s2 * _ATANH[3])))
    radius = np.sqrt(abs(two * (np.float32(octaves) * np.float32(math.log(2)) + series)))
    half_angle = np.float32(second) * np.float32(math.pi * 2.0**-32)
    sine, cosine = half_angle * _series(_SINE, half_angle * half_angle), _series(_COSINE, half_angle * half_angle)
    return radius * (one - two * sine * sine), radius * two * sine * cosine


def _series(c: tuple, x: Any) -> Any:
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))


def draw(draws: Any, start: int, count: int, key: int, line: int, step: int) -> None:
    """Put a line's normal numbers in `draws.values`, from `start` on. That and `draws.bits` need 3 places to spare."""
    bits, values, quarter = draws.bits, draws.values, (count + 3) // 4
    b, c, d = np.uint64(line), np.uint64(step), np.uint64((step >> 32) + (line >> 32 << 16))
    for i in range(quarter):
        words = philox(np.uint64(i), b, c, d, np.uint64(key))
        bits[i], bits[quarter + i], bits[2 * quarter + i], bits[3 * quarter + i] = words
    for i in range(2 * quarter):
        values[start + i], values[start + 2 * quarter + i] = normal_pair(bits[i], bits[2 * quarter + i])
