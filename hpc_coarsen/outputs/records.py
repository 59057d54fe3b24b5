"""Measuring the records of each output. Every rank takes part, and the record is complete on rank 0."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpc_coarsen.measure.directions import Directions
from hpc_coarsen.outputs.ageing import Ageing
from hpc_coarsen.outputs.domain_records import DomainRecords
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
# From a clock reading and the number of records up to it: the records that are owed, and warnings.
Resume = Callable[[float, int], tuple[list[Record], list[str]]]


class Records:
    """A `Measure` for each row of `registry.py`."""

    def __init__(self, solver: Solver, directory: RunDirectory) -> None:
        self._solver = solver
        self._directory = directory

    @cached_property
    def ageing(self) -> Ageing:
        """What measures the autocorrelation, and keeps the states that it needs."""
        return Ageing(self._solver, self._directory)

    @cached_property
    def domain_records(self) -> DomainRecords:
        """What finds the domains, and keeps what tracking needs."""
        return DomainRecords(self._solver, self._directory)

    def series(self, state: InterpolatedState, index: int) -> Record:
        """The step's size, the energy, the domain length, each field's mean and range, and each quantity's mean."""

        def of_each(quantity: str, values: Sequence[float]) -> dict[str, float]:
            return {of_field(quantity, name, state.names): x for name, x in zip(state.names, values, strict=True)}

        means, lows, highs = zip(*state.ranges(), strict=True)
        row = {"dt": state.dt, "energy": state.energy, **of_each("mean", means), "length": state.length}
        row |= of_each("minimum", lows) | of_each("maximum", highs)
        row |= {name: state.visit_quantity(name) for name in self._solver.case.series_quantities}
        return {**_clocks(state), **{name: value for name, value in row.items() if value is not None}}

    def structure(self, state: InterpolatedState, index: int) -> Record:
        """Each field's S(k), and the lengths that follow from it."""
        factors = [state.structure_factor(field) for field in range(len(state.names))]
        comm = self._solver.comm
        record = {**_clocks(state), "energy": state.energy, "k": factors[0].k, "modes": factors[0].modes}
        with agree(comm):
            if comm.rank == 0:
                for name, factor in zip(state.names, factors, strict=True):
                    record[of_field("S", name, state.names)] = factor.S
                    record[of_field("length_moment", name, state.names)] = factor.moment_length()
                    if self._solver.equation.temperature:
                        record[of_field("length_half", name, state.names)] = factor.half_length()
                    if state.length is not None:
                        record.update(length_energy=state.length, length_zero=factor.zero_length())
        return record

    def snapshot(self, state: InterpolatedState, index: int) -> Record:
        """The whole fields. All ranks write them here, so the record only names the file."""
        solver = self._solver
        path = self._directory.snapshot(index)
        clocks = _clocks(state)
        on_root(solver.comm, lambda: path.parent.mkdir(exist_ok=True))
        attributes = {**clocks, "energy": state.energy, "spacing": solver.grid.spacing}
        names = (*state.names, *solver.case.also("fields"))
        content = ArrayFile(
            names, solver.grid.shape, np.dtype(solver.case.grid.precision), attributes, checksummed=True
        )
        with write_array(path, solver.comm, content) as write:
            state.visit_named(names, write)
        return {"path": path, "names": names, **clocks}

    def domains(self, state: InterpolatedState, index: int) -> Record:
        """The domains or the grains."""
        return {**_clocks(state), **self.domain_records.measure(state)}

    def profiles(self, state: InterpolatedState, index: int) -> Record:
        """The means over all axes but one."""
        output = self._solver.case.output
        grid = self._solver.grid
        assert output.profiles is not None and output.profiles.along is not None
        axis = "xyz".index(output.profiles.along)
        coordinate = {output.profiles.along: grid.axes[axis].positions(slice(0, grid.shape[axis], 1))}
        return {**_clocks(state), **coordinate, **state.profiles(axis, output.also("profiles"))}

    def spectrum(self, state: InterpolatedState, index: int) -> Record:
        """Each field's S in the planes through k = 0, and its length along each axis."""
        solver = self._solver
        schedule = self._solver.case.output.spectrum
        assert schedule is not None
        directions = Directions(solver.case_grid.backend, solver.grid, schedule.size, schedule.largest_k)
        record = {
            **_clocks(state),
            **{f"k{letter}": bins.k for letter, bins in zip("xyz", directions.bins, strict=False)},
        }
        for name, modes in zip(state.names, state.modes(), strict=True):
            planes, lengths = directions(modes)
            found = {
                f"S_{key}": each * solver.grid.volume * solver.equation.units.field**2 for key, each in planes.items()
            }
            found |= {f"length_{letter}": length for letter, length in zip("xyz", lengths, strict=False)}
            record |= {of_field(key, name, state.names): each for key, each in found.items()}
        return record

    def frame(self, state: InterpolatedState, index: int) -> Record:
        """The small pictures of a movie's frame."""
        schedule = self._solver.case.output.frames
        assert schedule is not None
        pictures = state.pictures(schedule.size, self._solver.case.also("frames"))
        return {"frame": Frame({**_clocks(state), "size": schedule.size}, pictures)}

    def measurement(self, measurement: Measurement, state: InterpolatedState, index: int) -> Record:
        """What a user's own function returns."""
        values = measurement.function(State(state))
        clocks = _clocks(state)

        def record() -> Record:
            columns = checked_columns(measurement.name, values)
            self._directory.measurements.mkdir(exist_ok=True)
            return {**clocks, **columns}

        return on_root(self._solver.comm, record)


def _clocks(state: InterpolatedState) -> dict[str, float]:
    return {"step": state.shown_step, "time": state.shown_time, **({} if state.tau is None else {"tau": state.tau})}
