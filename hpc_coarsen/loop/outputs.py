"""What is recorded. Each output measures on all ranks and appends to its log on rank 0."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from pydantic import ValidationError

from hpc_coarsen.case.limits import MOST_RECORDS, bytes_per_number
from hpc_coarsen.case.outlook import time_unit
from hpc_coarsen.case.output_table import Schedule
from hpc_coarsen.case.schema import describe
from hpc_coarsen.errors import InputError
from hpc_coarsen.loop.ageing import Ageing
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.simulation.moment import Moment
from hpc_coarsen.simulation.solver import Solver
from hpc_coarsen.simulation.state import State
from hpc_coarsen.storage.arrays import ArrayFile, write_array
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.domains import DomainLog
from hpc_coarsen.storage.frames import Frame, FrameLog
from hpc_coarsen.storage.names import of_field
from hpc_coarsen.storage.rows import RowLog
from hpc_coarsen.storage.snapshots import SnapshotLog
from hpc_coarsen.storage.structure import StructureLog

Record = Mapping[str, Any]

_WORD = re.compile(r"[A-Za-z][\w-]{0,99}")


class Measurement:
    """A user's own quantity, written to measurements/NAME.csv on a schedule such as `every=10` or `per_decade=5`.

    `function` is called on every rank with a `State`, and returns a number or a dictionary of numbers. Rank 0's are
    recorded.
    """

    def __init__(self, name: str, function: Callable[[State], float | Mapping[str, float]], **schedule: Any) -> None:
        if not _WORD.fullmatch(name):
            raise InputError(f"a measurement's name is a letter followed by letters, digits, _ or -, not {name!r}")
        self.name, self.function = name, function
        try:
            self.schedule = Schedule(**(schedule or {"per_decade": 20}))
        except ValidationError as error:
            raise InputError(f"the schedule of {name}: {describe(error)}") from None


class Log(Protocol):
    def rewind(self, count: int) -> int: ...
    def append(self, record: Record) -> None: ...
    def publish(self, durably: bool) -> None: ...


@dataclass
class Output:
    name: str
    schedule: Schedule | None  # None is off; its log is still rewound, in case it was on before
    log: Log
    measure: Callable[[Moment, int], Record | list[Record]]  # of the state, and the record's number
    most: int
    is_io: bool = False
    resume: Callable[[float], tuple[list[Record], list[str]]] | None = None  # from a reading: records owed, warnings
    count: int = 0
    position: float = -math.inf  # of the last record, in steps


def build_outputs(
    solver: Solver, directory: RunDirectory, extra: Sequence[Measurement], optional: Collection[str]
) -> list[Output]:
    """`optional` names the optional outputs that are on, or have been."""
    case, comm = solver.case, solver.comm
    number = bytes_per_number(case)

    def snapshot(state: Moment, index: int) -> dict[str, Any]:
        path, clocks = directory.snapshot(index), _clocks(state)
        on_root(comm, lambda: path.parent.mkdir(exist_ok=True))
        attributes = {**clocks, "energy": state.energy, "spacing": solver.grid.spacing}
        content = ArrayFile(state.names, solver.grid.shape, np.dtype(f"f{number}"), attributes, checksummed=True)
        with write_array(path, comm, content) as write:
            state.visit(write.each)
        return {"path": path, **clocks}

    def structure(state: Moment, index: int) -> dict[str, Any]:
        factors = [state.structure_factor(field) for field in range(len(state.names))]
        record = {**_clocks(state), "energy": state.energy, "k": factors[0].k, "modes": factors[0].modes}
        with agree(comm):
            for name, factor in zip(state.names, factors, strict=True) if comm.rank == 0 else ():
                record[of_field("S", name, state.names)] = factor.S
                record[of_field("length_moment", name, state.names)] = factor.moment_length()
                if solver.equation.temperature:
                    record[of_field("length_half", name, state.names)] = factor.half_length()
                if state.length is not None:
                    record.update(length_energy=state.length, length_zero=factor.zero_length())
        return record

    def own(measurement: Measurement) -> Output:
        def measure(state: Moment, index: int) -> dict[str, Any]:
            values = measurement.function(State(state))
            clocks = _clocks(state)
            return on_root(comm, lambda: {**clocks, **_columns(measurement.name, values, directory)})

        schedule = measurement.schedule
        if schedule.per_decade:
            schedule = schedule.with_defaults(start=time_unit(solver.equation, solver.stepper.terrain))
        log = RowLog(directory.measurements / f"{measurement.name}.csv")
        return Output(f"measurements/{measurement.name}", schedule, log, measure, MOST_RECORDS["series"])

    snapshots = SnapshotLog(directory, case)
    return [
        Output("series", case.output.series, RowLog(directory.series), _series_row, MOST_RECORDS["series"]),
        Output(
            "structure", case.output.structure, StructureLog(directory.structure), structure, MOST_RECORDS["structure"]
        ),
        Output("fields", case.output.fields, snapshots, snapshot, MOST_RECORDS["fields"], is_io=True),
        *(build(solver, directory) for name, build in _OPTIONAL.items() if name in optional),
        *map(own, extra),
    ]


def _domains(solver: Solver, directory: RunDirectory) -> Output:
    schedule, wells = solver.case.output.domains, solver.equation.wells

    def measure(state: Moment, index: int) -> Record:
        assert schedule is not None
        field, threshold = state.names.index(schedule.field or state.names[0]), schedule.threshold
        if threshold is None:
            threshold = sum(wells.phases) / 2 if wells else state.middle(field)
        found = state.domains(field, threshold, bool(schedule.below))
        return {**_clocks(state), "field": field, "threshold": threshold, "below": int(bool(schedule.below)), **found}

    return Output("domains", schedule, DomainLog(directory.domains), measure, MOST_RECORDS["domains"])


def _autocorrelation(solver: Solver, directory: RunDirectory) -> Output:
    ageing, given = Ageing(solver, directory), solver.case.output.autocorrelation
    schedule, log = given and given.with_waiting_times(), RowLog(directory.autocorrelation)
    most = MOST_RECORDS["autocorrelation"]
    return Output("autocorrelation", schedule, log, lambda state, _: ageing.rows(state), most, resume=ageing.resume)


def _frames(solver: Solver, directory: RunDirectory) -> Output:
    schedule = solver.case.output.frames

    def measure(state: Moment, index: int) -> Record:
        assert schedule is not None
        pictures = state.pictures(schedule.size)
        return {"frame": Frame({**_clocks(state), "size": schedule.size}, pictures)}

    return Output("frames", schedule, FrameLog(directory), measure, MOST_RECORDS["frames"])


_OPTIONAL = {"domains": _domains, "autocorrelation": _autocorrelation, "frames": _frames}


def _clocks(state: Moment) -> dict[str, float]:
    return {"step": state.shown_step, "time": state.shown_time, **({} if state.tau is None else {"tau": state.tau})}


def _series_row(state: Moment, index: int) -> dict[str, float]:
    def of_each(quantity: str, values: Sequence[float]) -> dict[str, float]:
        return {of_field(quantity, name, state.names): value for name, value in zip(state.names, values, strict=True)}

    means, lows, highs = zip(*state.ranges(), strict=True)
    row = {
        "dt": state.dt,
        "energy": state.energy,
        **of_each("mean", means),
        "length": state.length,
        **of_each("minimum", lows),
        **of_each("maximum", highs),
    }
    return {**_clocks(state), **{name: value for name, value in row.items() if value is not None}}


def _columns(name: str, values: Any, directory: RunDirectory) -> dict[str, float]:
    columns = values if isinstance(values, Mapping) else {name: values}
    for key, value in columns.items():
        if not isinstance(key, str) or not _WORD.fullmatch(key) or key in ("step", "time", "tau"):
            raise InputError(f"the measurement {name} can't have a column called {key!r}")
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
            raise InputError(f"the measurement {name} must return numbers, not {value!r:.60}")
    directory.measurements.mkdir(exist_ok=True)
    return {key: float(value) for key, value in columns.items()}
