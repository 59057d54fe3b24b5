"""The programs that measure one array of modes. Each reads it as the array 0 of a blend of stored states."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_coarsen.builders.blends import blended
from hpc_coarsen.formulas.expression import Expression, double, where
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import Histogram, InTransit, Parameter, Spectrum, StoredState, Sum, binned
from hpc_coarsen.program.stages import Stage
from hpc_coarsen.schemes.scheme import stored_states

SHELL_ROUNDING = 0.500000001  # to the nearest shell; a tie goes up, whatever its last bits

OTHER = StoredState("other")  # a second array, which a program reads or fills
COVARIANCE = Sum("covariance")
SHELL_SUMS = Histogram("shells")
SCALES = tuple(Parameter("scale", axis) for axis in range(3))  # a mode's shell is the whole number nearest |scale × k|
POWER = "power"
CHANGE = "change"
COUNT = "count"
RADIUS = "radius"


def copy_program(target: Spectrum = OTHER) -> list[Stage]:
    """The program that puts the array in another."""
    return [Stage({}, {target: blended(0).tree}, {})]


def values_program(axes: tuple[int, ...] = ()) -> list[Stage]:
    """The program that leaves the array's values on the grid, once its modes have been moved along some axes."""
    transform = {0: graph.Transform(True, 0, "values", axes)}
    return [Stage({}, {InTransit("array", 0): blended(0).tree}, transform), Stage(transform, {}, {})]


def covariance_program(dimension: int) -> list[Stage]:
    """The program that adds the array's covariance with OTHER to COVARIANCE, by Parseval's theorem."""
    is_wave = sum(abs(Expression(k)) for k in graph.K_IN_DOUBLE[:dimension]) > 0
    product = double(blended(0)) * double(Expression(OTHER))
    return [Stage({}, {COVARIANCE: where(is_wave, product, 0.0).tree}, {})]


def shell_program(dimension: int, quantity: str) -> list[Stage]:
    """The program that adds a quantity of each mode to its shell in SHELL_SUMS.

    The POWER is |φ̂|², and the CHANGE is that of now − before. The COUNT is 1, and the RADIUS is |scale × k|.
    """
    along, *across = (
        (Expression(SCALES[axis]) * Expression(graph.K_IN_DOUBLE[axis])) ** 2 for axis in range(dimension)
    )
    radius = np.sqrt(sum(across) + along)
    _, now, before = stored_states(0)
    # Each mode comes twice, as a real part and as an imaginary one.
    amounts: dict[str, Any] = {
        POWER: double(blended(0)) ** 2,
        CHANGE: double(now - before) ** 2,
        COUNT: 0.5,
        RADIUS: radius / 2,
    }
    return [Stage({}, {SHELL_SUMS: binned(np.floor(radius + SHELL_ROUNDING), amounts[quantity])}, {})]
