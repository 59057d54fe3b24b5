"""Whether the grid resolves each field."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.models.box import DEALIASED
from hpc_coarsen.models.stiffness.linear_stability import symbols_at
from hpc_coarsen.monitors.check import Check, Finding, Observation, Spectra

SHORT = 0.75  # of the grid's largest wavenumber along an axis
MOST_IN_SHORT_WAVES = 0.008  # of ⟨|∇φ|²⟩; a tanh interface has that much when it is about 2.1 spacings wide
MOST_ON_A_LATTICE = 0.06  # a stencil is often the model itself, whose interfaces are meant to be two cells wide
MOST_WITH_FLOW = 1e-4  # a flow magnifies the pinning. A tanh interface has that much at about 3.4 spacings
RELAXATIONS = 30  # of the short waves, after which those of a rough start are gone
THERMAL_MARGIN = 3.0
KINKS = 0.03  # in the short waves of a line, from a slope of 1 at both of its walls, which is no fault of the grid


def shells_in_cells(grid: Grid, spectra: Spectra) -> tuple[NDArray, float]:
    """The wavenumber of each shell of some spectra, and that above which a wave is short, with the cell as the unit."""
    k = np.arange(spectra.state.shape[1]) * grid.in_cells().shell_width()
    return k, SHORT * math.pi * (DEALIASED if grid.is_dealiased else 1.0)


class Resolution(Check):
    """The check for a grid that is too coarse.

    A field is not resolved if its equation keeps much of its gradient in the shortest waves of the grid.
    """

    of_edge: NDArray | float = 0.0
    """The spectrum that a domain's edge gives a uniform field of 1, which is no fault of the grid."""

    @property
    def short_shares(self) -> list[float]:
        """That share of each field's squared gradient, when it was last seen."""
        return list(self.memory.get("shares") or [0.0] * len(self._equation.fields))

    def __call__(self, seen: Observation) -> Iterator[Finding]:
        if seen.spectra is None:
            return
        pencils = self._stepper.backend.pencils
        epsilon = self._stepper.epsilon
        spacing = pencils.grid.spacing[: pencils.dimension]
        dimension = pencils.dimension
        k, short = shells_in_cells(pencils.grid, seen.spectra)
        is_short = k > short
        wave = np.pad([[short / max(spacing) / math.sqrt(dimension)] * dimension], ((0, 0), (0, 3 - dimension)))
        most = MOST_IN_SHORT_WAVES if pencils.grid.laplacian == "spectral" else MOST_ON_A_LATTICE
        mobilities, linears = symbols_at(self._equation, wave, seen.stiffnesses)[:, 0]
        advice = "Halve grid.spacing, or measure its effect with `study accuracy`"
        flow = self._equation.flow
        shares = self.memory["shares"] = [0.0] * len(self._equation.fields)
        for i, name in enumerate(self._equation.names):
            is_pushing = (
                flow and flow.potentials.get(name, 0.0) != 0 and not (pencils.grid.walls or self._equation.temperature)
            )
            gradient = k**2 * seen.spectra.state[i]
            noise = max(1e3 * epsilon * self._stepper.meter.records[i].peak, 30 * self._stepper.motions[i].rounding)
            rate = seen.stiffnesses[i].mobility * mobilities[i] * linears[i]
            if not (rate and rate * seen.time > RELAXATIONS and math.sqrt(gradient.sum()) > noise):
                continue
            heat = self._equation.temperature / math.prod(spacing) / linears[i] * math.pi**2
            now = self._stepper.history.levels[0].summary.ranges[i]
            steepest = (now.high - now.low) / 2  # over a cell, of a layer at a wall that is resolved
            wetted = {"xyz".index(kink.side[0]) for kink in self._equation.kinks if kink.leaf == name}
            kinks = sum(
                KINKS * steepest**2 / pencils.grid.shape[axis] for axis in {*self._equation.sloped_axes, *wetted}
            )
            kinks += now.size**2 * (k**2 * self.of_edge)[is_short].sum()
            share = (gradient[is_short].sum() - THERMAL_MARGIN * heat - kinks) / gradient.sum()
            shares[i] = max(float(share), 0.0)
            if share > (MOST_WITH_FLOW if is_pushing else most):
                yield Finding(
                    f"the grid does not resolve {name}",
                    f"at t = {self._time(seen.time)}, "
                    f"{share:.{2 * (share < MOST_IN_SHORT_WAVES)}%} of its squared "
                    f"gradient is in waves under {'four' if pencils.grid.is_dealiased else 'three'} spacings long, so "
                    f"its interfaces may be distorted or stick to the grid. {advice}",
                )
