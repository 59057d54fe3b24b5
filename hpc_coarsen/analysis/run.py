"""A run directory as labelled arrays."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_coarsen.analysis.fits.ageing import ageing_law
from hpc_coarsen.analysis.fits.growth import growth_law, why_no_fit
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.formats.array_tables import PER_BIN, PER_POINT, PER_SHELL
from hpc_coarsen.storage.formats.domains import BY_DOMAIN, BY_EVENT, EVENT_KINDS, read_domains, read_rows
from hpc_coarsen.storage.formats.means import Columns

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
        self.path = reader.path
        self.info = reader.info
        self.status = reader.status
        self.case = reader.case
        self.clock = reader.clock
        self.fields = reader.fields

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
        """The energy, the domain length, each field's mean and range and each quantity's mean, against time."""
        return self._labelled(self.reader.series)

    @cached_property
    def structure(self) -> xarray.Dataset:
        """The structure factor S(k), and the lengths that follow from it."""
        return self._labelled(self.reader.structure, lambda name: ("k",), PER_SHELL)

    @cached_property
    def profiles(self) -> xarray.Dataset:
        """The mean of each field and listed quantity over all axes but one."""
        along = tuple(name for name in PER_POINT if name in self.reader.profiles)
        return self._labelled(self.reader.profiles, lambda name: along, along)

    @cached_property
    def spectrum(self) -> xarray.Dataset:
        """S in the planes through k = 0, such as `S_xy` against kx and ky, and a length along each axis."""

        def axes(name: str) -> tuple[str, ...]:
            return (name,) if name in PER_BIN else tuple(f"k{letter}" for letter in name.split("_")[1])

        return self._labelled(self.reader.spectrum, axes, PER_BIN)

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

    def track(self, id: int) -> xarray.Dataset:
        """The columns of `domain_list` for the domain with this `id`, at each record that has it."""
        import xarray

        rows = self._tracked
        if id < 0 or not (own := np.flatnonzero(rows["id"] == id)).size:
            raise InputError(f"{self.path} has no domain with the id {id}")
        arrays = {name: ((self.clock, "axis")[: each.ndim], each[own]) for name, each in rows.items() if name != "id"}
        readings = self.reader.domains[self.clock][rows["record"][own]]
        return xarray.Dataset(arrays, {self.clock: readings, "axis": list("xyz"[: self.reader.grid.dimension])})

    @cached_property
    def events(self) -> xarray.Dataset:
        """Each birth, death, merge and split: its `kind`, the domain's `id`, and the `other` that it joined or left."""
        import xarray

        self._check_tracked()
        rows = read_rows(self.reader.directory.domains, BY_EVENT, stop=len(self.reader.domains["count"]))
        columns = {name.removeprefix("event_"): values for name, values in rows.items()}
        columns |= {"kind": np.take(EVENT_KINDS, columns["kind"])}
        columns[self.clock] = self.reader.domains[self.clock][columns["record"]]
        return xarray.Dataset({name: ("event", values) for name, values in columns.items()})

    @cached_property
    def _tracked(self) -> Columns:
        self._check_tracked()
        return read_rows(self.reader.directory.domains, BY_DOMAIN, stop=len(self.reader.domains["count"]))

    def _check_tracked(self) -> None:
        if "members" in self.info:
            raise InputError(f"{self.path} is an ensemble, whose tracks are in its members")
        if "ids_used" not in self.reader.domains:
            raise InputError(f"{self.path} has no tracks; they need output.domains.track = true")

    @cached_property
    def autocorrelation(self) -> xarray.Dataset:
        """C(t, t_w), by the clock and the waiting time. It is NaN before each waiting time."""
        table = self._labelled(self.reader.autocorrelation)
        if not self.reader.autocorrelation:
            return table
        return table.rename_dims({self.clock: "row"}).set_index(row=[self.clock, "waiting"]).unstack("row")

    def measurement(self, name: str) -> xarray.Dataset:
        """The table of a `Measurement` that the run was given."""
        columns = self.reader.measurement(name)
        if not columns:
            raise InputError(f"{self.path} has no measurement called {name!r}")
        return self._labelled(columns)

    @cached_property
    def snapshots(self) -> list[float]:
        """The clock reading of each snapshot."""
        return self.reader.snapshots

    def field(self, index: int | slice = -1, *, stride: int = 1, z: int | None = None, name: str | None = None) -> Any:
        """A snapshot, every `stride`th point of it, or in 3D the plane with index `z`. Only that much is read.

        It is a DataArray, or with several fields and no `name`, a Dataset of them. `name` may be a quantity's. A slice
        gives those snapshots along the clock.
        """
        import xarray

        if isinstance(index, slice):
            if not (chosen := range(len(self.snapshots))[index]):
                raise InputError(f"{self.path} has {len(self.snapshots)} snapshots, and none in that slice")
            fields = [self.field(each, stride=stride, z=z, name=name) for each in chosen]
            joined = xarray.concat(fields, self.clock, combine_attrs="drop_conflicts")
            return joined.assign_coords({self.clock: self.snapshots[index]})
        if name is None and len(self.fields) > 1:
            arrays = {each: self.field(index, stride=stride, z=z, name=each) for each in self.fields}
            return xarray.Dataset(arrays, attrs=arrays[self.fields[0]].attrs)
        values, attributes = self.reader.read_field(index, stride, z, name)
        # A checksum is of the stored file alone, and has more bits than netCDF 3 can hold.
        attributes = {key: value for key, value in attributes.items() if not key.startswith("checksum")}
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

    def _labelled(
        self, columns: Columns, axes: Callable[[str], tuple[str, ...]] = lambda name: (), fixed: Collection[str] = ()
    ) -> xarray.Dataset:
        """`axes` gives those of a column's arrays. The `fixed` columns are the same for every record."""
        import xarray

        def all_axes(name: str) -> tuple[str, ...]:
            return axes(name) if name in fixed else (self.clock, *(axes(name) if columns[name].ndim > 1 else ()))

        return xarray.Dataset({name: (all_axes(name), values) for name, values in columns.items()})
