"""The keys of [output]: what is recorded, and when."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hpc_coarsen.case.tables.values import Count, Duration, Listed, NonNegative, Number, Positive, Table, one_of

MOST_PER_DECADE = 10_000
MOST_WAITING_TIMES = 100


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


class DomainSchedule(Schedule):
    """When domains are found, in which field, and on which side of which threshold."""

    usual_per_decade = 5.0

    threshold: Number | None = None
    field: str | None = None
    below: bool | None = None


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


class FrameSchedule(Schedule):
    """When a movie's frames are made, and how many pixels they may have along a side."""

    usual_per_decade = 20.0

    size: Annotated[Count, Field(ge=16, le=4096)] = 512


def _schedule_or_off(value: Any) -> Any:
    if value is not False and value is not None and not isinstance(value, dict | Schedule):
        raise ValueError("should be false, or a schedule such as { every = 10 } or { per_decade = 5 }")
    return None if value is False else value.given() if isinstance(value, Schedule) else value


OrOff = BeforeValidator(_schedule_or_off)
ScheduleOrOff = Annotated[Schedule | None, OrOff]


class OutputTable(Table):
    """The keys of [output]. Each output's key holds its schedule. An output that is off by default is optional."""

    clock: Annotated[str, one_of("time", "tau")] | None = None
    series: Annotated[SeriesSchedule | None, OrOff] = SeriesSchedule(per_decade=20)
    structure: ScheduleOrOff = Schedule(per_decade=10)
    fields: ScheduleOrOff = Schedule(per_decade=1)
    checkpoint: ScheduleOrOff = Schedule(wall_time=1800)
    domains: Annotated[DomainSchedule | None, OrOff] = None
    autocorrelation: Annotated[AgeingSchedule | None, OrOff] = None
    frames: Annotated[FrameSchedule | None, OrOff] = None
    picture: bool = True

    @property
    def optional(self) -> list[str]:
        """The names of the optional outputs that are on."""
        return [name for name in OPTIONAL_OUTPUTS if getattr(self, name) is not None]

    def given(self) -> dict[str, Any]:
        return {**super().given(), **{name: False for name in OUTPUTS if getattr(self, name) is None}}


OUTPUTS = tuple(name for name in OutputTable.model_fields if name not in ("clock", "picture"))
OPTIONAL_OUTPUTS = tuple(name for name in OUTPUTS if OutputTable.model_fields[name].default is None)
