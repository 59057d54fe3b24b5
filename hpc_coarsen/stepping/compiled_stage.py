"""One stage of a program, as kernels on a sweep of the round trip."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from hpc_coarsen.backends.cpu.blocks import RealBlock, SpectralBlock
from hpc_coarsen.backends.cpu.loops import Loop, Loops
from hpc_coarsen.backends.cpu.round_trip import RealVisitor, RoundTrip
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.program.graph import Average, WallSums
from hpc_coarsen.program.stages import Stage, independent_parts


class CompiledStage:
    """The loops of a stage, the arrays that it takes from the round trip and gives to it, and the means and sums that
    it takes for later stages.
    """

    def __init__(self, stage: Stage, layout: Loops, memory: dict[Variable, Any]) -> None:
        self._averaged = [each for each in stage.assignments if isinstance(each, Average)]
        self._averages = np.zeros(len(self._averaged))
        memory |= {each: self._averages[i:] for i, each in enumerate(self._averaged)}
        self.loops = tuple(Loop(layout, part, memory) for part in independent_parts(stage.assignments))
        self.arriving, self.leaving = ({i: t.axes for i, t in side.items()} for side in (stage.arriving, stage.leaving))
        self._wall_sums = [each for each in stage.assignments if isinstance(each, WallSums)]
        self._layout = layout

    def bind(self, states: Mapping[str, NDArray]) -> None:
        """Say which state each name of a stored one now means."""
        for loop in self.loops:
            loop.bind(states)

    def run(
        self, trip: RoundTrip, sends: bool = True, visit: RealVisitor | None = None, visit_last: bool = False
    ) -> None:
        """Make its sweep. On the grid, `visit` sees each block before the loops, or with `visit_last` after them."""
        leaving, loops, on_modes = self.leaving if sends else {}, self.loops, self._layout is trip.modes
        if self._averaged:
            self._averages.fill(0.0)
        if on_modes:
            trip.spectral(None, forward=self.arriving, inverse=leaving, loops=loops)
        elif visit and visit_last:
            trip.real(partial(in_turn, (*loops, visit)), inverse=self.arriving, forward=leaving)
        else:
            trip.real(visit, inverse=self.arriving, forward=leaving, loops=loops)
        if self._averaged:
            trip.finish(meanwhile=partial(trip.pencils.comm.Allreduce, MPI.IN_PLACE, self._averages))
            self._averages /= 1 if on_modes else trip.pencils.grid.points
        for each in self._wall_sums:
            trip.finish(meanwhile=partial(trip.storage.sum_for_walls, self._layout.memory[each], each.axis))

    def results(self) -> dict[Variable, float]:
        """The value of each `Average` that its last run took."""
        return dict(zip(self._averaged, self._averages.tolist(), strict=True))


def compiled_stages(stages: Sequence[Stage], trip: RoundTrip, memory: dict[Variable, Any]) -> list[CompiledStage]:
    """Those of a program that begins on the modes."""
    return [CompiledStage(each, (trip.modes, trip.points)[i % 2], memory) for i, each in enumerate(stages)]


def in_turn(visitors: Sequence[Callable[[Any], None]], block: RealBlock | SpectralBlock) -> None:
    """Show a block to each of some visitors."""
    for visit in visitors:
        visit(block)
