"""A program whose stages are run from the first to the last, with nothing in between."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hpc_coarsen.backends.interface import Backend, StateModes, Visitor
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.program.stages import Stage


class CompiledProgram:
    """Some stages, compiled by a back end, and the `scalars` that they read and write. Making one is collective."""

    def __init__(self, backend: Backend, stages: Sequence[Stage], scalars: Scalars) -> None:
        self.scalars = scalars
        self._stages = backend.compile(stages, scalars)

    def run(self, states: Mapping[str, StateModes], visit: Visitor | None = None) -> None:
        """Run the stages on some states, which are given by name. `visit` is shown what the last leaves on the grid."""
        for stage in self._stages:
            stage.bind(states)
            stage.run(after=visit if stage is self._stages[-1] else None)
