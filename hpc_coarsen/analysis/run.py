"""A run directory as labelled arrays."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from hpc_coarsen.analysis.fits.ageing import ageing_law
from hpc_coarsen.analysis.fits.growth import growth_law, why_no_fit
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.formats.domains import read_domains
from hpc_coarsen.storage.formats.means import Columns, TableKind
from hpc_coarsen.storage.formats.structure import PER_SHELL

if TYPE_CHECKING:
    import xarray


def open_run(directory: str | os.PathLike[str]) -> Run:
    """Open a run or an ensemble, finished or not."""
    return Run(directory)


class Run:
    """A run or an ensemble, read from its directory. Each table is read when first used; open the run again to see more
    of it. Tables are indexed by the run's `clock`. An ensemble's hold means, with a `NAME_error` beside each and the
    number of `members` behind it.
    """

    def __init__(self, directory: str | os.PathLike[str] | RunReader) -> None:
        self.reader = reader = directory if isinstance(directory, RunReader) else RunReader(directory)
        """For the package's own analysis. It is no part of the public API."""
        self.path, self.info, self.status = reader.path, reader.info, reader.status
        self.case, self.clock, self.fields = reader.case, reader.clock, reader.fields

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self.case.model.name}, {self.status}>"

    def _repr_html_(self) -> str:
        from hpc_coarsen.analysis.pages.notebook import as_html  # Matplotlib is slow to load

        return as_html(self.reader)

    @cached_property
    def members(self) -> list[Run]:
        """An ensemble's members that have begun. A single run has none."""
        return [Run(member) for member in self.reader.members]

    @cached_property
    def series(self) -> xarray.Dataset:
        """The energy, the domain length and each field's mean and range, at each recorded time."""
        return self._labelled(self.reader.series)

    @cached_property
    def structure(self) -> xarray.Dataset:
        """The structure factor S(k), and the lengths that follow from it."""
        return self._labelled(self.reader.structure)

    @cached_property
    def domains(self) -> xarray.Dataset:
        """The number of domains, their interface and their Euler characteristic."""
        return self._labelled(self.reader.domains)

    def domain_list(self, index: int = -1) -> xarray.Dataset:
        """The volume, centre and `spans` of each domain in one record of `domains`."""
        import xarray

        count = 0 if "members" in self.info else len(self.reader.domains.get("count", ()))
        if not -count <= index < count:
            whose = "; an ensemble's are in its members" if "members" in self.info else ""
            raise InputError(f"{self.path} has {count} records of domains, and none with the index {index}{whose}")
        columns = read_domains(self.reader.directory.domains, index % count)
        arrays = {name: (("domain", "axis")[: values.ndim], values) for name, values in columns.items()}
        axes = list("xyz"[: self.reader.grid.dimension])
        return xarray.Dataset(arrays, {"axis": axes}, {self.clock: self.reader.domains[self.clock][index]})

    @cached_property
    def autocorrelation(self) -> xarray.Dataset:
        """C(t, t_w), by the clock and the waiting time. It is NaN before each waiting time."""
        table = self._labelled(self.reader.autocorrelation)
        if not self.reader.autocorrelation:
            return table
        return table.rename_dims({self.clock: "row"}).set_index(row=[self.clock, "waiting"]).unstack("row")

    def measurement(self, name: str) -> xarray.Dataset:
        """The table of a `Measurement` that the run was given."""
        columns = self.reader.table(TableKind(lambda directory: directory.measurements / f"{name}.csv"))
        if not columns:
            raise InputError(f"{self.path} has no measurement called {name!r}")
        return self._labelled(columns)

    @cached_property
    def snapshots(self) -> list[float]:
        """The clock reading of each snapshot."""
        return self.reader.snapshots

    def field(self, index: int = -1, *, stride: int = 1, z: int | None = None, name: str | None = None) -> Any:
        """A snapshot, every `stride`th point of it, or in 3D the plane with index `z`. Only that much is read.

        It is a DataArray, or with several fields and no `name`, a Dataset of them.
        """
        import xarray

        if name is None and len(self.fields) > 1:
            arrays = {each: self.field(index, stride=stride, z=z, name=each) for each in self.fields}
            return xarray.Dataset(arrays, attrs=arrays[self.fields[0]].attrs)
        values, attributes = self.reader.read_field(index, stride, z, name)
        axes = zip("xyz", self.reader.grid.axes[: values.ndim], strict=False)
        coordinates = {letter: axis.positions(slice(0, axis.n, stride)) for letter, axis in axes}
        return xarray.DataArray(values, coordinates, list(coordinates), name=name or self.fields[0], attrs=attributes)

    @property
    def exponent(self) -> float | None:
        """n in L ∼ tⁿ, as `report` fits it. If it is None, `no_fit_reason` says why."""
        law = growth_law(self.reader)
        return law and law.exponent.value

    @property
    def exponent_error(self) -> float | None:
        """The uncertainty of `exponent`."""
        law = growth_law(self.reader)
        return law and law.exponent.error

    @property
    def fit_range(self) -> tuple[float, float] | None:
        """The first and the last time of the fit."""
        law = growth_law(self.reader)
        return law and (float(law.begin), float(law.end))

    @property
    def no_fit_reason(self) -> str | None:
        """Why there is no `exponent`, and what to change."""
        return None if growth_law(self.reader) else why_no_fit(self.reader)

    @property
    def ageing_exponent(self) -> float | None:
        """λ in C(t, t_w) ∼ (L / L_w)^(−λ), as `report` fits it."""
        law = ageing_law(self.reader)
        return law and law.exponent.value

    @property
    def ageing_exponent_error(self) -> float | None:
        """The uncertainty of `ageing_exponent`."""
        law = ageing_law(self.reader)
        return law and law.exponent.error

    def _labelled(self, columns: Columns) -> xarray.Dataset:
        import xarray

        def axes(name: str) -> tuple[str, ...]:
            return ("k",) if name in PER_SHELL else (self.clock, "k")[: columns[name].ndim]

        return xarray.Dataset({name: (axes(name), values) for name, values in columns.items()})
