"""The keys of [initial]."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hpc_coarsen.case.tables.values import (
    Count,
    FilePath,
    Listed,
    NonNegative,
    Number,
    Positive,
    Table,
    Text,
    VectorEntry,
    Whole,
    canonical,
)

GREY_KEYS = ("black", "white", "levels")
FILE_KEYS = ("dataset", "resample", "tile", *GREY_KEYS)
GENERATED_KEYS = ("grains", "droplets", "width")
MOST_CENTRES = 10**6  # every rank holds them all


class Droplets(Table):
    """The keys of initial.droplets."""

    count: Annotated[Count, Field(le=MOST_CENTRES)]
    radius: Positive
    spread: Annotated[NonNegative, Field(le=0.3)] | None = None
    inside: Number | None = None
    outside: Number | None = None


class InitialTable(Table):
    """The keys of [initial], or of one field's table inside it."""

    alternatives = (
        ("mean", "amplitude", "seed"),
        ("file", *FILE_KEYS),
        ("expression",),
        ("from_python",),
        ("grains",),
        ("droplets",),
    )

    mean: Number | None = None
    amplitude: NonNegative | None = None
    seed: Whole | None = None
    file: FilePath | None = None
    dataset: str | None = None
    resample: bool | None = None
    tile: bool | None = None
    black: Number | None = None
    white: Number | None = None
    levels: Annotated[list[Number], Listed] | None = None
    expression: Text | None = None
    grains: Annotated[Count, Field(le=MOST_CENTRES)] | None = None
    droplets: Droplets | None = None
    width: Positive | None = None
    from_python: bool | None = None
    velocity: VectorEntry = None  # of the fluid, and so of no field
    fields: dict[str, InitialTable] | None = None  # written as [initial.NAME]

    @classmethod
    def _respelt(cls, given: dict[str, Any]) -> dict[str, Any]:
        tables = {key: value for key, value in given.items() if _is_of_a_field(key, value)}
        rest = {key: value for key, value in given.items() if key not in tables}
        return {**rest, "fields": tables} if tables else rest

    def given(self) -> dict[str, Any]:
        keys = super().given()
        tables = keys.pop("fields", {})
        return {**keys, **tables}

    def of(self, name: str, counted: str = "") -> InitialTable:
        """One field's start. What its own table does not give, it takes from that of the `counted` field of which it is
        a member, and then from this one.
        """
        tables = self.fields or {}
        shared = self.passed_to(tables[counted]) if counted in tables else self
        return shared.passed_to(tables.get(name, InitialTable()))

    def passed_to(self, own: InitialTable) -> InitialTable:
        """Another table, with what it leaves out taken from this one."""
        shared = {key: getattr(self, key) for key in ("mean", "amplitude", "seed")}
        if not own.has_source:
            shared |= {
                key: getattr(self, key) for key in ("file", *FILE_KEYS, "expression", *GENERATED_KEYS, "from_python")
            }
        elif own.file is not None and not own.is_refitted:
            shared |= {"resample": self.resample, "tile": self.tile}
        return own.with_defaults(**shared)

    @property
    def has_source(self) -> bool:
        """Whether the start is more than noise: a file, an expression, grains, droplets or something from Python."""
        return self.file is not None or self.expression is not None or self.is_generated or bool(self.from_python)

    @property
    def is_generated(self) -> bool:
        """Whether it is grains or droplets, which are drawn from the seed."""
        return self.grains is not None or self.droplets is not None

    @property
    def is_refitted(self) -> bool:
        """Whether the file is to be resampled or tiled."""
        return bool(self.resample or self.tile)

    @property
    def grey_keys(self) -> list[str]:
        """The given keys that say what a picture's greys stand for."""
        return [key for key in GREY_KEYS if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in ("file", "expression", "grains", "droplets") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both")
        if self.width is not None and not self.is_generated:
            raise ValueError("width is that of the interfaces of grains or droplets, and there are none")
        if self.dataset is not None and self.file is None:
            raise ValueError("dataset names an array in a file, and there is no file")
        if self.resample and self.tile:
            raise ValueError("give resample or tile, not both")
        if self.levels is not None and not (len(self.levels) == 2 and self.levels[0] < self.levels[1]):
            raise ValueError("levels should be the grey of black and then that of white, as in [0, 4095]")
        if any(table.fields for table in (self.fields or {}).values()):
            raise ValueError("a field's table can't hold another")
        if any(table.velocity is not None for table in (self.fields or {}).values()):
            raise ValueError("velocity is that of the fluid, so it belongs in [initial] and not in a field's table")
        return self


def _is_of_a_field(key: str, value: Any) -> bool:
    """Whether a key of [initial] is a field's own table. A field may be called droplets."""
    if not isinstance(value, dict) or canonical(key) == "fields":
        return False
    return canonical(key) != "droplets" or not set(map(canonical, value)) & set(Droplets.model_fields)
