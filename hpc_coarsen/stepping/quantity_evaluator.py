"""Running a quantity's program on a round trip."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpc_coarsen.backends.cpu.round_trip import RealVisitor, RoundTrip
from hpc_coarsen.builders.quantity import MEAN, QuantityProgram
from hpc_coarsen.builders.step import WEIGHTS
from hpc_coarsen.formulas.tree import Variable
from hpc_coarsen.program.graph import NORMALISATION, TIME
from hpc_coarsen.stepping.compiled_stage import compiled_stages
from hpc_coarsen.stepping.evaluator import Blend


class QuantityEvaluator:
    """It can be used once the kernels are loaded, and overwrites whatever waits in the round trip."""

    def __init__(self, program: QuantityProgram, trip: RoundTrip) -> None:
        self.trip, self._numbers = trip, np.array([0.0, 0.0, 0.0, trip.normalisation])
        numbers = (TIME, *WEIGHTS, NORMALISATION)
        self._memory: dict[Variable, Any] = {variable: self._numbers[i:] for i, variable in enumerate(numbers)}
        self._stages = compiled_stages(program.stages, trip, self._memory)

    def __call__(self, state: Blend, visit: RealVisitor | None) -> float:
        """The quantity's mean. `visit` is shown its values, as the first array of each block."""
        weights, named = state.bindings()
        self._numbers[:3] = state.time, *weights
        self._stages[0].bind(named)
        for stage in self._stages[:-1]:
            stage.run(self.trip)
        self._stages[-1].run(self.trip, visit=visit, visit_last=True)
        return float(self._memory[MEAN][0])
