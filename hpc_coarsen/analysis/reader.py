"""Reading a run directory into NumPy arrays. The package's own analysis uses this, and `Run` labels it for users."""

from __future__ import annotations

import math
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpc_coarsen.case.file import read_case
from hpc_coarsen.case.tables.output_table import OPTIONAL_OUTPUTS
from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.measure.structure import StructureFactor
from hpc_coarsen.models.domain.arrays import WEIGHT
from hpc_coarsen.outputs.registry import OUTPUT_KINDS
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.formats.domains import GRAINS
from hpc_coarsen.storage.formats.means import Columns, TableKind
from hpc_coarsen.storage.formats.snapshots import datasets_in, read_attributes, read_snapshot
from hpc_coarsen.storage.names import of_field


class RunReader:
    """A run or an ensemble. Each table is read when first used, as a dictionary of columns, which is empty if the run
    has no such table. An ensemble's tables hold the means over its members.
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = RunDirectory(directory)
        self.path = self.directory.path
        self.info: dict[str, Any] = self.directory.read_record()
        self.status: str = self.info["status"]
        self.case = read_case(self.directory.case)
        self.clock: str = self.case.output.clock or "time"
        self.fields: tuple[str, ...] = self.case.model.names
        self.counted = self.case.model.counted
        self.grid = self.case.grid.build()

    @cached_property
    def members(self) -> list[RunReader]:
        """An ensemble's members that have begun. A single run has none."""
        begun = (self.directory.member(index) for index in range(self.info.get("members", 0)))
        return [RunReader(member.path) for member in begun if member.case.exists()]

    @cached_property
    def snapshots(self) -> list[float]:
        """The clock reading of each snapshot."""
        return [float(read_attributes(path)[self.clock]) for path in self.snapshot_paths]

    @cached_property
    def scales(self) -> dict[str, float]:
        """The model's length and time. An ensemble that starts from a file learns them in its members."""
        facts = self.info["model"]
        return facts.get("scales") or (self.members[0].scales if self.members else facts["units"])

    @property
    def is_dimensionless(self) -> bool:
        """Whether the units of length, time, energy and field are all 1, so that axes need name none."""
        units = self.info["model"]["units"]
        scales = (self.scales["length"], self.scales["time"], units["energy"], units["field"])
        return all(math.isclose(scale, 1, rel_tol=1e-3) for scale in scales)

    @cached_property
    def series(self) -> Columns:
        """The columns of series.csv."""
        return self._output("series")

    @cached_property
    def structure(self) -> Columns:
        """The datasets of structure.h5."""
        return self._output("structure")

    @cached_property
    def domains(self) -> Columns:
        """The datasets of domains.h5 that have a value for each record."""
        return self._output("domains")

    @cached_property
    def autocorrelation(self) -> Columns:
        """The columns of autocorrelation.csv."""
        return self._output("autocorrelation")

    @cached_property
    def profiles(self) -> Columns:
        """The datasets of profiles.h5."""
        return self._output("profiles")

    @cached_property
    def spectrum(self) -> Columns:
        """The datasets of spectrum.h5."""
        return self._output("spectrum")

    @property
    def quantities(self) -> list[str]:
        """The names of the user's quantities, and of those that the model brings with it."""
        return self.case.quantity_names

    @property
    def has_grains(self) -> bool:
        """Whether its records of domains are all of grains."""
        return len(codes := self.domains.get("field", ())) > 0 and bool(np.all(codes == GRAINS))

    @property
    def domain_field(self) -> str:
        """The name of the field, the counted field or the quantity whose domains were last recorded."""
        if self.case.output.domains:
            return self.case.output.domains.field or self.fields[0]
        code = round(self.domains["field"][-1]) if len(self.domains.get("field", ())) else 0
        return self.fields[code] if code >= 0 else " or ".join(self.counted) if code == GRAINS else "a quantity"

    @property
    def main_field(self) -> str:
        """The field that stands for the run where only one can: that whose domains are recorded, or else the first."""
        name = self.counted.get(self.domain_field, [self.domain_field])[0]
        return name if name in self.fields else self.fields[0]

    @cached_property
    def frame_paths(self) -> list[Path]:
        """The files of the frames, in order."""
        return list(self.directory.saved_frames().values()) if self.has_output("frames") else []

    def has_output(self, name: str) -> bool:
        """Whether an output is the run's own. The file of an optional one that was never on may be a user's."""
        return name not in OPTIONAL_OUTPUTS or name in self.info.get("optional_outputs", ())

    @cached_property
    def snapshot_paths(self) -> list[Path]:
        """The files of the snapshots, in order."""
        return list(self.directory.snapshots().values())

    @property
    def samples(self) -> list[RunReader]:
        """An ensemble's members, or a single run itself."""
        return self.members if "members" in self.info else [self]

    @cached_property
    def volume(self) -> float:
        """That of the box, or of its grid.domain by the weight in a snapshot. That is read a plane at a time."""
        grid = self.grid
        if not grid.has_domain:
            return grid.volume
        planes = range(grid.shape[2]) if grid.dimension == 3 else [None]
        shares = [self.samples[0].read_field(0, z=z, name=WEIGHT.name)[0].mean(dtype=float) for z in planes]
        return grid.volume * float(np.mean(shares))

    @cached_property
    def lengths(self) -> Columns:
        """The table whose `length` is fitted: σ/E; with noise, the width of C(r); with no tension, half of a period;
        or with grains, the side of a cube that has their mean volume.
        """
        if self.has_grains:
            return {**self.domains, "length": (self.volume / self.domains["count"]) ** (1 / self.grid.dimension)}
        if self.case.is_heated and self.structure:
            return {**self.structure, "length": self.structure[self.column_name("length_half")]}
        if self.info["model"]["tension"] is not None or not self.structure:
            return self.series
        return {**self.structure, "length": self.structure[self.column_name("length_moment")] / 2}

    def column_name(self, quantity: str, name: str | None = None) -> str:
        """The column that holds a quantity of one field, or with no name, of the main field."""
        return of_field(quantity, name or self.main_field, self.fields)

    def structure_factor(self, index: int, name: str | None = None) -> StructureFactor:
        """One record of a field's S(k)."""
        table = self.structure
        return StructureFactor(table["k"], table["modes"], table[self.column_name("S", name)][index], self.grid.lengths)

    def read_field(
        self, index: int, stride: int = 1, z: int | None = None, name: str | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """A field or a quantity of a snapshot, or every `stride`th point or one plane of it, and the attributes."""
        paths = self.snapshot_paths
        if not -len(paths) <= index < len(paths):
            whose = "; an ensemble's are in its members" if "members" in self.info else ""
            raise InputError(f"{self.path} has {len(paths)} snapshots, and none with the index {index}{whose}")
        if name is not None and name not in self.fields and name not in (known := self.in_snapshot(index)):
            hint = "list it in output.fields.also" if name in self.quantities else suggestion(name, known)
            raise InputError(f"{self.path} has no field called {name!r} in that snapshot; {hint}")
        if z is not None and self.grid.dimension < 3:
            raise InputError(f"z picks a plane of a 3D field, and this one is {self.grid.dimension}D")
        every = slice(None, None, stride)
        selection = (every, every, every if z is None else z)[: self.grid.dimension]
        return read_snapshot(paths[index], name or self.fields[0], selection)

    def in_snapshot(self, index: int) -> list[str]:
        """The fields, and then the quantities that a snapshot has."""
        try:
            return list(dict.fromkeys([*self.fields, *datasets_in(self.snapshot_paths[index])]))
        except OSError:  # reading a field of it says why
            return list(self.fields)

    def read_picture(
        self, index: int, most: int, name: str | None = None, z: int | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """As `read_field`, with at most `most` points a side. In 3D the plane is the middle one unless it is given."""
        shape = self.grid.shape
        return self.read_inside(
            index, math.ceil(max(shape[:2]) / most), shape[2] // 2 if shape[2:] and z is None else z, name
        )

    def read_inside(
        self, index: int, stride: int = 1, z: int | None = None, name: str | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """As `read_field`, with NaN outside any grid.domain."""
        values, attributes = self.read_field(index, stride, z, name)
        if self.grid.has_domain and name != WEIGHT.name:
            values = np.where(self.read_field(index, stride, z, WEIGHT.name)[0] > 0.5, values, np.nan)
        return values, attributes

    @property
    def measurement_names(self) -> list[str]:
        """The names of the `Measurement`s that the run was given."""
        return sorted({path.stem for sample in self.samples for path in sample.directory.measurements.glob("*.csv")})

    def measurement(self, name: str) -> Columns:
        """The columns of one of them."""
        return self.table(TableKind(lambda directory: directory.measurements / f"{name}.csv"))

    def table(self, kind: TableKind) -> Columns:
        """The columns of any kind of table."""
        path = kind.file(self.directory)
        try:
            if "members" in self.info:
                return kind.means(self.directory, self.info["members"], self.clock)
            return kind.read(path) if path.exists() else {}
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"can't read {path.name} of {self.path}: {error}") from error

    def _output(self, name: str) -> Columns:
        kind = OUTPUT_KINDS[name].table
        return self.table(kind) if kind and self.has_output(name) else {}
