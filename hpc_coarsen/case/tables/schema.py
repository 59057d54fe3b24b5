"""The keys of a case. A key left as None has a default that depends on other keys; `defaults.py` fills it in."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    model_validator,
)

from hpc_coarsen.case.tables.data_tables import DataTable, MapTable, data_table
from hpc_coarsen.case.tables.initial_table import InitialTable
from hpc_coarsen.case.tables.model_table import ModelTable
from hpc_coarsen.case.tables.output_table import OutputTable
from hpc_coarsen.case.tables.values import (
    Count,
    Duration,
    Listed,
    NonNegative,
    Number,
    Positive,
    PositiveOrInfinite,
    Table,
    Whole,
    describe,
    one_of,
)
from hpc_coarsen.case.tables.vocabulary import Vocabulary
from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.formulas.tree import Solved, Tree, evaluate
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.models.domain.arrays import WEIGHT
from hpc_coarsen.models.from_model import NAME
from hpc_coarsen.models.mechanics.elasticity import tensor
from hpc_coarsen.models.mechanics.flow import PRESSURE, VELOCITY
from hpc_coarsen.models.summary import ELASTIC_ENERGY, KINETIC_ENERGY

LONGEST_AXIS = 2**22
MOST_MEMBERS = 100_000
DEFAULT_STOP = 1e4
DOMAIN_KEY = "grid.domain"  # which is also the name of its file among a case's data
CHECKS = ("rounding", "range", "collapse", "growth", "start")  # that stop a run


def _domain(given: Any) -> Any:
    """An expression, or the keys of a file."""
    if isinstance(given, dict):
        try:
            table = data_table(given)
        except InputError as error:
            raise ValueError(str(error)) from None
        if isinstance(table, MapTable):
            return table.given()
    elif given is None or isinstance(given, str):
        return given
    raise ValueError('should be an expression that is positive inside, or a file, as in { file = "pores.tif" }')


class GridTable(Table):
    """The keys of [grid]. Any two of `size`, `shape` and `spacing` give the third."""

    size: Annotated[list[Positive], Listed] | None = None
    shape: Annotated[list[Annotated[Count, Field(le=LONGEST_AXIS)]], Listed] = Field(default=[512, 512])
    spacing: Annotated[list[Positive], Listed] = Field(default=[1.0])
    boundary: Annotated[list[Annotated[str, one_of("periodic", "no-flux")]], Listed] = Field(default=["periodic"])
    laplacian: Annotated[str, one_of("spectral", "isotropic", "standard")] = "spectral"
    precision: Annotated[str, one_of("double", "single")] = "double"
    dealias: bool | None = None
    refine: bool = True
    domain: Annotated[Any, BeforeValidator(_domain)] = None

    @model_validator(mode="after")
    def _axes(self) -> Self:
        key = "shape" if self.size is None or self.has("shape") else "size"
        count = len(getattr(self, key))
        if count not in (1, 2, 3):
            raise ValueError(f"{key} should have one, two or three axes, as in [256, 256], not {count}")
        for name, what in (("size", "number"), ("spacing", "number"), ("boundary", "word")):
            if len(getattr(self, name) or [0]) not in (1, count):
                raise ValueError(f"{name} should be one {what}, or one for each of the {count} axes")
        if self.dealias and self.domain is not None:
            raise ValueError("dealias can't be used with a domain, whose edge needs all the waves of the grid")
        if self.size is not None:
            self._fit_to_size(self.size * (count // len(self.size)))
        return self

    def _fit_to_size(self, size: list[float]) -> None:
        """Set the shape and the spacing, without marking them as given. With neither, `defaults.py` chooses again."""
        spacing = self.spacing * (len(size) // len(self.spacing))
        shape = self.shape
        if not self.has("shape"):
            counts = (
                [side / h for side, h in zip(size, spacing, strict=True)] if self.has("spacing") else [64] * len(size)
            )
            if max(counts) > LONGEST_AXIS:
                raise ValueError(
                    f"size over spacing is {max(counts):.3g}, and an axis has at most {LONGEST_AXIS:,} points"
                )
            shape = [math.ceil(count * (1 - 1e-9)) for count in counts]
        fitted = [side / n for side, n in zip(size, shape, strict=True)]
        if self.has("shape") and self.has("spacing") and not all(map(math.isclose, fitted, spacing)):
            raise ValueError("size is not shape times spacing; give only two of the three")
        vars(self).update(shape=shape, spacing=fitted if len(set(fitted)) > 1 else fitted[:1])

    def has(self, key: str) -> bool:
        """Whether a key was given, or has been chosen since."""
        return key in self.model_fields_set

    def given(self) -> dict[str, Any]:
        """The keys that have a value. Those that are still to be chosen, or that follow from `size`, are left out."""
        waiting = ["refine", *(("shape", "spacing") if self.size else ())]
        return {key: value for key, value in super().given().items() if self.has(key) or key not in waiting}

    def with_shape(self, shape: Sequence[int]) -> GridTable:
        """The same box with other points."""
        if list(shape) == self.shape:
            return self.model_copy(update={"size": None, "shape": self.shape, "spacing": self.spacing})
        sides = self.build().lengths
        spacing = [side / n for side, n in zip(sides, shape, strict=True)]
        return self.model_copy(update={"size": None, "shape": list(shape), "spacing": spacing})

    def build(self) -> Grid:
        """The grid that these keys describe."""
        spacing = self.spacing * len(self.shape) if len(self.spacing) == 1 else self.spacing
        walls = [axis for axis in range(len(self.shape)) if self.boundary[axis % len(self.boundary)] == "no-flux"]
        has_domain = self.domain is not None
        return Grid(tuple(self.shape), tuple(spacing), self.laplacian, tuple(walls), bool(self.dealias), has_domain)


class SchemeTable(Table):
    """The keys of [scheme]."""

    alternatives = (("dt",), ("A",), ("tolerance",))

    name: Annotated[str, one_of("bdf2", "eyre", "euler", "langevin")] = "bdf2"
    a1: Number | None = None
    a2: Number | None = None
    dt: PositiveOrInfinite | None = None
    A: Positive | None = None
    tolerance: Annotated[Positive, Field(ge=1e-10, le=0.1)] | None = None

    def given(self) -> dict[str, Any]:
        """The keys that have a value. The name is left out until it is chosen, as noise has another default."""
        return {key: value for key, value in super().given().items() if key in self.model_fields_set}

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
    """The keys of [stop]."""

    time: NonNegative | None = None
    tau: Positive | None = None
    energy: Number | None = None
    steps: Whole | None = None
    wall_time: Duration | None = None
    despite: Annotated[list[Annotated[str, one_of(*CHECKS)]], Listed] | None = None

    def goals(self) -> dict[str, float]:
        """The keys that finish the run, with their values. `wall_time` only ends a job."""
        return {key: value for key, value in self.given().items() if key not in ("wall_time", "despite")}


class EnsembleTable(Table):
    """The keys of [ensemble]."""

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

    @model_validator(mode="after")
    def _expressions_can_be_read(self) -> Self:
        for name in set(self.initial.fields or ()).intersection(self.model.solved_names):
            raise ValueError(f"initial.{name}: a solved field has no start; model.fields.{name}.guess helps to find it")
        for name in set(self.initial.fields or ()) - {*self.model.names, *self.model.counted}:
            raise ValueError(f"initial.{name}: the model has no such field; {suggestion(name, self.model.names)}")
        built_in = [*(each.name for each in self.solved), *([KINETIC_ENERGY] if self.model.flow else [])]
        for name in (name for name in (*self.model.names, *self.model.solved_names) if name.lower() in built_in):
            raise ValueError(f"model.fields: in this case the name {name} already has a meaning; choose another")
        built_in += self.model.solved_names
        self.output.check_names(self.model.names, self.model.counted, len(self.grid.shape), built_in)
        self.vocabulary(reads_files=False)
        return self

    def vocabulary(self, reads_files: bool = True) -> Vocabulary:
        """The names that this case's expressions may use. Making it reads each expression once, and so checks them.

        Unless it `reads_files`, the parameters that are data have stand-ins, and its trees serve only such checks.
        """
        model = self.model
        found = Vocabulary(model, self.grid.build(), self.solved, reads_files)
        found.energy("model.energy", model.energy)
        if isinstance(self.grid.domain, str):
            found.shape(DOMAIN_KEY, self.grid.domain)
        if isinstance(temperature := found.load("model.temperature", model.temperature), float) and temperature < 0:
            raise InputError("model.temperature is negative")
        tables: dict[str, Any] = {f"model.fields.{name}": table for name, table in (model.fields or {}).items()}
        for key, table in {"model": model, **tables}.items():
            found.mobility(f"{key}.mobility", table.mobility, "")
            found.constant(f"{key}.kappa", table.kappa, "")
            found.spectral(f"{key}.linear", table.linear, "")
            found.rate(f"{key}.source", table.source, "")
            for text in _of_each_side(table.flux):
                found.rate(f"{key}.flux", text, "")
            for text in _of_each_side(table.value):
                found.wall_value(f"{key}.value", text, "")
        for name in model.solved_names:
            found.condition(f"model.fields.{name}.solve", tables[f"model.fields.{name}"].solve)
            found.material(f"model.fields.{name}.guess", tables[f"model.fields.{name}"].guess)
        for text in _of_each_side(model.wall_energy):
            found.energy("model.wall_energy", text)
        if model.flow:
            found.energy("model.flow.viscosity", model.flow.viscosity)
            for key in ("density", "friction"):
                found.constant(f"model.flow.{key}", getattr(model.flow, key))
            found.vector("model.flow.force", model.flow.force, may_vary=True)
            for side, velocity in (model.flow.wall_velocity or {}).items():
                found.vector(f"model.flow.wall_velocity.{side}", velocity, may_vary=False)
        if model.elasticity:
            for key, given in model.elasticity.given().items():
                for text in _of_each_side(given):
                    (found.load if key in ("stress", "strain") else found.material)(f"model.elasticity.{key}", text)
        for name, start in {"": self.initial, **(self.initial.fields or {})}.items():
            if start.expression is not None:
                found.start(f"initial.{name}{'.' if name else ''}expression", start.expression, "")
        if self.initial.velocity is not None:
            found.start_vector("initial.velocity", self.initial.velocity)
        for name, text in (self.output.quantities or {}).items():
            found.rate(f"output.quantities.{name}", text)
        return found

    def data_tables(self) -> dict[str, DataTable]:
        """The parameters that are data, and the domain if it is from a file."""
        domain = self.grid.domain
        return self.model.data_tables() | ({DOMAIN_KEY: data_table(domain)} if isinstance(domain, dict) else {})

    @property
    def solved(self) -> tuple[Solved, ...]:
        """What flow, elasticity or a domain adds to the names that expressions may use."""
        dimension = len(self.grid.shape)
        found: list[Solved] = []
        if self.model.elasticity:
            found += [Solved(ELASTIC_ENERGY), *tensor("stress", dimension), *tensor("strain", dimension)]
        if self.model.flow:
            found += [*VELOCITY[:dimension], PRESSURE]
        if self.grid.domain is not None:
            found.append(WEIGHT)
        return tuple(found)

    @property
    def series_quantities(self) -> list[str]:
        """The names of the quantities whose means are in the series."""
        systems = {KINETIC_ENERGY: self.model.flow, ELASTIC_ENERGY: self.model.elasticity}
        return [*(energy for energy, table in systems.items() if table), *(self.output.quantities or ())]

    @property
    def velocity_names(self) -> list[str]:
        """The names of the components of the flow, if there is one."""
        return [each.name for each in VELOCITY[: len(self.grid.shape)] if self.model.flow]

    @property
    def quantity_names(self) -> list[str]:
        """The names of all the quantities that outputs may hold."""
        return list(
            dict.fromkeys([*self.series_quantities, *(each.name for each in self.solved), *self.model.solved_names])
        )

    def also(self, output: str) -> list[str]:
        """The quantities that an output holds beside the fields. Snapshots and frames always hold the solved fields,
        the velocity and the weight of a domain.
        """
        always = [*self.model.solved_names, *self.velocity_names] if output in ("fields", "frames") else []
        if output in ("fields", "frames") and self.grid.domain is not None:
            always.append(WEIGHT.name)
        return list(dict.fromkeys([*self.output.also(output), *always]))

    @property
    def is_heated(self) -> bool:
        """Whether it has thermal noise."""
        return self._temperature(reads_files=False) != 0

    @property
    def temperature(self) -> Tree:
        """kT, in the units of F. It may depend on t."""
        return self._temperature(reads_files=True)

    @property
    def highest_temperature(self) -> float:
        """Roughly the largest kT up to the stop."""
        times = (self.stop.time or DEFAULT_STOP) * np.linspace(0, 1, 1001)
        return float(np.nanmax(evaluate(self.temperature, {"t": times}), initial=0.0))

    def _temperature(self, reads_files: bool) -> Tree:
        given = self.model.temperature
        return self.vocabulary(reads_files).load("model.temperature", given) if isinstance(given, str) else given or 0.0

    def with_grid(self, grid: GridTable) -> Case:
        """This case with another [grid]."""
        return self.model_copy(update={"grid": grid})

    def starts(self) -> dict[str, InitialTable]:
        """Each field's start, by its name."""
        return {name: self.start(name) for name in self.model.names}

    def start(self, name: str) -> InitialTable:
        """One field's start."""
        return self.initial.of(name, self.model.table_name(name))

    def with_starts(self, starts: Mapping[str, InitialTable]) -> Case:
        """This case with another start for each field."""
        initial = starts[NAME] if self.model.fields is None else InitialTable(fields=dict(starts))
        return self.model_copy(update={"initial": initial.model_copy(update={"velocity": self.initial.velocity})})

    @property
    def has_noise(self) -> bool:
        """Whether another seed would give another run. The case must have its defaults."""
        return any(start.seed is not None for start in self.starts().values())

    def with_seeds_moved(self, by: int) -> Case:
        """This case with a number added to each of its seeds."""
        starts = self.starts()
        for name, start in starts.items():
            starts[name] = start if start.seed is None else start.model_copy(update={"seed": start.seed + by})
        return self.with_starts(starts)

    def given(self) -> dict[str, Any]:
        """The keys that have a value, by table."""
        return {name: getattr(self, name).given() for name in Case.model_fields}


def key_of_data(name: str) -> str:
    """The key that gives one of a case's `data_tables`."""
    return name if name == DOMAIN_KEY else f"model.parameters.{name}"


def _of_each_side(given: Any) -> list[str | None]:
    return list(given.values()) if isinstance(given, dict) else [given]
