"""The user's quantities of one simulation."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

from hpc_coarsen.backends.compiled_program import CompiledProgram
from hpc_coarsen.backends.interface import Backend, Visitor
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.builders.blends import WEIGHTS
from hpc_coarsen.builders.quantity import MEAN
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.models.domain.arrays import VOLUME
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.monitors.check import Finding
from hpc_coarsen.planning.program import program_of_quantity
from hpc_coarsen.program.graph import TIME
from hpc_coarsen.program.stages import variables_of
from hpc_coarsen.ranks.collective import Deferred, agree
from hpc_coarsen.simulation.domain import WorkingDomain
from hpc_coarsen.start.maps import WorkingMaps
from hpc_coarsen.stepping.blend import Blend


class Quantities:
    """The programs of the quantities that a case names, and of any other expression. Each is compiled when used."""

    def __init__(
        self,
        case: Case,
        equation: Equation,
        backend: Backend,
        maps: WorkingMaps,
        domain: WorkingDomain | None,
        warn: Callable[[Finding], None],
    ) -> None:
        self._case = case
        self._equation = equation
        self._backend = backend
        self._maps = maps
        self._domain = domain
        self._warn = warn
        self._vocabulary = cache(case.vocabulary)
        self._programs: dict[str, CompiledProgram] = {}

    def evaluate(self, name: str, state: Blend, visit: Visitor | None) -> float:
        """The mean of a quantity in a state. `visit` is shown its values, as the first array. Collective."""
        if name not in self._programs:
            self._programs[name] = self._compile(name)
        program = self._programs[name]
        program.scalars[TIME] = state.time
        program.scalars[VOLUME] = self._domain.volume if self._domain else 1.0
        deferred = Deferred(visit) if visit else None
        program.run(state.given_to(program.scalars), deferred)
        if deferred:
            deferred.settle(self._backend.pencils.comm)
        mean = program.scalars[MEAN]
        if name in (self._case.output.quantities or ()) and not math.isfinite(mean):
            detail = (
                f"at t = {state.time * self._equation.units.time:.4g} its mean is {mean}. The run goes on, and records "
                "it as it is; the fields are not affected"
            )
            self._warn(Finding(f"the quantity {name} is not finite", detail))
        return mean

    def _compile(self, name: str) -> CompiledProgram:
        with agree(self._backend.pencils.comm):
            stages = program_of_quantity(self._case, self._equation, self._vocabulary(), name)
        self._maps.provide(variables_of(stages))
        return CompiledProgram(self._backend, stages, Scalars([TIME, VOLUME, *WEIGHTS]))
