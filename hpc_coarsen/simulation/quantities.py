"""The user's quantities of one simulation."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

from hpc_coarsen.backends.cpu.round_trip import RealVisitor, RoundTrip
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.grid.pencils import Pencils
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.planning.program import program_of_quantity
from hpc_coarsen.ranks.collective import Deferred, agree
from hpc_coarsen.stepping.quantity_evaluator import QuantityEvaluator
from hpc_coarsen.stepping.stepper import Stepper


class Quantities:
    """It evaluates those that the case names, or any other expression. Each is compiled when first used.

    One that needs more arrays than a step does gets a round trip of its own. More room in the step's would change the
    size of its blocks, and with that the last bits of the trajectory.
    """

    def __init__(self, case: Case, equation: Equation, stepper: Stepper, warn: Callable[[str], None]) -> None:
        self.texts = case.output.quantities or {}
        self._case, self._equation, self._stepper, self._warn = case, equation, stepper, warn
        self._vocabulary = cache(case.vocabulary)
        self._trips = {stepper.evaluator.program.arrays_in_transit: stepper.trip}
        self._evaluators: dict[str, QuantityEvaluator] = {}

    def evaluate(self, name: str, fraction: float, visit: RealVisitor | None) -> float:
        """The mean of a quantity that far through the last step. `visit` is shown its values as the first array."""
        stepper, deferred = self._stepper, visit and Deferred(visit)
        if name not in self._evaluators:
            self._evaluators[name] = self._compiled(name)
        evaluator, state = self._evaluators[name], stepper.history.state_at(fraction)
        stepper.evaluator.is_prepared &= evaluator.trip is not stepper.trip
        mean = evaluator(state, deferred)
        if deferred:
            deferred.settle(stepper.trip.pencils.comm)
        if name in self.texts and not math.isfinite(mean):
            self._warn(
                f"the quantity {name} is not finite: at t = {state.time * self._equation.units.time:.4g} its mean is "
                f"{mean}. The run goes on, and records it as it is; the fields are not affected"
            )
        return mean

    def close(self) -> None:
        """Free the round trips that it has made."""
        for trip in (each for each in self._trips.values() if each is not self._stepper.trip):
            trip.close()

    def _compiled(self, name: str) -> QuantityEvaluator:
        first = self._stepper.trip
        pencils, kernels = first.pencils, first.modes.kernels
        with agree(pencils.comm):
            program = program_of_quantity(self._case, self._equation, self._vocabulary(), name)
        arrays = min((each for each in self._trips if each >= program.arrays_in_transit), default=0)
        if not arrays:
            arrays, own = program.arrays_in_transit, Pencils(pencils.grid, pencils.comm, pencils.process_grid)
            self._trips[arrays] = RoundTrip(own, arrays, kernels, first.choice)
        evaluator = QuantityEvaluator(program, self._trips[arrays])
        kernels.load()
        return evaluator
