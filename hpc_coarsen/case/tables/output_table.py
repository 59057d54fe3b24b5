"""The keys of [output]: what is recorded, and when."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hpc_coarsen.case.tables.values import Count, Duration, Listed, NonNegative, Number, Positive, Table, Text, one_of
from hpc_coarsen.errors import suggestion

MOST_PER_DECADE = 10_000
MOST_WAITING_TIMES = 100
RANGE = ("mean", "minimum", "maximum")
RESERVED_NAMES = ("step", "time", "tau", "dt", "energy", "length", *RANGE, "members", "x", "y", "z", "k", "modes")


class Schedule(Table):
    """When an output is recorded: whenever any of its keys says so."""

    alternatives = (("every",), ("per_decade", "start"), ("at",), ("steps",), ("wall_time",))
    most_records: ClassVar[int] = 10**5
    usual_per_decade: ClassVar[float] = 10.0  # for an optional output that is turned on with no times

    every: Positive | None = None
    per_decade: Annotated[Positive, Field(le=MOST_PER_DECADE)] | None = None
    start: Positive | None = None
    at: Annotated[list[NonNegative], Listed] | None = None
    steps: Count | None = None
    wall_time: Duration | None = None

    @property
    def is_empty(self) -> bool:
        """Whether no key says when to record."""
        return all(getattr(self, key) is None for key in Schedule.model_fields)

    def in_full(self) -> Schedule:
        """This schedule, with the times that its other keys imply."""
        return self

    @field_validator("at")
    @classmethod
    def _in_order(cls, marks: list[float] | None) -> list[float] | None:
        return marks and sorted(set(marks))

    @model_validator(mode="after")
    def _start_has_a_use(self) -> Self:
        if self.start is not None and self.per_decade is None:
            raise ValueError("start says where per_decade begins, and there is no per_decade")
        return self


class SeriesSchedule(Schedule):
    """The schedule of an output whose records are rows of text, of which there may be very many."""

    most_records = 10**7


class ScheduleOfArrays(Schedule):
    """The schedule of an output that holds the fields, and `also` some quantities."""

    usual_per_decade = 1.0

    also: Annotated[list[str], Listed] | None = None


class ProfileSchedule(ScheduleOfArrays):
    """When profiles are taken, and along which axis. Unless given, that is the last with walls, or else the last."""

    usual_per_decade = 10.0

    along: Annotated[str, one_of("x", "y", "z")] | None = None


class SpectrumSchedule(Schedule):
    """When S is recorded against the wavevector, up to which |k| along an axis, and in how many bins at most."""

    usual_per_decade = 2.0

    size: Annotated[Count, Field(ge=3, le=1025)] = 129
    largest_k: Positive | None = None


class UnitLabels(Table):
    """The names of the case's units, for the axes of figures."""

    length: Annotated[str, Field(max_length=40)] | None = None
    time: Annotated[str, Field(max_length=40)] | None = None
    energy: Annotated[str, Field(max_length=40)] | None = None


class DomainSchedule(Schedule):
    """When domains are found, in which field, and on which side of which threshold."""

    usual_per_decade = 5.0

    threshold: Number | None = None
    field: str | None = None
    below: bool | None = None
    track: bool | None = None


class AgeingSchedule(SeriesSchedule):
    """When the autocorrelation is measured, and from which waiting times."""

    waiting: Annotated[list[NonNegative], Listed] = Field(default=[])

    @field_validator("waiting")
    @classmethod
    def _waiting_in_order(cls, marks: list[float]) -> list[float]:
        return sorted({mark + 0.0 for mark in marks})  # −0.0 is 0.0

    @model_validator(mode="after")
    def _has_waiting_times(self) -> Self:
        if not 0 < len(self.waiting) <= MOST_WAITING_TIMES:
            raise ValueError(f"give 1 to {MOST_WAITING_TIMES} waiting times, as in waiting = [10, 100]")
        return self

    def in_full(self) -> Schedule:
        return self.model_copy(update={"at": sorted({*(self.at or ()), *self.waiting})})


class FrameSchedule(ScheduleOfArrays):
    """When a movie's frames are made, and how many pixels they may have along a side."""

    usual_per_decade = 20.0

    size: Annotated[Count, Field(ge=16, le=4096)] = 512


def _schedule_or_off(value: Any) -> Any:
    if value is not False and value is not None and not isinstance(value, dict | Schedule):
        raise ValueError("should be false, or a schedule such as { every = 10 } or { per_decade = 5 }")
    return None if value is False else value.given() if isinstance(value, Schedule) else value


def _without_false(table: Any) -> Any:
    return {key: value for key, value in table.items() if value is not False} if isinstance(table, dict) else table


OrOff = BeforeValidator(_schedule_or_off)
ScheduleOrOff = Annotated[Schedule | None, OrOff]


class OutputTable(Table):
    """The keys of [output]. Each output's key holds its schedule. An output that is off by default is optional."""

    clock: Annotated[str, one_of("time", "tau")] | None = None
    series: Annotated[SeriesSchedule | None, OrOff] = SeriesSchedule(per_decade=20)
    structure: ScheduleOrOff = Schedule(per_decade=10)
    fields: Annotated[ScheduleOfArrays | None, OrOff] = ScheduleOfArrays(per_decade=1)
    checkpoint: ScheduleOrOff = Schedule(wall_time=1800)
    domains: Annotated[DomainSchedule | None, OrOff] = None
    autocorrelation: Annotated[AgeingSchedule | None, OrOff] = None
    frames: Annotated[FrameSchedule | None, OrOff] = None
    profiles: Annotated[ProfileSchedule | None, OrOff] = None
    spectrum: Annotated[SpectrumSchedule | None, OrOff] = None
    quantities: Annotated[dict[str, Text] | None, BeforeValidator(_without_false)] = None
    units: UnitLabels | None = None
    picture: bool = True

    @property
    def optional(self) -> list[str]:
        """The names of the optional outputs that are on."""
        return [name for name in OPTIONAL_OUTPUTS if getattr(self, name) is not None]

    def also(self, output: str) -> list[str]:
        """The quantities that an output holds beside the fields."""
        return list(dict.fromkeys(getattr(getattr(self, output), "also", None) or ()))

    def check_names(
        self, fields: Sequence[str], counted: Collection[str], dimension: int, built_in: Sequence[str]
    ) -> None:
        """Refuse a quantity whose name is taken, and an output that names something which the case does not have.
        `built_in` are the quantities that the model brings with it.
        """
        quantities = list(self.quantities or ())
        taken = dict.fromkeys(RESERVED_NAMES, "has a meaning in the output")
        taken |= {f"{each}_{name}".lower(): "is a column of the series" for each in RANGE for name in fields}
        taken |= {name.lower(): "is a field" for name in (*fields, *counted)}
        taken |= {
            name.lower(): "is a quantity of the model"
            for name in built_in
            if "".join((self.quantities or {}).get(name, "").split()) != name
        }
        for name in quantities:
            if not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII):
                raise ValueError(
                    f"output.quantities: a name is a letter followed by letters, digits or _, not {name!r:.60}"
                )
            if name.lower() in taken or name.endswith("_error"):
                clash = taken.get(name.lower(), "would be an ensemble's error")
                raise ValueError(f"output.quantities.{name}: the name {name} already {clash}; choose another")
            taken[name.lower()] = "is another quantity's"
        quantities += built_in
        for output, name in ((each, name) for each in OUTPUTS for name in self.also(each)):
            if name not in quantities:
                hint = suggestion(name, quantities) if quantities else "define it in output.quantities"
                raise ValueError(f"output.{output}.also: there is no quantity called {name!r}; {hint}")
        if self.domains:
            if (name := self.domains.field or fields[0]) not in (known := (*fields, *counted, *quantities)):
                raise ValueError(f"output.domains.field: there is no {name!r}; {suggestion(name, known)}")
            if name in counted and (self.domains.threshold is not None or self.domains.below):
                raise ValueError(
                    f"output.domains: a grain is where a member of {name} is largest, so it has no threshold"
                )
        if self.profiles:
            if "xyz".index(self.profiles.along or "x") >= dimension:
                raise ValueError(f"output.profiles.along: the grid has only {' and '.join('xyz'[:dimension])}")
            for name in sorted({"step", "tau", "members"}.intersection(fields)):
                raise ValueError(
                    f"output.profiles: profiles.h5 has a {name} of its own, so no field can have that name"
                )
        if self.spectrum and dimension == 1:
            raise ValueError("output.spectrum: a line has no directions; output.structure gives its S(k)")

    def given(self) -> dict[str, Any]:
        return {**super().given(), **{name: False for name in OUTPUTS if getattr(self, name) is None}}


OUTPUTS = tuple(name for name in OutputTable.model_fields if name not in ("clock", "quantities", "units", "picture"))
OPTIONAL_OUTPUTS = tuple(name for name in OUTPUTS if OutputTable.model_fields[name].default is None)
