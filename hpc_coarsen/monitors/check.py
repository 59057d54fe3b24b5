"""What every check is given, and what it gives back."""

from __future__ import annotations

import math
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


class Finding(NamedTuple):
    """Something that is wrong with a run. A run gives one warning with each headline."""

    headline: str  # what is wrong, which names the finding
    detail: str  # the evidence, and what to change

    def __str__(self) -> str:
        return f"{self.headline}: {self.detail}" if self.detail else self.headline

    @classmethod
    def from_text(cls, text: str) -> Finding:
        """The finding that a text tells of, such as a warning that was stored."""
        headline, _, detail = text.partition(": ")
        return cls(headline, detail)


class Stop(NamedTuple):
    """A finding that ends a run, unless the name of its check is in `stop.despite`."""

    check: str
    finding: Finding
    is_state_sound: bool  # the damage is still to come, so the present state is worth a checkpoint


class Check:
    """One thing that a run checks about itself. It yields a `Finding` to warn, and a `Stop` if the result is wrong."""

    is_revised = False
    """Whether its warning holds an estimate, so that a later one replaces it."""

    def __init__(self, equation: Equation, stepper: Stepper) -> None:
        self._equation = equation
        self._stepper = stepper
        self.memory: dict[str, Any] = {}
        """What it knows of earlier observations. It is kept in checkpoints, as JSON."""

    def __call__(self, seen: Observation) -> Iterator[Finding | Stop]:
        raise NotImplementedError

    def next_time(self) -> float:
        """The time by which the run should be observed again."""
        return self.memory.get("due", math.inf)

    def needs_spectra(self) -> bool:
        """Whether the next observation should have spectra, though they are not due."""
        return False

    def begin_again(self) -> None:
        """Forget what no longer holds, now that the caller has replaced a field."""

    @property
    def _is_single(self) -> bool:
        return self._stepper.backend.real == np.float32

    def _time(self, time: float) -> str:
        return f"{time * self._equation.units.time:.3g}"

    def _place(self, point: NDArray) -> str:
        """The coordinates of the point with these indices, in words."""
        pencils = self._stepper.backend.pencils
        axes = zip("xyz"[: pencils.dimension], pencils.grid.axes, point, strict=False)
        length = self._equation.units.length
        return ", ".join(f"{name} = {axis.positions(slice(i, i + 1))[0] * length:.4g}" for name, axis, i in axes)
