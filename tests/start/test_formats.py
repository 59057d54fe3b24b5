"""Starting files as other programs write them."""

import bz2
import gzip
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
from helpers import coarsen, small
from PIL import Image
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import hpc_coarsen as hc

SQUARE = np.round(np.random.default_rng(0).uniform(-1, 1, (16, 16)), 4)
CUBE = np.round(np.random.default_rng(1).uniform(-1, 1, (4, 5, 6)), 4)
OBLONG = SQUARE[:7, :5]


def loaded(path, shape=SQUARE.shape, **keys):
    with hc.Simulation(small(shape, initial={"file": path, **keys})) as simulation:
        return simulation.state.local_field()


def write_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_netcdf(path, field, order, form="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, n in zip("xyz", field.shape, strict=False):
            file.createDimension(name, n)
        file.createDimension("time", None)
        variable = file.createVariable("c", "i2" if attributes else "f8", ("time", *order))
        variable.setncatts(attributes)
        variable[0] = field.transpose(["xyz".index(name) for name in order])


def write_points(path, field, order, header="", delimiter=" "):
    columns = dict(zip("xyz", 0.3 * np.indices(field.shape).reshape(field.ndim, -1), strict=False), c=field.ravel())
    rows = np.random.default_rng(2).permutation(np.column_stack([columns[name] for name in order]))
    np.savetxt(path, rows, "%.6g", delimiter, header=header)


WRITERS = {
    "matlab-7.3": lambda path, field: write_matlab_73(path, c=field, dx=1.0),
    "matlab-5": lambda path, field: scipy.io.savemat(path, {"c": field, "dx": 1.0, "title": "run 7"}),
    "netcdf-4": lambda path, field: write_netcdf(path, field, "zyx"[-field.ndim :]),
    "netcdf-3": lambda path, field: write_netcdf(path, field, "yxz"[: field.ndim], "NETCDF3_CLASSIC"),
    "packed": lambda path, field: write_netcdf(path, field, "xyz"[: field.ndim], scale_factor=1e-4, add_offset=0.5),
    "a.npz": lambda path, field: np.savez(path, c=np.asfortranarray(field), x=np.arange(3)),
    "b.npz": lambda path, field: np.savez_compressed(path, phi=field[None], mu=-field),
    "a.npy": lambda path, field: np.save(path, field[..., None]),
    "a.txt.gz": lambda path, field: np.savetxt(path, field.reshape(-1, field.shape[-1])),
    "points": lambda path, field: write_points(path, field, "xyz"[: field.ndim] + "c"),
    "named": lambda path, field: write_points(
        path, field, "cyxz"[: field.ndim + 1], "phi,y,x,z"[: 2 * field.ndim + 3], ","
    ),
}


@pytest.mark.parametrize("field", [SQUARE, OBLONG, CUBE], ids=["square", "oblong", "cube"])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_is_read_as_its_writer_shows_it(kind, field):
    WRITERS[kind](kind, field)
    assert loaded(kind, field.shape) == pytest.approx(field, abs=1e-12)


@pytest.mark.parametrize("kind", ["matlab-7.3", "netcdf-3", "b.npz", "points"])
def test_each_rank_reads_its_own_part(kind):
    WRITERS[kind](kind, CUBE)
    settings = [f"initial.file={kind}", "grid.shape=[4,5,6]", "stop.steps=0", "output.picture=false"]
    coarsen(
        "-o", "run", *(word for setting in settings for word in ("--set", setting)), "--process-grid", "2x2", ranks=4
    )
    assert hc.open_run("run").field(0).values == pytest.approx(CUBE)


def test_coordinates_that_descend_are_turned_round_and_a_missing_value_is_found():
    array = xarray.DataArray(OBLONG, {"x": np.arange(7), "y": np.arange(5)}, name="c").T[::-1]
    array.to_netcdf("map.nc", engine="netcdf4")
    assert loaded("map.nc", (7, 5)) == pytest.approx(OBLONG)
    encoding = {"c": {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -32000}}
    array.where(array != OBLONG[2, 1]).to_netcdf("gap.nc", engine="netcdf4", encoding=encoding)
    with pytest.raises(hc.InputError, match=r"nan at the point with index \[2, 1\]"):
        loaded("gap.nc", (7, 5))


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.create_group("fields").update(arrays)


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (write_hdf5, "fields/mu"),
        (np.savez, "mu"),
        (write_matlab_73, "mu"),
        (lambda path, **arrays: scipy.io.savemat(path, arrays), "mu"),
    ],
)
def test_dataset_chooses(write, name):
    write("both.npz", c=SQUARE, mu=-SQUARE)
    assert loaded("both.npz", dataset=name) == pytest.approx(-SQUARE)
    with pytest.raises(hc.InputError, match=rf"choose one with initial\.dataset: .*{name}"):
        loaded("both.npz")
    with pytest.raises(hc.InputError, match=f"did you mean {name}"):
        loaded("both.npz", dataset=name + "u")


@pytest.mark.parametrize("field", [SQUARE, OBLONG])
@pytest.mark.parametrize("corner", [None, "x", "y", "y\\x"])
@pytest.mark.parametrize("step", [0.25, -0.25])
def test_a_table_labelled_with_coordinates(field, corner, step):
    table = field.T if corner and corner[0] == "y" else field
    frame = pd.DataFrame(table, 0.25 * np.arange(len(table)), 0.5 + 0.25 * np.arange(table.shape[1]))
    frame.iloc[:: int(np.sign(step))].rename_axis(corner).to_csv("start.csv")
    assert loaded("start.csv", field.shape) == pytest.approx(field)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((16, 15), {}), ((16, 15), {"header": False}), ((15, 16), {"index": False}), ((15, 16), {}), ((15, 15), {})],
)
def test_pandas_labels_are_not_taken_for_values(shape, options):
    pd.DataFrame(SQUARE[: shape[0], : shape[1]]).to_csv("start.csv", **options)
    with pytest.raises(hc.InputError, match=f"has the shape {shape[0]}x{shape[1]} .* grid.shape is 16x16"):
        loaded("start.csv")


@pytest.mark.parametrize("form", ["%d", "%.1f"])
def test_a_ramp_is_not_taken_for_labels(form):
    ramp = np.add.outer(np.arange(6), np.arange(5))
    np.savetxt("ramp.txt", ramp, form)
    assert loaded("ramp.txt", (6, 5)) == pytest.approx(ramp, abs=1e-13)


@pytest.mark.parametrize("delimiter", [" ", ",", ";"])
@pytest.mark.parametrize("ending", ["END\n", "end of data, 35 values\n"])
def test_words_after_a_table(delimiter, ending):
    np.savetxt("start.txt", OBLONG, delimiter=delimiter, footer=ending, comments="")
    Path("start.bz2").write_bytes(bz2.compress(Path("start.txt").read_bytes()))
    assert loaded("start.txt", (7, 5)) == pytest.approx(OBLONG) and loaded("start.bz2", (7, 5)) == pytest.approx(OBLONG)


def test_fortran_drops_the_e_of_a_long_exponent():
    Path("start.txt").write_text(" 0.12345678-104  0.12345678-104\n" * 2)
    assert loaded("start.txt", (2, 2)) == pytest.approx(np.full((2, 2), 1.2345678e-105), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xff\xd8\xff\xe0\0\x10JFIF\0" + SQUARE.tobytes(), "is a JPEG picture"),
        (SQUARE.tobytes(), "is 2,048 raw bytes"),
        (np.sign(SQUARE).astype("f4").tobytes(), "is 1,024 raw bytes"),
        (b"PK\x05\x06" + bytes(18), "raw bytes"),
        (b"Dear colleague,\nhere is the field.\n", "no table of numbers"),
        (gzip.compress(b"1 2 3\n" * 999)[:-20], "can't read"),
        (b"MATLAB 5.0 MAT-file" + bytes(20), "can't read"),
    ],
    ids=range(7),
)
def test_another_kind_of_file_is_named(content, message):
    Path("start.dat").write_bytes(content)
    with pytest.raises(hc.InputError, match=message):
        loaded("start.dat")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("kind", ["f4", "f8", "i2"])
def test_masked_points_with_no_fill_value_are_missing(form, kind):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        axes = [file.createDimension(name, 16) for name in "xy"]
        file.createVariable("phi", kind, axes)[:] = np.ma.masked_array(SQUARE, np.arange(256) == 35)
    with pytest.raises(hc.InputError, match=r"\[2, 3\], where .*a\.nc has a missing"):
        loaded("a.nc")


def test_formats_that_cannot_be_read_are_refused_by_name():
    image = vtkImageData()
    image.SetDimensions(16, 16, 1)
    image.GetPointData().SetScalars(numpy_to_vtk(SQUARE.ravel()))
    for kind, name in ((vtkStructuredPointsWriter, "a.vtk"), (vtkXMLImageDataWriter, "a.vti")):
        writer = kind()
        writer.SetFileName(name)
        writer.SetInputData(image)
        writer.Write()
    Image.fromarray(SQUARE > 0).convert("L").save("a.bmp")
    Path("a.mrc").write_bytes(
        np.array([16, 16, 1, 2], "<i4").tobytes().ljust(208, b"\0") + b"MAP DD".ljust(1840, b"\0")
    )
    for name, kind in {"a.vtk": "legacy VTK", "a.vti": "VTK's XML", "a.bmp": "BMP", "a.mrc": "MRC"}.items():
        with pytest.raises(hc.InputError, match=kind):
            loaded(name)


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize("row", [0, 11, 34])
@pytest.mark.parametrize("fault", ["{x},{y},", "{x},,0.5", ",{y},0.5", "{x},{y},NaN", "nan,{y},0.5", "{x},{y},NA"])
def test_a_bad_cell_in_a_list_of_points_is_named_by_its_line(fault, row, resample):
    lines = [
        (fault if 5 * x + y == row else "{x},{y},{v}").format(x=x, y=y, v=v) for (x, y), v in np.ndenumerate(OBLONG)
    ]
    Path("a.csv").write_text("\n".join(["x,y,phi", *lines]))
    with pytest.raises(hc.InputError, match=f"line {row + 2}:"):
        loaded("a.csv", OBLONG.shape, resample=resample)


def test_a_list_of_points_with_no_values():
    Path("a.csv").write_text("\n".join(["x,y,phi", *(f"{x},{y}," for x, y in np.ndindex(OBLONG.shape))]))
    with pytest.raises(hc.InputError, match=r"line 2: .* 2 coordinates and a value"):
        loaded("a.csv", OBLONG.shape)
