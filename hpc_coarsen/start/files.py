"""The kinds of file that may hold a starting field. They are told apart by their content, as names mislead."""

from __future__ import annotations

import lzma
import math
import re
import zipfile
import zlib
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.text import open_text, open_unpacked
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.regions import Region, contiguous_stretches, region_shape
from hpc_coarsen.start.pictures import PNG, TIFF, open_pictures
from hpc_coarsen.start.stored import Stored, Wanted, choose_array, refuse_dataset
from hpc_coarsen.start.table import open_table
from hpc_coarsen.storage.files.hdf5 import read_hdf5

_OTHER_KINDS = {
    (b"\xff\xd8\xff",): "a JPEG picture",
    (b"GIF8",): "a GIF picture",
    (b"%PDF",): "a PDF document",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook",
    (b"CDF\x05",): "in netCDF's 64-bit data format",
    (b"\x89HDF", b"MATLAB", b"PK\x03\x04", b"CDF\x01", b"CDF\x02", *PNG, *TIFF): "compressed, or not whole",
}
# These could pass for a table or for raw bytes. Each is told by a pattern at the start of the file.
_NAMED_KINDS = {
    rb"# vtk DataFile": "a legacy VTK file",
    rb"(?s).{0,200}<VTKFile": "one of VTK's XML files",
    rb"(?s)BM.{4}\0{4}.{4}[\x0c-\x7c]\0{3}": "a BMP picture",
    rb"(?s).{208}MAP[ \0]": "an MRC map",
    rb"NRRD000": "an NRRD file",
    rb"SIMPLE  =": "a FITS file",
    rb"(?s)RIFF.{4}WEBP": "a WebP picture",
    rb"(?s).{344}n[+i]1\0": "a NIfTI file",
}
# What netCDF stores for a missing value when the file names none. Bytes have no such value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63, "u8": 2**64 - 2}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 15 * 2**119)
_ADVICE = "save the field as .npy, .npz, .mat, HDF5, netCDF, a text table, PNG or TIFF"


@contextmanager
def opened_field(path: Path, wanted: Wanted, shape: tuple[int, ...]) -> Iterator[Stored]:
    """Open the array that a file of any kind holds for a field. `shape` is the grid's."""
    try:
        with ExitStack() as opened:
            yield _open(path, wanted, shape, opened)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"initial.file: can't read {path}: {getattr(error, 'strerror', None) or error}") from error


def _open(path: Path, wanted: Wanted, shape: tuple[int, ...], opened: ExitStack) -> Stored:
    head = b"" if path.is_dir() else opened.enter_context(path.open("rb")).read(8)
    if path.is_dir() or head.startswith(PNG + TIFF):
        refuse_dataset(wanted, path)
        return open_pictures(path, wanted.as_numbers)
    if h5py.is_hdf5(path):
        return _hdf5(opened.enter_context(read_hdf5(path)), path, wanted)
    if head.startswith(b"PK\x03\x04"):
        return _npz(opened.enter_context(zipfile.ZipFile(path)), path, wanted, opened)
    if head.startswith(b"MATLAB") and b"\0" in opened.enter_context(path.open("rb")).read(200):
        return _matlab(path, wanted)
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return _classic_netcdf(path, wanted, opened)
    stream = opened.enter_context(open_unpacked(path))
    head = stream.read(8)
    if head.startswith(b"\x93NUMPY"):
        refuse_dataset(wanted, path)
        return _npy(stream, str(path))
    head += stream.read(400)
    for kind in (kind for pattern, kind in _NAMED_KINDS.items() if re.match(pattern, head)):
        raise InputError(f"initial.file: {path} is {kind}, which can't be read; {_ADVICE}")
    with open_text(path, open_unpacked) as text:
        sample = text.read(4096)
    strange = sum(c == "\N{REPLACEMENT CHARACTER}" or not (c.isprintable() or c.isspace()) for c in sample)
    if "\0" in sample or strange > 4 + len(sample) / 4 or head.startswith(b"%PDF"):
        known = next((kind for marks, kind in _OTHER_KINDS.items() if head.startswith(marks)), None)
        kind = known or f"{path.stat().st_size:,} raw bytes, with no header to give their type and order"
        raise InputError(f"initial.file: {path} is {kind}; {_ADVICE}")
    return open_table(path, wanted, shape)


def _npy(stream: IO[bytes], name: str) -> Stored:
    """Read in order and in pieces, so the stream may be a compressed one."""
    stream.seek(0)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    shape = shape[:: -1 if is_fortran else 1]
    start = stream.tell()

    def read(region: Region) -> NDArray:
        if dtype.hasobject:
            raise ValueError("it holds Python objects, not numbers")
        values = np.empty(region_shape(region), dtype)
        for run in contiguous_stretches(shape, region, 2**17):
            part = values[run.local]
            stream.seek(start + run.offset * dtype.itemsize)
            if len(content := stream.read(part.nbytes)) < part.nbytes:
                raise EOFError("it ends before its array does")
            part[...] = np.frombuffer(content, dtype).reshape(part.shape)
        return values

    return Stored(name, shape, read, is_reversed=is_fortran)


def _npz(archive: zipfile.ZipFile, path: Path, wanted: Wanted, opened: ExitStack) -> Stored:
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError(f"initial.file: {path} is a spreadsheet, or another archive with no NumPy arrays; {_ADVICE}")
    arrays = {name: _npy(opened.enter_context(archive.open(f"{name}.npy")), f"{name} in {path}") for name in names}
    return arrays[choose_array({name: array.shape for name, array in arrays.items()}, wanted, path)]


def _hdf5(file: h5py.File, path: Path, wanted: Wanted) -> Stored:
    if "VTKHDF" in file:
        raise InputError(
            f"initial.file: {path} is for a viewer, and has its axes in reverse order; start from the run's directory, "
            "or from one of its snapshots"
        )
    shapes: dict[str, tuple[int, ...]] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and name[0] != "#" and item.attrs.get("MATLAB_class") != b"char":
            shapes[name] = item.shape or ()

    file.visititems(note)
    if (dataset := wanted.dataset) and isinstance(file.get(dataset), h5py.Dataset):  # a link is not visited
        shapes[dataset.strip("/")] = file[dataset].shape or ()
    name = choose_array(shapes, wanted, path)
    array = file[name]
    is_netcdf = "_NCProperties" in file.attrs or "DIMENSION_LIST" in array.attrs
    scales = [axis[0] if len(axis) else None for axis in array.dims]
    return Stored(
        f"{name} in {path}",
        shapes[name],
        array.__getitem__,
        is_reversed="MATLAB_class" in array.attrs or "OCTAVE_NEW_FORMAT" in array.parent.attrs,
        axis_names=[
            axis.label or ("" if scale is None else scale.name.rpartition("/")[2])
            for axis, scale in zip(array.dims, scales, strict=True)
        ],
        descending=[scale is not None and _descends(scale) for scale in scales],
        attributes=_with_default_fill(array.attrs, array.dtype) if is_netcdf else array.attrs,
    )


def _matlab(path: Path, wanted: Wanted) -> Stored:
    """The formats before 7.3 can only be read whole."""
    from scipy import io, sparse  # slow to load

    try:
        shapes = {name: shape for name, shape, kind in io.whosmat(path) if kind not in ("char", "cell", "struct")}
        name = choose_array(shapes, wanted, path)
        array = io.loadmat(path, variable_names=[name])[name]
    except (io.matlab.MatReadError, TypeError, IndexError, NotImplementedError) as error:
        raise ValueError(f"it is not a whole MATLAB file ({error})") from error
    densify: Callable[[Any], NDArray] = (lambda part: part.toarray()) if sparse.issparse(array) else np.array
    return Stored(f"{name} in {path}", array.shape, lambda region: densify(array[region]))


def _classic_netcdf(path: Path, wanted: Wanted, opened: ExitStack) -> Stored:
    from scipy.io import netcdf_file  # slow to load

    try:
        file = opened.enter_context(netcdf_file(path, mmap=True))
    except (TypeError, IndexError) as error:
        raise ValueError(f"it is not a whole netCDF file ({error})") from error
    name = choose_array({name: variable.shape for name, variable in file.variables.items()}, wanted, path)
    axes = file.variables[name].dimensions
    attributes = file.variables[name]._attributes  # noqa: SLF001  # SciPy lists them nowhere else
    return Stored(
        f"{name} in {path}",
        file.variables[name].shape,
        lambda region: np.array(file.variables[name][region]),
        axis_names=axes,
        descending=[axis in file.variables and _descends(file.variables[axis]) for axis in axes],
        attributes=_with_default_fill(attributes, file.variables[name].data.dtype),
    )


def _with_default_fill(attributes: Mapping[str, Any], kind: np.dtype) -> Mapping[str, Any]:
    fill = _DEFAULT_FILLS.get(kind.str[1:])
    return ChainMap(attributes, {} if fill is None else {"_FillValue": kind.type(fill)})  # type: ignore[arg-type]


def _descends(coordinates: Any) -> bool:
    if len(coordinates.shape) != 1 or math.prod(coordinates.shape) < 2:
        return False
    values = np.array(coordinates[:])
    return values.dtype.kind in "fiu" and bool((values[1:] < values[:-1]).all())
