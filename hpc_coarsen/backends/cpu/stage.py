"""One stage of a program, as loops on a sweep of the round trip."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.cpu.blocks import RealBlock
from hpc_coarsen.backends.cpu.loops import Loop
from hpc_coarsen.backends.cpu.round_trip import RoundTrip
from hpc_coarsen.backends.cpu.sampling import Sampler
from hpc_coarsen.backends.interface import Backend, CompiledStage, Samples, StateModes, Visitor
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.formulas.tree import Variable, apply
from hpc_coarsen.grid.regions import region_shape
from hpc_coarsen.program.graph import NORMALISATION, STEP, Average, Histogram, Noise, WallSums
from hpc_coarsen.program.stages import Stage, independent_parts


class CpuStage(CompiledStage):
    """A stage's loops, and the sums over the ranks that later stages need of it.

    `keys` are those of each noise. A stage `may_spoil_step` if it shares its round trip with the step.
    """

    def __init__(
        self,
        stage: Stage,
        is_on_modes: bool,
        backend: Backend,
        trip: RoundTrip,
        scalars: Scalars,
        keys: Mapping[Noise, int],
        may_spoil_step: bool,
    ) -> None:
        self._is_on_modes = is_on_modes
        self._backend = backend
        self._trip = trip
        self._scalars = scalars
        self._overwrites = int(may_spoil_step and stage.overwrites_arrays)
        self._arriving = {number: transform.axes for number, transform in stage.arriving.items()}
        self._leaving = {number: transform.axes for number, transform in stage.leaving.items()}
        self._averages = scalars.add([each for each in stage.assignments if isinstance(each, Average)])
        self._wall_sums = [each for each in stage.assignments if isinstance(each, WallSums)]
        self._sampler: Sampler | None = None

        memory: dict[Variable, Any] = {**scalars.cells, NORMALISATION: np.array([trip.normalisation])}
        memory.update(keys.items())
        histograms = {target: tree for target, tree in stage.assignments.items() if isinstance(target, Histogram)}
        others = {target: tree for target, tree in stage.assignments.items() if target not in histograms}
        self._folded = [each for each in self._wall_sums if trip.modes.wall_adder(each.axis).is_folded]
        others |= {each: apply("+", each, others[each]) for each in self._folded}
        layout = trip.modes if is_on_modes else trip.points
        self.loops = (
            *(trip.modes.histogram_loop(target, tree, memory) for target, tree in histograms.items()),
            *(Loop(layout, part, memory) for part in independent_parts(others)),
        )
        self._noises = [loop.noise for loop in self.loops if len(loop.noise.lines)]

    def bind(self, states: Mapping[str, StateModes]) -> None:
        for loop in self.loops:
            loop.bind(states)

    def run(
        self,
        *,
        sends: bool = True,
        samples: Samples | None = None,
        before: Visitor | None = None,
        after: Visitor | None = None,
    ) -> None:
        leaving = self._leaving if sends else {}
        self._backend.overwrites += self._overwrites
        for noise in self._noises:
            noise.begin(int(self._scalars[STEP]))
        if len(self._averages):
            self._averages.fill(0.0)
        for each in self._folded:
            self._trip.modes.memory[each].fill(0.0)

        if self._is_on_modes:
            self._trip.spectral(forward=self._arriving, inverse=leaving, loops=self.loops)
        else:
            self._backend.transforms += len(self._arriving) + len(leaving)
            self._trip.real(
                inverse=self._arriving,
                forward=leaving,
                loops=self.loops,
                before=self._for_blocks(before, samples) if before or samples else None,
                after=self._for_blocks(after, None) if after else None,
            )

        if len(self._averages):
            pencils = self._trip.pencils
            self._trip.finish(meanwhile=partial(pencils.comm.Allreduce, MPI.IN_PLACE, self._averages))
            if not self._is_on_modes:
                self._averages /= pencils.grid.points
        for each in self._wall_sums:
            array = self._trip.modes.memory[each]
            self._trip.finish(meanwhile=partial(self._trip.modes.wall_adder(each.axis).finish, array))

    def _for_blocks(self, visit: Visitor | None, samples: Samples | None) -> Callable[[RealBlock], None]:
        """The function that takes the samples from a block, and shows the block to the visitor in the user's shape."""
        if samples and not (self._sampler and self._sampler.samples is samples):
            self._sampler = Sampler(samples, self._trip.real_blocks())
        sampler = self._sampler if samples else None

        def look(block: RealBlock) -> None:
            if sampler:
                sampler.take_from(block)
            if visit:
                region = block.region[: self._trip.pencils.dimension]
                visit(region, lambda array: block.read(array).reshape(region_shape(region)))

        return look
