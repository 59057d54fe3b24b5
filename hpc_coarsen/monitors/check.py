"""What every check is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness_estimate import Scales, Stiffness
from hpc_coarsen.stepping.stepper import Stepper


class Spectra(NamedTuple):
    """Sums of |φ̂|² over shells of |k|, by [field, shell]. The first shell is the mean's."""

    state: NDArray  # with each axis's k in units of its own shortest wave
    change: NDArray | None = None  # in a step, if that is fixed


class Observation(NamedTuple):
    """The run at the end of a step, in the model's units. Every rank has the same."""

    step: int
    time: float
    dt: float
    stiffnesses: list[Stiffness]
    scales: list[Scales]
    probes: NDArray | None  # the values at `Probes.points`, by [field, neighbour, probe]; None at the end of a run
    spectra: Spectra | None  # of the step before. They cost a part of a step, so they are seldom taken


class Check:
    """One thing that a run checks about itself. It yields warnings of the form "what is wrong: the evidence, and what
    to change".
    """

    is_revised = False
    """Its warning holds an estimate, so a later one replaces it."""

    def __init__(self, equation: Equation, stepper: Stepper) -> None:
        self._equation, self._stepper = equation, stepper
        self.memory: dict[str, Any] = {}
        """What it knows of earlier observations. It is kept in checkpoints, as JSON."""

    def __call__(self, seen: Observation) -> Iterator[str]:
        raise NotImplementedError

    @property
    def _is_single(self) -> bool:
        return self._stepper.trip.real_dtype == np.float32

    def _time(self, time: float) -> str:
        return f"{time * self._equation.units.time:.3g}"

    def _place(self, point: NDArray) -> str:
        """The coordinates of the point with these indices, in words."""
        pencils = self._stepper.trip.pencils
        axes = zip("xyz"[: pencils.dimension], pencils.grid.axes, point, strict=False)
        length = self._equation.units.length
        return ", ".join(f"{name} = {axis.positions(slice(i, i + 1))[0] * length:.4g}" for name, axis, i in axes)
