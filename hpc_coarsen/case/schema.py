"""The keys of a case. A key left as None has a default that depends on other keys; `defaults.py` fills it in."""

from __future__ import annotations

import os
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from hpc_coarsen.case.expression import Expression
from hpc_coarsen.case.values import (
    Count,
    Duration,
    Listed,
    NonNegative,
    Number,
    Positive,
    PositiveOrInfinite,
    Table,
    Whole,
    one_of,
)
from hpc_coarsen.errors import InputError
from hpc_coarsen.spectral.grid import Grid

LONGEST_AXIS = 2**22
MOST_PER_DECADE = 10_000
MOST_MEMBERS = 100_000

FilePath = Annotated[str, BeforeValidator(lambda path: os.fspath(path) if isinstance(path, os.PathLike) else path)]


class ModelTable(Table):
    name: str = "cahn-hilliard"
    mobility: Positive | None = None
    kappa: Positive | None = None
    wells: list[Number] | None = None
    height: Positive | None = None
    r: Number | None = None
    B: Positive | None = None
    file: FilePath | None = None
    parameters: dict[str, Any] | None = None

    @field_validator("wells")
    @classmethod
    def _two_wells(cls, wells: list[float] | None) -> list[float] | None:
        if wells is not None and (len(wells) != 2 or wells[0] == wells[1]):
            raise ValueError("should be two different numbers")
        return wells and sorted(wells)


class GridTable(Table):
    shape: Annotated[list[Annotated[Count, Field(le=LONGEST_AXIS)]], Listed] = Field(default=[512, 512])
    spacing: Annotated[list[Positive], Listed] = Field(default=[1.0])
    laplacian: Annotated[str, one_of("spectral", "isotropic", "standard")] = "spectral"
    precision: Annotated[str, one_of("double", "single")] = "double"

    @model_validator(mode="after")
    def _axes(self) -> Self:
        if len(self.shape) not in (2, 3):
            raise ValueError(f"shape should have two or three axes, as in [256, 256], not {len(self.shape)}")
        if len(self.spacing) not in (1, len(self.shape)):
            raise ValueError(f"spacing should be one number, or one for each of the {len(self.shape)} axes")
        return self

    def build(self) -> Grid:
        spacing = self.spacing * len(self.shape) if len(self.spacing) == 1 else self.spacing
        return Grid(tuple(self.shape), tuple(spacing), self.laplacian)


class InitialTable(Table):
    alternatives = (("mean", "amplitude", "seed"), ("file", "dataset"), ("expression",), ("from_python",))

    mean: Number | None = None
    amplitude: NonNegative | None = None
    seed: Whole | None = None
    file: FilePath | None = None
    dataset: str | None = None
    expression: str | None = None
    from_python: bool | None = None

    @field_validator("expression", mode="before")
    @classmethod
    def _parses(cls, text: Any) -> Any:
        if isinstance(text, int | float) and not isinstance(text, bool):
            text = repr(text)
        if isinstance(text, str):
            Expression(text)
        return text

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file is not None and self.expression is not None:
            raise ValueError("give file or expression, not both")
        if self.dataset is not None and self.file is None:
            raise ValueError("dataset names an array in a file, and there is no file")
        return self


class SchemeTable(Table):
    alternatives = (("dt",), ("A",), ("tolerance",))

    name: Annotated[str, one_of("bdf2", "eyre", "euler")] = "bdf2"
    a1: Number | None = None
    a2: Number | None = None
    dt: PositiveOrInfinite | None = None
    A: Positive | None = None
    tolerance: Annotated[Positive, Field(ge=1e-10, le=0.1)] | None = None

    @model_validator(mode="after")
    def _fits_the_scheme(self) -> Self:
        drivers = [key for key in ("dt", "A", "tolerance") if getattr(self, key) is not None]
        if len(drivers) > 1:
            raise ValueError(f"give only one of dt, A and tolerance, not {' and '.join(drivers)}")
        if self.name != "eyre" and (self.a1 is not None or self.a2 is not None):
            raise ValueError(f'a1 and a2 belong to name = "eyre", and the scheme is {self.name}')
        if self.name != "eyre" and self.dt == float("inf"):
            raise ValueError(f'dt = inf needs name = "eyre", and the scheme is {self.name}')
        if self.name != "bdf2" and self.tolerance is not None:
            raise ValueError(f'tolerance needs name = "bdf2", and the scheme is {self.name}')
        return self


class StopTable(Table):
    time: NonNegative | None = None
    tau: Positive | None = None
    energy: Number | None = None
    steps: Whole | None = None
    wall_time: Duration | None = None

    def goals(self) -> dict[str, float]:
        return {key: value for key, value in self.given().items() if key != "wall_time"}


class Schedule(Table):
    """When an output is recorded: whenever any of its keys says so."""

    alternatives = (("every",), ("per_decade", "start"), ("at",), ("steps",), ("wall_time",))

    every: Positive | None = None
    per_decade: Annotated[Positive, Field(le=MOST_PER_DECADE)] | None = None
    start: Positive | None = None
    at: Annotated[list[NonNegative], Listed] | None = None
    steps: Count | None = None
    wall_time: Duration | None = None

    @field_validator("at")
    @classmethod
    def _in_order(cls, marks: list[float] | None) -> list[float] | None:
        return marks and sorted(set(marks))

    @model_validator(mode="after")
    def _start_has_a_use(self) -> Self:
        if self.start is not None and self.per_decade is None:
            raise ValueError("start says where per_decade begins, and there is no per_decade")
        return self


def _schedule_or_off(value: Any) -> Any:
    if value is not False and value is not None and not isinstance(value, dict | Schedule):
        raise ValueError("should be false, or a schedule such as { every = 10 } or { per_decade = 5 }")
    return None if value is False else value


ScheduleOrOff = Annotated[Schedule | None, BeforeValidator(_schedule_or_off)]
OUTPUTS = ("series", "structure", "fields", "checkpoint")


class OutputTable(Table):
    clock: Annotated[str, one_of("time", "tau")] | None = None
    series: ScheduleOrOff = Schedule(per_decade=20)
    structure: ScheduleOrOff = Schedule(per_decade=10)
    fields: ScheduleOrOff = Schedule(per_decade=1)
    checkpoint: ScheduleOrOff = Schedule(wall_time=1800)
    picture: bool = True

    def given(self) -> dict[str, Any]:
        return {**super().given(), **{name: False for name in OUTPUTS if getattr(self, name) is None}}


class EnsembleTable(Table):
    members: Annotated[Count, Field(le=MOST_MEMBERS)] = 1


class Case(Table):
    """Everything that defines a run. The keywords are the tables of a case file, as dictionaries:

    >>> case = Case(model={"name": "allen-cahn"}, grid={"shape": [256, 256]}, stop={"time": 100})
    """

    model: ModelTable = ModelTable()
    grid: GridTable = GridTable()
    initial: InitialTable = InitialTable()
    scheme: SchemeTable = SchemeTable()
    stop: StopTable = StopTable()
    output: OutputTable = OutputTable()
    ensemble: EnsembleTable = EnsembleTable()

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise InputError(describe(error)) from None

    @model_validator(mode="before")
    @classmethod
    def _keys_are_in_tables(cls, given: Any) -> Any:
        for key in set(given) - set(cls.model_fields):
            homes = [name for name, field in cls.model_fields.items() if key in type(field.default).model_fields]
            if homes:
                raise ValueError(f"{key} belongs in a table: did you mean {homes[0]}.{key}?")
        return given

    def given(self) -> dict[str, Any]:
        return {name: getattr(self, name).given() for name in Case.model_fields}


def describe(error: ValidationError) -> str:
    """The first problem, by its key."""
    problem = error.errors()[0]
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "value_error":
        text = str(problem["ctx"]["error"])
    elif problem["type"] == "model_type":
        text = f"should be a table of keys, not {problem['input']!r:.60}"
    else:
        text = f"{problem['msg'].removeprefix('Input ').split(', unable')[0]}, not {problem['input']!r:.60}"
    return f"{key}: {text}" if key else text
