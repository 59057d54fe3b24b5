"""The list of snapshots, and fields.xdmf, through which ParaView and VisIt open them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import SubElement

import h5py

from hpc_coarsen.parallel.grid import Grid
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.rewritten import RewrittenLog


class SnapshotLog(RewrittenLog):
    def __init__(self, directory: RunDirectory, grid: Grid, bytes_per_number: int, clock: str) -> None:
        super().__init__(directory.xdmf)
        self._directory, self._grid, self._bytes, self._clock = directory, grid, bytes_per_number, clock
        self._readings: dict[Path, float] = {}

    def rewind(self, count: int) -> int:
        """Snapshots that the user has deleted to save space stay out of the list, and keep their numbers."""
        files = self._directory.snapshots()
        self._readings = {path: read_attributes(path)[self._clock] for index, path in files.items() if index < count}
        self.changed = bool(files) or self.path.exists()
        self.publish(durably=True)  # first, so that it never names a missing file
        for index, path in files.items():
            if index >= count:
                path.unlink()
        return count

    def append(self, record: Mapping[str, Any]) -> None:
        self._readings[record["path"]] = record[self._clock]
        self.changed = True

    def content(self) -> bytes:
        # XDMF's meshes have three axes, listed slowest first.
        flat = 3 - self._grid.dimension
        shape = _words((1,) * flat + self._grid.shape)
        root = ElementTree.Element("Xdmf", Version="2.0")
        series = SubElement(SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal")
        for path, reading in self._readings.items():
            grid = SubElement(series, "Grid", Name=path.stem, GridType="Uniform")
            SubElement(grid, "Time", Value=repr(float(reading)))
            SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=shape)
            geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
            for vector in ((0, 0, 0), (1,) * flat + self._grid.spacing):
                item = SubElement(geometry, "DataItem", Dimensions="3", NumberType="Float", Precision="8", Format="XML")
                item.text = _words(vector)
            attribute = SubElement(grid, "Attribute", Name="phi", AttributeType="Scalar", Center="Node")
            item = SubElement(
                attribute, "DataItem", Dimensions=shape, NumberType="Float", Precision=str(self._bytes), Format="HDF"
            )
            item.text = f"{path.parent.name}/{path.name}:/phi"
        ElementTree.indent(root)
        return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def read_attributes(path: Path) -> dict[str, Any]:
    with h5py.File(path, "r", locking=False) as file:
        return dict(file.attrs)


def _words(numbers: tuple[float, ...]) -> str:
    return " ".join(map(str, numbers))
