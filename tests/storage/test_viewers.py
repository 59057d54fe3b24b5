"""The files for ParaView, read by VTK, which is what ParaView reads them with."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import EVERYTHING, coarsen, contents, small
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkFiltersCore import vtkContourFilter
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import hpc_coarsen as hc
from hpc_coarsen.storage.formats import export


def opened(kind, path):
    reader = kind()
    reader.SetFileName(path)
    reader.UpdateInformation()
    return reader


def times(reader):
    return list(reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()))


def values(reader):
    return vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray("phi"))


@pytest.mark.parametrize(("shape", "spacing"), [((9,), (0.5,)), ((9, 33), (0.5, 0.8)), ((9, 5, 7), (0.5, 0.8, 1.0))])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_vtkhdf_puts_every_value_at_its_place_and_time(shape, spacing, precision):
    grid = {"shape": shape, "spacing": spacing, "precision": precision}
    hc.run(small(grid=grid, initial={"expression": "x / 10", "amplitude": 0.01}, stop__time=2), "first place")
    run = hc.open_run(shutil.move("first place", "moved"))
    reader = opened(vtkHDFReader, "moved/fields.vtkhdf")
    assert times(reader) == run.snapshots == [0, 1, 2]
    for index, time in enumerate(run.snapshots):
        reader.UpdateTimeStep(time)
        image = reader.GetOutput()
        points = np.array([image.GetPoint(i) for i in range(image.GetNumberOfPoints())])[:, : len(shape)]
        assert points.max(axis=0) == pytest.approx((np.array(shape) - 1) * spacing)
        assert np.array_equal(values(reader), run.field(index).values[tuple(np.rint(points / spacing).astype(int).T)])


@pytest.mark.parametrize(("shape", "end"), [((9, 5, 7), 0), ((9, 5, 7), 2), ((9, 5), 2)])
def test_the_contour_of_an_export_is_in_its_place(shape, end, monkeypatch):
    run = hc.run(small(shape, grid__refine=False, initial={"expression": "x / 10"}, stop__time=end), "run")
    monkeypatch.setattr(export, "BLOCK_POINTS", 27)
    reader = opened(vtkHDFReader, str(export.export_snapshots(run.reader.directory)))
    reader.UpdateTimeStep(end)
    assert np.array_equal(values(reader), run.field().values.T.ravel())
    assert coarsen("export", "run").stdout == "run/export.vtkhdf\n"
    reader, contour = opened(vtkHDFReader, "run/export.vtkhdf"), vtkContourFilter()
    contour.SetInputConnection(reader.GetOutputPort())
    contour.SetInputArrayToProcess(0, 0, 0, 0, "phi")
    contour.SetValue(0, 0.22)
    contour.UpdateTimeStep(0)
    assert contour.GetOutput().GetBounds() == pytest.approx((2.2, 2.2, 0, 4, 0, 6 * (len(shape) == 3)))


@pytest.mark.parametrize(("kind", "name"), [(vtkHDFReader, "fields.vtkhdf"), (vtkXdmfReader, "fields.xdmf")])
@pytest.mark.parametrize("end", [0, 2])
@pytest.mark.parametrize("shape", [(9, 5), (9, 5, 7)])
def test_a_contour_is_in_its_place(kind, name, shape, end):
    grid = {"shape": shape, "spacing": (0.5, 0.8, 1.0)[: len(shape)], "refine": False}
    run = hc.run(small(grid=grid, initial={"expression": "x / 10"}, stop__time=end), "run")
    reader, contour = opened(kind, f"run/{name}"), vtkContourFilter()
    contour.SetInputConnection(reader.GetOutputPort())
    contour.SetInputArrayToProcess(0, 0, 0, 0, "phi")
    contour.SetValue(0, 0.22)
    contour.UpdateTimeStep(0)
    assert contour.GetOutputDataObject(0).GetBounds() == pytest.approx((2.2, 2.2, 0, 3.2, 0, 6 * (len(shape) == 3)))
    reader.UpdateTimeStep(end)
    assert np.array_equal(values(reader), run.field().values.T.ravel())


def test_an_export_spares_a_users_own_file():
    hc.run(small(stop__steps=0), "run")
    Path("run/export.vtkhdf").write_text("mine")
    assert "would be overwritten" in coarsen("export", "run", status=2).stderr
    assert Path("run/export.vtkhdf").read_text() == "mine"


@pytest.mark.parametrize("shape", [(9,), (9, 33), (9, 5, 7)])
def test_xdmf_reads_with_a_stride_and_in_pieces(shape):
    field = hc.run(small(shape, stop__steps=0), "run").field().values
    reader = opened(vtkXdmfReader, "run/fields.xdmf")
    reader.SetStride(2, 2, 2)
    reader.Update()
    assert np.array_equal(values(reader), field[(slice(None, None, 2),) * len(shape)].T.ravel())
    found = set()
    for piece in range(2):
        reader = opened(vtkXdmfReader, "run/fields.xdmf")
        reader.UpdatePiece(piece, 2, 0)
        found |= set(values(reader))
    assert found == set(field.ravel())


@pytest.mark.parametrize(("members", "place"), [(1, "run"), (2, "run/members/001")])
def test_a_snapshot_deleted_from_a_finished_run_is_dropped(members, place):
    hc.run(small(stop__time=2, ensemble__members=members), "run")
    Path(place, "fields/field-000001.h5").unlink()
    hc.resume("run")
    assert contents(place)["xdmf"].tolist() == times(opened(vtkHDFReader, f"{place}/fields.vtkhdf")) == [0, 2]


def test_both_files_have_every_field_and_begin_half_a_cell_from_a_wall():
    run = hc.run(small((6, 4), **EVERYTHING, stop__steps=0), "run")
    for kind, path in ((vtkHDFReader, "vtkhdf"), (vtkXdmfReader, "xdmf")):
        reader = opened(kind, f"run/fields.{path}")
        reader.Update()
        image = reader.GetOutputDataObject(0)
        assert image.GetPoint(0) == (0.5, 0, 0)
        for name in run.fields:
            assert np.array_equal(vtk_to_numpy(image.GetPointData().GetArray(name)), run.field()[name].values.T.ravel())


def test_an_export_has_the_velocity_and_a_quantity_that_a_resume_added():
    start = {"expression": "sin(2*pi*x/Lx)/2 + cos(4*pi*y/Ly + 2*pi*x/Lx)/4"}
    hc.run(small((12, 10), grid__spacing=0.5, model__flow={}, initial=start, stop__time=1), "run", quiet=True)
    changes = {"stop.time": 2, "output.quantities": {"b": "phi^2"}, "output.fields.also": ["b", "ux", "uy"]}
    run = hc.resume("run", changes, quiet=True)
    reader = opened(vtkHDFReader, str(export.export_snapshots(run.reader.directory)))
    reader.UpdateTimeStep(2)
    points = reader.GetOutputDataObject(0).GetPointData()
    ux, uy, b = (run.field(name=name).values.T.ravel() for name in ("ux", "uy", "b"))
    assert ux.any() and np.array_equal(vtk_to_numpy(points.GetArray("velocity")), np.column_stack([ux, uy, 0 * ux]))
    assert np.array_equal(vtk_to_numpy(points.GetArray("b")), b)
    reader.UpdateTimeStep(0)
    assert np.isnan(vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray("b"))).all()
