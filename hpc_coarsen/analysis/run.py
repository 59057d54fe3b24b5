"""A run directory as labelled arrays."""

from __future__ import annotations

import math
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_coarsen.analysis.ageing import AgeingLaw, ageing_law
from hpc_coarsen.analysis.fits import Growth, growth_law, why_no_fit
from hpc_coarsen.case.file import read_case
from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.measure.structure import StructureFactor
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.domains import read_domains
from hpc_coarsen.storage.means import TABLES, Columns, TableKind
from hpc_coarsen.storage.names import of_field
from hpc_coarsen.storage.snapshots import read_attributes, read_snapshot
from hpc_coarsen.storage.structure import PER_SHELL

if TYPE_CHECKING:
    import xarray


def open_run(directory: str | os.PathLike[str]) -> Run:
    """Open a run or an ensemble, finished or not."""
    return Run(directory)


class Run:
    """Each table is read when first used; open the run again to see more of it. Tables are indexed by the run's
    `clock`. An ensemble's hold means, with a `NAME_error` beside each and the number of `members` behind it.
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._directory = RunDirectory(directory)
        self.path = self._directory.path
        self.info: dict[str, Any] = self._directory.read_record()
        self.status: str = self.info["status"]
        self.case = read_case(self._directory.case)
        self.clock: str = self.case.output.clock or "time"
        self.fields: tuple[str, ...] = self.case.model.names
        self._grid = self.case.grid.build()

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self.case.model.name}, {self.status}>"

    def _repr_html_(self) -> str:
        from hpc_coarsen.analysis.notebook import as_html  # Matplotlib is slow to load

        return as_html(self)

    @cached_property
    def members(self) -> list[Run]:
        """An ensemble's members that have begun. A single run has none."""
        begun = (self._directory.member(index) for index in range(self.info.get("members", 0)))
        return [Run(member.path) for member in begun if member.case.exists()]

    @cached_property
    def series(self) -> xarray.Dataset:
        return self._labelled(self._series)

    @cached_property
    def structure(self) -> xarray.Dataset:
        return self._labelled(self._structure)

    @cached_property
    def domains(self) -> xarray.Dataset:
        return self._labelled(self._domains)

    def domain_list(self, index: int = -1) -> xarray.Dataset:
        """The volume, centre and `spans` of each domain in one record of `domains`."""
        import xarray

        count = 0 if "members" in self.info else len(self._domains.get("count", ()))
        if not -count <= index < count:
            whose = "; an ensemble's are in its members" if "members" in self.info else ""
            raise InputError(f"{self.path} has {count} records of domains, and none with the index {index}{whose}")
        columns = read_domains(self._directory.domains, index % count)
        arrays = {name: (("domain", "axis")[: values.ndim], values) for name, values in columns.items()}
        axes = list("xyz"[: self._grid.dimension])
        return xarray.Dataset(arrays, {"axis": axes}, {self.clock: self._domains[self.clock][index]})

    @cached_property
    def autocorrelation(self) -> xarray.Dataset:
        """By the clock and the waiting time. It is NaN before each waiting time."""
        table = self._labelled(self._autocorrelation)
        if not self._autocorrelation:
            return table
        return table.rename_dims({self.clock: "row"}).set_index(row=[self.clock, "waiting"]).unstack("row")

    def measurement(self, name: str) -> xarray.Dataset:
        columns = self._table(TableKind(lambda directory: directory.measurements / f"{name}.csv"))
        if not columns:
            raise InputError(f"{self.path} has no measurement called {name!r}")
        return self._labelled(columns)

    @cached_property
    def snapshots(self) -> list[float]:
        """The clock reading of each snapshot."""
        return [float(read_attributes(path)[self.clock]) for path in self._snapshot_paths]

    def field(self, index: int = -1, *, stride: int = 1, z: int | None = None, name: str | None = None) -> Any:
        """A snapshot, every `stride`th point of it, or in 3D the plane with index `z`. Only that much is read.

        It is a DataArray, or with several fields and no `name`, a Dataset of them.
        """
        import xarray

        if name is None and len(self.fields) > 1:
            arrays = {each: self.field(index, stride=stride, z=z, name=each) for each in self.fields}
            return xarray.Dataset(arrays, attrs=arrays[self.fields[0]].attrs)
        values, attributes = self._read_field(index, stride, z, name)
        axes = zip("xyz", self._grid.axes[: values.ndim], strict=False)
        coordinates = {letter: axis.positions(slice(0, axis.n, stride)) for letter, axis in axes}
        return xarray.DataArray(values, coordinates, list(coordinates), name=name or self.fields[0], attrs=attributes)

    @property
    def exponent(self) -> float | None:
        """n in L ∼ tⁿ, as `report` fits it. If it is None, `no_fit_reason` says why."""
        return self._growth and self._growth.exponent.value

    @property
    def exponent_error(self) -> float | None:
        return self._growth and self._growth.exponent.error

    @property
    def fit_range(self) -> tuple[float, float] | None:
        """The first and the last time of the fit."""
        return self._growth and (float(self._growth.begin), float(self._growth.end))

    @property
    def no_fit_reason(self) -> str | None:
        return None if self._growth else why_no_fit(self)

    @property
    def ageing_exponent(self) -> float | None:
        """λ in C(t, t_w) ∼ (L / L_w)^(−λ), as `report` fits it."""
        return self._ageing and self._ageing.exponent.value

    @property
    def ageing_exponent_error(self) -> float | None:
        return self._ageing and self._ageing.exponent.error

    # The rest serves the package's own analysis, which does without xarray as it is slow to load.

    @cached_property
    def _growth(self) -> Growth | None:
        return growth_law(self)

    @cached_property
    def _ageing(self) -> AgeingLaw | None:
        return ageing_law(self)

    @cached_property
    def _scales(self) -> dict[str, float]:
        """The model's length and time. An ensemble that starts from a file learns them in its members."""
        facts = self.info["model"]
        return facts.get("scales") or (self.members[0]._scales if self.members else facts["units"])

    @property
    def _is_dimensionless(self) -> bool:
        units = self.info["model"]["units"]
        scales = (self._scales["length"], self._scales["time"], units["energy"], units["field"])
        return all(math.isclose(scale, 1, rel_tol=1e-3) for scale in scales)

    @cached_property
    def _series(self) -> Columns:
        return self._table(TABLES["series"])

    @cached_property
    def _structure(self) -> Columns:
        return self._table(TABLES["structure"])

    @cached_property
    def _domains(self) -> Columns:
        return self._table(TABLES["domains"]) if self._has("domains") else {}

    @cached_property
    def _autocorrelation(self) -> Columns:
        return self._table(TABLES["autocorrelation"]) if self._has("autocorrelation") else {}

    @cached_property
    def _frame_paths(self) -> list[Path]:
        return list(self._directory.saved_frames().values()) if self._has("frames") else []

    def _has(self, optional_output: str) -> bool:
        return optional_output in self.info.get("optional_outputs", ())

    @cached_property
    def _snapshot_paths(self) -> list[Path]:
        return list(self._directory.snapshots().values())

    @property
    def _samples(self) -> list[Run]:
        return self.members if "members" in self.info else [self]

    @cached_property
    def _lengths(self) -> Columns:
        """The table whose `length` is fitted: σ/E; with noise, the width of C(r); or with no tension, half of a
        period.
        """
        if self.case.temperature and self._structure:
            return {**self._structure, "length": self._structure[self._of_field("length_half")]}
        if self.info["model"]["tension"] is not None or not self._structure:
            return self._series
        return {**self._structure, "length": self._structure[self._of_field("length_moment")] / 2}

    def _of_field(self, quantity: str, name: str | None = None) -> str:
        """With no name, of the first."""
        return of_field(quantity, name or self.fields[0], self.fields)

    def _factor(self, index: int, name: str | None = None) -> StructureFactor:
        table = self._structure
        return StructureFactor(table["k"], table["modes"], table[self._of_field("S", name)][index], self._grid.lengths)

    def _read_field(
        self, index: int, stride: int = 1, z: int | None = None, name: str | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        paths = self._snapshot_paths
        if name is not None and name not in self.fields:
            raise InputError(f"{self.path} has no field called {name!r}; {suggestion(name, self.fields)}")
        if not -len(paths) <= index < len(paths):
            whose = "; an ensemble's are in its members" if "members" in self.info else ""
            raise InputError(f"{self.path} has {len(paths)} snapshots, and none with the index {index}{whose}")
        if z is not None and self._grid.dimension < 3:
            raise InputError(f"z picks a plane of a 3D field, and this one is {self._grid.dimension}D")
        every = slice(None, None, stride)
        selection = (every, every, every if z is None else z)[: self._grid.dimension]
        return read_snapshot(paths[index], name or self.fields[0], selection)

    def _picture(self, index: int, most: int, name: str | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """At most `most` points a side, of the middle plane in 3D."""
        shape = self._grid.shape
        middle = shape[2] // 2 if len(shape) == 3 else None
        return self._read_field(index, math.ceil(max(shape[:2]) / most), middle, name)

    def _table(self, kind: TableKind) -> Columns:
        path = kind.file(self._directory)
        try:
            if "members" in self.info:
                return kind.means(self._directory, self.info["members"], self.clock)
            return kind.read(path) if path.exists() else {}
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"can't read {path.name} of {self.path}: {error}") from error

    def _labelled(self, columns: Columns) -> xarray.Dataset:
        import xarray

        def axes(name: str) -> tuple[str, ...]:
            return ("k",) if name in PER_SHELL else (self.clock, "k")[: columns[name].ndim]

        return xarray.Dataset({name: (axes(name), values) for name, values in columns.items()})
