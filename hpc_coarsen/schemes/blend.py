"""Loading a stored state, or a blend of up to three, into a block of the spectral sweep."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpc_coarsen.compiled.arguments import Doubles, Kernel, Real, Reals
from hpc_coarsen.models.equation import Field
from hpc_coarsen.schemes.scheme import QUADRATIC
from hpc_coarsen.spectral.modes import Lines, Modes, across_line, wave


class Blend(NamedTuple):
    """base + Σ weight × (other − base), a form that keeps a conserved mean exactly."""

    array: int
    base: Reals
    one: Reals
    two: Reals
    sums: Doubles
    weight_one: Real
    weight_two: Real


def blend_kernel(field: Field) -> Kernel:
    symbols = field.symbols

    def load(block: Lines, modes: Modes, blend: Blend) -> None:
        array, base, one, two, sums, weight_one, weight_two = blend
        for line in range(block.first, block.stop):
            in_block, in_state = array * block.array_size + (line - block.first) * modes.n, line * modes.n
            across, quadratic = across_line(modes, line), 0.0
            for i in range(modes.n):
                phi = base[in_state + i]
                phi += weight_one * (one[in_state + i] - phi) + weight_two * (two[in_state + i] - phi)
                block.values[in_block + i] = phi
                quadratic += symbols(*wave(modes, across, i))[1] * np.float64(phi) ** 2
            sums[QUADRATIC] += modes.weights[line] * quadratic

    return load
