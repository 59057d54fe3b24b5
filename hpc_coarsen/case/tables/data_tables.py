"""The keys of a parameter that is data: a map, a table, or an energy from a CALPHAD database."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, ValidationError

from hpc_coarsen.case.data.calphad import gibbs_energy
from hpc_coarsen.case.data.table_file import read_rows
from hpc_coarsen.case.tables.initial_table import InitialTable
from hpc_coarsen.case.tables.values import Count, FilePath, Listed, Number, Table, Text, canonical, describe
from hpc_coarsen.errors import InputError


class MapSample(NamedTuple):
    """What every rank knows of a map: its values at some points, and its least and largest value."""

    values: NDArray
    span: tuple[float, float]


Content: TypeAlias = bytes | MapSample
"""What a parameter's file holds: a table's rows, a Gibbs energy's text, or the sample of a map."""


class DataTable(Table):
    """The keys of one such parameter. The one that names its file tells of which kind it is."""

    path_key: ClassVar[str]

    @property
    def path(self) -> Path:
        """The file."""
        return Path(getattr(self, self.path_key))

    @property
    def arguments(self) -> list[str]:
        """The expressions of which it is a function."""
        raise NotImplementedError

    def read(self) -> Content:
        """What the file holds."""
        raise NotImplementedError


class MapTable(DataTable):
    """A value for each point, from any file that can be a start."""

    path_key = "file"

    file: FilePath
    dataset: str | None = None
    resample: bool | None = None
    tile: bool | None = None
    black: Number | None = None
    white: Number | None = None
    levels: Annotated[list[Number], Listed] | None = None

    @property
    def arguments(self) -> list[str]:
        return []

    def as_start(self) -> InitialTable:
        """The same keys, as those of a start."""
        return InitialTable(**self.given())

    def read(self) -> MapSample:
        """A stand-in, for planning. The ranks read the map itself together, and then give the case its sample."""
        typical = 1.0 if self.black is None or self.white is None else (self.black + self.white) / 2
        return MapSample(np.array(typical), (typical, typical))


class CurveTable(DataTable):
    """A function of one expression, from two columns of a text file."""

    path_key = "table"

    table: FilePath
    of: Text
    columns: Annotated[list[Count | str], Field(min_length=2, max_length=2)] | None = None

    @property
    def arguments(self) -> list[str]:
        return [self.of]

    def read(self) -> bytes:
        return read_rows(self.path, self.columns)


class CalphadTable(DataTable):
    """The Gibbs energy of a phase, as a function of its temperature and its composition."""

    path_key = "tdb"

    tdb: FilePath
    phase: str
    composition: Annotated[dict[Annotated[str, Field(pattern=r"^[A-Za-z]+$")], Text], Field(min_length=1)]
    temperature: Text
    balance: str | None = None

    @property
    def arguments(self) -> list[str]:
        return [self.temperature, *self.composition.values()]

    def read(self) -> bytes:
        return gibbs_energy(self.path, self.phase, list(self.composition), self.balance).encode()


KINDS: dict[str, type[DataTable]] = {kind.path_key: kind for kind in (MapTable, CurveTable, CalphadTable)}


def data_table(keys: dict[str, Any]) -> DataTable:
    """The parameter that has these keys."""
    kinds = [KINDS[key] for key in map(canonical, keys) if key in KINDS]
    if len(kinds) != 1:
        raise InputError(
            "give a number or an expression, or data with one of the keys file, table and tdb, as in "
            '{ table = "furnace.csv", of = "t" }'
        )
    try:
        table = kinds[0](**keys)
        if isinstance(table, MapTable):
            table.as_start()
    except ValidationError as error:
        raise InputError(describe(error)) from None
    return table
