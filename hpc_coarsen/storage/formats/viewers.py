"""The small files through which ParaView and VisIt open a series of snapshots: {relative path: time}.

A viewer takes an array's last index for x, and a snapshot has x first. So the viewers are shown virtual datasets, in
which HDF5 reverses the axes as it reads. Nothing is copied.
"""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import SubElement

import h5py
import numpy as np

from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.storage.files.hdf5 import read_hdf5

VECTOR = "velocity"
THIS_FILE = "."  # as the source of a virtual dataset, by whatever name the file has


def vtkhdf(
    series: dict[str, float], names: Sequence[str], grid: Grid, dtype: np.dtype, velocity: Sequence[str] = ()
) -> bytes:
    """The bytes of fields.vtkhdf. It also has each snapshot's arrays by themselves, for `xdmf`."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        points = describe_image(file, list(series.values()), names, grid)
        if series:
            arrays = _reversed(_stacked(file, list(series), names, grid.shape, dtype))
            for place, name in enumerate(names):
                # VTK takes a series of one snapshot for no series, and then expects no axis of time.
                _show(points, name, arrays, (place,) if len(series) > 1 else (place, 0))
                for index, path in enumerate(series):
                    _show(file, _snapshot_array(path, name), arrays, (place, index), dimensions=3)
            join_velocity(points, velocity)
    return image.getvalue()


def _stacked(
    file: h5py.File, paths: Sequence[str], names: Sequence[str], shape: tuple[int, ...], dtype: np.dtype
) -> h5py.Dataset:
    """All the arrays of some snapshots as one, by [name, snapshot, x, y, z]."""
    layout = h5py.VirtualLayout((len(names), len(paths), *shape), dtype)
    for place, name in enumerate(names):
        for index, path in enumerate(paths):
            layout[place, index] = h5py.VirtualSource(path, name, shape)
    return file.create_virtual_dataset("stacked", layout, fillvalue=np.nan)


def _reversed(arrays: h5py.Dataset) -> h5py.Dataset:
    """A dataset with all its axes but the first two in reverse order."""
    for place in reversed(range(3, arrays.ndim)):
        arrays = _with_axis_moved(arrays, place)
    return arrays


def _with_axis_moved(arrays: h5py.Dataset, place: int) -> h5py.Dataset:
    """A dataset whose third axis has been moved to a later place.

    HDF5 keeps the order of the points in each part that it maps, so moving n planes would take n parts, of 20 kB each.
    Moving them within groups of √n, and then moving the groups, takes 2√n.
    """
    count = arrays.shape[2]
    size = math.isqrt(count)
    groups = math.ceil(count / size)
    passed = arrays.shape[3 : place + 1]
    later = arrays.shape[place + 1 :]
    whole = [slice(None)] * len(passed)

    source = h5py.VirtualSource(THIS_FILE, arrays.name, arrays.shape)
    layout = h5py.VirtualLayout((*arrays.shape[:2], groups, *passed, size, *later), arrays.dtype)
    for member in range(size):
        layout[:, :, : len(range(member, count, size)), *whole, member] = source[:, :, member::size]
    grouped = arrays.file.create_virtual_dataset(f"grouped for axis {place}", layout, fillvalue=np.nan)

    source = h5py.VirtualSource(THIS_FILE, grouped.name, grouped.shape)
    layout = h5py.VirtualLayout((*arrays.shape[:2], *passed, count, *later), arrays.dtype)
    for group, first in enumerate(range(0, count, size)):
        members = min(size, count - first)
        layout[:, :, *whole, first : first + members] = source[:, :, group, *whole, :members]
    return arrays.file.create_virtual_dataset(f"moved to axis {place}", layout, fillvalue=np.nan)


def _show(group: h5py.Group, name: str, arrays: h5py.Dataset, index: tuple[int, ...], dimensions: int = 0) -> None:
    """Make a part of a dataset a dataset of its own, with at least so many dimensions."""
    shape = arrays.shape[len(index) :]
    layout = h5py.VirtualLayout((1,) * (dimensions - len(shape)) + shape, arrays.dtype)
    layout[...] = h5py.VirtualSource(THIS_FILE, arrays.name, arrays.shape)[index]
    group.create_virtual_dataset(name, layout, fillvalue=np.nan)


def _snapshot_array(path: str, name: str) -> str:
    return f"/{Path(path).stem}/{name}"


def join_velocity(points: h5py.Group, components: Sequence[str]) -> None:
    """Show the components of a velocity as one vector too, if they are all among some arrays."""
    if not components or VECTOR in points or any(name not in points for name in components):
        return
    first = points[components[0]]
    layout = h5py.VirtualLayout((*first.shape, 3), first.dtype)
    for axis, name in enumerate(components):
        layout[..., axis] = h5py.VirtualSource(THIS_FILE, points[name].name, first.shape)
    points.create_virtual_dataset(VECTOR, layout, fillvalue=0)
    points.attrs["Vectors"] = np.bytes_(VECTOR)


def describe_image(file: h5py.File, times: list[float], names: Sequence[str], grid: Grid) -> h5py.Group:
    """Write all of a VTKHDF file but its arrays, and return the group in which those go, indexed [time, z, y, x]."""
    shape = (*grid.shape, 1, 1)[:3]
    spacing = (*grid.spacing, *[min(grid.spacing)] * 2)[:3]
    file.attrs["program"] = "hpc_coarsen"
    root = file.create_group("VTKHDF")
    root.attrs.update(
        Version=[2, 0],
        Type=np.bytes_("ImageData"),
        WholeExtent=[end for n in shape for end in (0, n - 1)],
        Origin=[*map(float, _origin(grid)), 0.0, 0.0][:3],
        Spacing=list(map(float, spacing)),
        Direction=np.eye(3).ravel(),
    )
    steps = root.create_group("Steps")
    steps.attrs["NSteps"] = len(times)
    steps["Values"] = np.array(times, float)
    points = root.create_group("PointData")
    points.attrs["Scalars"] = np.bytes_(names[0])
    return points


def is_our_vtkhdf(path: Path) -> bool:
    """Whether a file is a VTKHDF file that this program wrote."""
    try:
        with read_hdf5(path) as file:
            return file.attrs.get("program") == "hpc_coarsen"
    except OSError:
        return False


def xdmf(series: dict[str, float], names: Sequence[str], grid: Grid, dtype: np.dtype, arrays: str) -> bytes:
    """The text of fields.xdmf. `arrays` names the file that holds what `vtkhdf` gave.

    The mesh always has three axes, as VTK would put one with two in the plane of y and z. XDMF lists them z first.
    """
    shape = (*grid.shape, 1, 1)[2::-1]
    origin = (*_origin(grid), 0, 0)[2::-1]
    spacing = (*grid.spacing, *[min(grid.spacing)] * 2)[2::-1]
    root = ElementTree.Element("Xdmf", Version="2.0")
    steps = SubElement(SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal")
    for path, time in series.items():
        step = SubElement(steps, "Grid", Name=Path(path).stem, GridType="Uniform")
        SubElement(step, "Time", Value=repr(time))
        SubElement(step, "Topology", TopologyType="3DCoRectMesh", Dimensions=_words(shape))
        geometry = SubElement(step, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        for vector in (origin, spacing):
            _item(geometry, "3", 8, "XML", _words(vector))
        for name in names:
            attribute = SubElement(step, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            _item(attribute, _words(shape), dtype.itemsize, "HDF", f"{arrays}:{_snapshot_array(path, name)}")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _origin(grid: Grid) -> tuple[float, ...]:
    return tuple(axis.spacing / 2 if axis.has_walls else 0 for axis in grid.axes)


def _item(parent: ElementTree.Element, shape: str, size: int, form: str, text: str) -> None:
    SubElement(parent, "DataItem", Dimensions=shape, NumberType="Float", Precision=str(size), Format=form).text = text


def _words(numbers: tuple[float, ...]) -> str:
    return " ".join(map(str, numbers))
