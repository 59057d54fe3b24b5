"""Measuring the records of each output. Every rank takes part, and the record is complete on rank 0."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpc_coarsen.outputs.ageing import Ageing
from hpc_coarsen.outputs.measurement import Measurement, checked_columns
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.solver import Solver
from hpc_coarsen.simulation.state import State
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.arrays import ArrayFile, write_array
from hpc_coarsen.storage.formats.frames import Frame
from hpc_coarsen.storage.names import of_field

Record = Mapping[str, Any]
Measure = Callable[[InterpolatedState, int], Record | list[Record]]  # from a state, and the number of its record
Resume = Callable[[float], tuple[list[Record], list[str]]]  # from a clock reading: the records owed, and warnings


class Records:
    """A `Measure` for each row of `registry.py`."""

    def __init__(self, solver: Solver, directory: RunDirectory) -> None:
        self._solver, self._directory = solver, directory

    @cached_property
    def ageing(self) -> Ageing:
        """What measures the autocorrelation, and keeps the states that it needs."""
        return Ageing(self._solver, self._directory)

    def series(self, state: InterpolatedState, index: int) -> Record:
        """The step's size, the energy, the domain length, and each field's mean and range."""

        def of_each(quantity: str, values: Sequence[float]) -> dict[str, float]:
            return {of_field(quantity, name, state.names): x for name, x in zip(state.names, values, strict=True)}

        means, lows, highs = zip(*state.ranges(), strict=True)
        row = {"dt": state.dt, "energy": state.energy, **of_each("mean", means), "length": state.length}
        row |= of_each("minimum", lows) | of_each("maximum", highs)
        return {**_clocks(state), **{name: value for name, value in row.items() if value is not None}}

    def structure(self, state: InterpolatedState, index: int) -> Record:
        """Each field's S(k), and the lengths that follow from it."""
        factors, comm = [state.structure_factor(field) for field in range(len(state.names))], self._solver.comm
        record = {**_clocks(state), "energy": state.energy, "k": factors[0].k, "modes": factors[0].modes}
        with agree(comm):
            for name, factor in zip(state.names, factors, strict=True) if comm.rank == 0 else ():
                record[of_field("S", name, state.names)] = factor.S
                record[of_field("length_moment", name, state.names)] = factor.moment_length()
                if self._solver.equation.temperature:
                    record[of_field("length_half", name, state.names)] = factor.half_length()
                if state.length is not None:
                    record.update(length_energy=state.length, length_zero=factor.zero_length())
        return record

    def snapshot(self, state: InterpolatedState, index: int) -> Record:
        """The whole fields. All ranks write them here, so the record only names the file."""
        solver, path, clocks = self._solver, self._directory.snapshot(index), _clocks(state)
        on_root(solver.comm, lambda: path.parent.mkdir(exist_ok=True))
        attributes = {**clocks, "energy": state.energy, "spacing": solver.grid.spacing}
        content = ArrayFile(
            state.names, solver.grid.shape, np.dtype(solver.case.grid.precision), attributes, checksummed=True
        )
        with write_array(path, solver.comm, content) as write:
            state.visit(write.each)
        return {"path": path, **clocks}

    def domains(self, state: InterpolatedState, index: int) -> Record:
        """The connected regions on one side of a threshold, which by default is midway between the phases."""
        schedule, wells = self._solver.case.output.domains, self._solver.equation.wells
        assert schedule is not None
        field, threshold = state.names.index(schedule.field or state.names[0]), schedule.threshold
        if threshold is None:
            threshold = sum(wells.phases) / 2 if wells else state.middle(field)
        found = state.domains(field, threshold, bool(schedule.below))
        return {**_clocks(state), "field": field, "threshold": threshold, "below": int(bool(schedule.below)), **found}

    def frame(self, state: InterpolatedState, index: int) -> Record:
        """The small pictures of a movie's frame."""
        schedule = self._solver.case.output.frames
        assert schedule is not None
        pictures = state.pictures(schedule.size)
        return {"frame": Frame({**_clocks(state), "size": schedule.size}, pictures)}

    def measurement(self, measurement: Measurement, state: InterpolatedState, index: int) -> Record:
        """What a user's own function returns."""
        values, clocks = measurement.function(State(state)), _clocks(state)

        def record() -> Record:
            columns = checked_columns(measurement.name, values)
            self._directory.measurements.mkdir(exist_ok=True)
            return {**clocks, **columns}

        return on_root(self._solver.comm, record)


def _clocks(state: InterpolatedState) -> dict[str, float]:
    return {"step": state.shown_step, "time": state.shown_time, **({} if state.tau is None else {"tau": state.tau})}
