"""The keys of [model]."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    PlainSerializer,
    PrivateAttr,
    WrapValidator,
    field_validator,
    model_validator,
)

from hpc_coarsen.case.tables.data_tables import Content, DataTable, data_table
from hpc_coarsen.case.tables.mechanics_tables import ElasticityTable, FlowTable
from hpc_coarsen.case.tables.values import (
    Count,
    FilePath,
    Mobilities,
    NonNegativeOrText,
    Number,
    Positive,
    Table,
    Text,
    canonical,
    choose,
)
from hpc_coarsen.errors import about
from hpc_coarsen.models.built_in import BUILT_IN
from hpc_coarsen.models.domain.arrays import EDGE
from hpc_coarsen.models.from_model import NAME
from hpc_coarsen.models.text.wall_stencils import SIDES

MOST_FIELDS = 64


def _by_side(value: Any, handler: Callable[[Any], Any]) -> Any:
    """One value for every wall, or a table of them."""
    if not isinstance(value, dict):
        return value if value is None else handler({"": value})[""]
    return handler({choose(side, (*SIDES, EDGE), "side"): each for side, each in value.items() if each is not False})


def _without_numpy(value: Any) -> Any:
    """A value with Python's own numbers and lists in place of NumPy's, so that a case file can hold it."""
    if isinstance(value, list):
        return list(map(_without_numpy, value))
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _for_walls(kind: Any) -> Any:
    return Annotated[dict[str, kind], WrapValidator(_by_side), PlainSerializer(lambda value: value)]


class FieldTable(Table):
    """The keys of [model.fields.NAME]. What a stepped field does not give, it takes from [model]."""

    count: Annotated[Count, Field(le=MOST_FIELDS)] | None = None
    conserved: bool | None = None
    advected: bool | None = None
    mobility: Mobilities = None
    kappa: NonNegativeOrText = None
    linear: Text | None = None
    source: Text | None = None
    flux: _for_walls(Text) = None  # type: ignore[valid-type]
    value: _for_walls(Text) = None  # type: ignore[valid-type]
    solve: Text | None = None
    guess: Text | None = None

    @model_validator(mode="after")
    def _is_stepped_or_solved(self) -> Self:
        if self.solve is None and self.guess is not None:
            raise ValueError("guess is where the search for a solved field begins, and this field has no solve")
        for key in ("count", "mobility", "source", "conserved", "advected"):
            if self.solve is not None and getattr(self, key) not in (None, False):
                raise ValueError(f"a field with solve is not stepped in time, so it takes no {key}")
        return self


SHARED_KEYS = ("mobility", "kappa", "linear", "source", "flux", "value")  # those that [model] has too


class ModelTable(Table):
    """The keys of [model]. docs/equations.md says what each means."""

    alternatives = (("energy",), ("wells", "height", "r"))

    name: str = "cahn-hilliard"
    energy: Text | None = None
    mobility: Mobilities = None
    kappa: NonNegativeOrText = None
    linear: Text | None = None
    source: Text | None = None
    temperature: NonNegativeOrText = None
    wells: list[Number] | None = None
    height: Positive | None = None
    r: Number | None = None
    B: Positive | None = None
    contact_angle: _for_walls(Annotated[Number, Field(ge=0, le=180)]) = None  # type: ignore[valid-type]
    wall_energy: _for_walls(Text) = None  # type: ignore[valid-type]
    flux: _for_walls(Text) = None  # type: ignore[valid-type]
    value: _for_walls(Text) = None  # type: ignore[valid-type]
    flow: FlowTable | None = None
    elasticity: ElasticityTable | None = None
    file: FilePath | None = None
    parameters: dict[str, Any] | None = None
    fields: dict[str, FieldTable] | None = None

    _contents: Mapping[str, Content] = PrivateAttr(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the fields that are stepped, with the members in place of a counted one."""
        counted = self.counted
        stepped = [name for name, table in (self.fields or {}).items() if table.solve is None]
        return tuple(each for name in stepped or [NAME] for each in counted.get(name, [name]))

    @property
    def solved_names(self) -> tuple[str, ...]:
        """The names of the fields that are solved for."""
        return tuple(name for name, table in (self.fields or {}).items() if table.solve is not None)

    @property
    def contents(self) -> Mapping[str, Content]:
        """What has been read from the files of the parameters that are data, by their names."""
        return self._contents

    def with_contents(self, contents: Mapping[str, Content]) -> Self:
        """This table, with the contents of some more files."""
        table = self.model_copy()
        table._contents = {**self._contents, **contents}  # noqa: SLF001  # a copy of this very class
        return table

    def data_tables(self) -> dict[str, DataTable]:
        """The parameters that are data. Those of a model from a file are its own business."""
        found = {}
        for name, value in (self.parameters or {}).items():
            if isinstance(value, dict) and self.file is None:
                with about(f"model.parameters.{name}"):
                    found[name] = data_table(value)
        return found

    @property
    def counted(self) -> dict[str, tuple[str, ...]]:
        """The members of each counted field."""
        counts = {name: table.count for name, table in (self.fields or {}).items()}
        return {name: tuple(f"{name}{i + 1}" for i in range(count)) for name, count in counts.items() if count}

    def table_name(self, field: str) -> str:
        """The name of a field's table: its own, or that of the counted field of which it is a member."""
        return next((name for name, members in self.counted.items() if field in members), field)

    def text_keys(self) -> list[str]:
        """The given keys that make this an equation written as expressions."""
        keys = ("energy", "linear", "source", "contact_angle", "wall_energy", "flux", "value", "fields")
        given = [key for key in (*keys, "flow", "elasticity") if getattr(self, key) is not None]
        if isinstance(self.mobility, str | list | dict) or self.mobility == 0:
            given.append("mobility")
        if isinstance(self.kappa, str):
            given.append("kappa")
        return given

    def field_tables(self) -> dict[str, FieldTable]:
        """Each table of [model.fields], with what it leaves out taken from [model]."""
        shared = {key: getattr(self, key) for key in SHARED_KEYS}
        conserved = all(each.is_conserved for name, each in BUILT_IN.items() if canonical(name) == canonical(self.name))
        tables = self.fields or {NAME: FieldTable()}
        of_stepped = {**shared, "conserved": conserved}
        return {
            name: table.with_defaults(**of_stepped) if table.solve is None else table.with_defaults(kappa=0.0)
            for name, table in tables.items()
        }

    @field_validator("parameters")
    @classmethod
    def _plain_numbers(cls, parameters: dict[str, Any] | None) -> dict[str, Any] | None:
        return parameters and {name: _without_numpy(value) for name, value in parameters.items()}

    @field_validator("wells")
    @classmethod
    def _two_wells(cls, wells: list[float] | None) -> list[float] | None:
        if wells is not None and (len(wells) != 2 or wells[0] == wells[1]):
            raise ValueError("should be two different numbers")
        return wells and sorted(wells)

    @field_validator("fields")
    @classmethod
    def _some_fields(cls, fields: dict[str, FieldTable] | None) -> dict[str, FieldTable] | None:
        if fields is not None and not 0 < len(fields) <= MOST_FIELDS:
            raise ValueError(f"should have a table for each of 1 to {MOST_FIELDS} fields, such as [model.fields.c]")
        if (count := sum(table.count or 1 for table in (fields or {}).values())) > MOST_FIELDS:
            raise ValueError(f"the counts add up to {count} fields, and the limit is {MOST_FIELDS}")
        if fields and all(table.solve is not None for table in fields.values()):
            raise ValueError("every field is solved, and a run needs one that is stepped; it may have mobility = 0")
        return fields
