"""Domains against scikit-image and SciPy, and against shapes whose topology is known."""

import functools
import itertools

import h5py
import numpy as np
import pytest
from helpers import GRAINS, OPEN, WALL, small
from mpi4py import MPI
from scipy import ndimage, sparse
from skimage import measure

import hpc_coarsen as hc
from hpc_coarsen.analysis.fits.droplets import scaled_genus

pytestmark = pytest.mark.mpi


def measured(field, directory, boundary=OPEN, spacing=1.0, **domains):
    output = {
        "series": False,
        "structure": False,
        "fields": False,
        "picture": False,
        "domains": {"steps": 1, **domains},
    }
    case = small(field.shape, grid__boundary=boundary, grid__spacing=spacing, output=output, stop__steps=0)
    process_grid = (2, 2) if (MPI.COMM_WORLD.size, field.ndim) == (4, 3) else None
    return hc.run(case, directory, start=field, process_grid=process_grid, quiet=True)


def labelled(inside, periodic):
    """From 0 in the order of their first points, and −1 outside."""
    labels, count = measure.label(inside, connectivity=1, return_num=True)
    faces = [(labels.take(0, axis).ravel(), labels.take(-1, axis).ravel()) for axis in periodic]
    low, high = np.concatenate([np.zeros((2, 0), int), *faces], axis=1)
    joins = sparse.coo_array((low * high, (low, high)), shape=(count + 1, count + 1)).tocsr()
    joins.eliminate_zeros()
    return sparse.csgraph.connected_components(joins, directed=False)[1][labels] - 1


def euler_number(inside, periodic):
    """Along a periodic axis: that of the closed interval, less that of the end which it has twice."""
    total = 0
    for is_end in itertools.product((False, True), repeat=len(periodic)):
        part = inside
        for axis, end in zip(periodic, is_end, strict=True):
            part = part.take([0] if end else [*range(inside.shape[axis]), 0], axis)
        total += (-1) ** sum(is_end) * measure.euler_number(part, connectivity=1)
    return total


def spanning(labels, periodic):
    """A domain that winds round the box joins its own image in a box of twice the size."""
    copies = [2 if axis in periodic else 1 for axis in range(labels.ndim)]
    doubled, images = labelled(np.tile(labels >= 0, copies), periodic), np.tile(labels, copies)
    walls = [axis for axis in range(labels.ndim) if axis not in periodic]
    return [
        len(np.unique(doubled[images == label])) < np.prod(copies)
        or any(label in labels.take(0, axis) and label in labels.take(-1, axis) for axis in walls)
        for label in range(labels.max() + 1)
    ]


GRIDS = [
    ((37, 30), [OPEN, OPEN]),
    ((30, 41), [WALL, WALL]),
    ((9, 50), [WALL, OPEN]),
    ((13, 14, 15), [OPEN] * 3),
    ((14, 11, 12), [WALL] * 3),
    ((8, 15, 13), [OPEN, WALL, OPEN]),
]


@pytest.mark.parametrize(("blur", "threshold"), [(0, 0.4), (0, -0.3), (1, 0.6)])
@pytest.mark.parametrize(("shape", "boundary"), GRIDS)
def test_random_fields_agree_with_serial_libraries(shape, boundary, blur, threshold, shared):
    field = ndimage.gaussian_filter(np.random.default_rng(sum(shape)).normal(size=shape), blur, mode="wrap")
    field /= field.std()
    spacing, periodic = [0.5, 1.0, 0.8][: len(shape)], [axis for axis, kind in enumerate(boundary) if kind == OPEN]
    run = measured(field, shared / "run", boundary, spacing, threshold=threshold)
    labels, found = labelled(field > threshold, periodic), run.domain_list()
    assert run.domains["count"].item() == labels.max() + 1
    assert run.domains.euler.item() == euler_number(field > threshold, periodic)
    assert found.volume.values == pytest.approx(np.bincount(labels[labels >= 0]) * np.prod(spacing), rel=1e-14)
    assert found.spans.values.tolist() == spanning(labels, periodic)


def offsets(shape, centre):
    """From the nearest image of a point."""
    return [(index - at + n / 2) % n - n / 2 for index, at, n in zip(np.indices(shape), centre, shape, strict=True)]


@pytest.mark.parametrize("centre", [(16.2, 15.6, 17.1), (0.3, 31.5, 1.4), (20.3, 1.2)])
def test_a_ball_anywhere(centre, shared):
    shape, radius = (32,) * len(centre), 9.3
    run = measured(np.tanh(radius - np.linalg.norm(offsets(shape, centre), axis=0)), shared / "run")
    volume, area = (
        (4 / 3 * np.pi * radius**3, 4 * np.pi * radius**2)
        if len(shape) == 3
        else (np.pi * radius**2, 2 * np.pi * radius)
    )
    found = run.domain_list()
    assert (run.domains["count"].item(), run.domains.euler.item(), found.spans.item()) == (1, 1, False)
    assert (found.volume.item(), run.domains.interface.item()) == pytest.approx((volume, area), rel=0.015)
    assert found.centre.values[0] == pytest.approx(centre, abs=0.15)


def test_a_torus_and_its_complement(shared):
    x, y, z = offsets((48, 48, 24), (3.2, 24.1, 11.7))
    field = np.tanh(5.2 - np.hypot(np.hypot(x, y) - 14, z))
    run = measured(field, shared / "torus")
    assert (run.domains["count"].item(), run.domains.euler.item(), run.domain_list().spans.item()) == (1, 0, False)
    assert run.domain_list().volume.item() == pytest.approx(2 * np.pi**2 * 14 * 5.2**2, rel=0.01)
    assert run.domains.interface.item() == pytest.approx(4 * np.pi**2 * 14 * 5.2, rel=0.01)
    rest = measured(field, shared / "rest", below=True)
    assert rest.domain_list().spans.item() and np.isnan(rest.domain_list().centre).all()
    assert rest.domain_list().volume.item() + run.domain_list().volume.item() == field.size


@pytest.mark.parametrize("cells", [1, 2])
def test_a_gyroid(cells, shared):
    """Schoen's surface has χ = −8 and the area 3.0915 in a cubic cell of side 1. Each side of it has half of that χ."""
    x, y, z = 2 * np.pi * (np.indices((24 * cells,) * 3) + 0.3) / 24
    run = measured(np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x), shared / "run")
    assert (run.domains["count"].item(), run.domains.euler.item()) == (1, -4 * cells**3)
    assert run.domain_list().spans.item()
    assert run.domain_list().volume.item() == pytest.approx((24 * cells) ** 3 / 2, rel=0.01)
    assert run.domains.interface.item() == pytest.approx(3.0915 * 24**2 * cells**3, rel=0.005)
    assert scaled_genus(run.reader) == pytest.approx(4 / 3.0915**3, rel=0.015)


def test_walls_are_no_interface(shared):
    x, y = np.indices((40, 24)) + 0.5
    run = measured(np.tanh(12.3 - np.hypot(x - 20, y)), shared / "run", WALL)
    assert run.domains.interface.item() == pytest.approx(np.pi * 12.3, rel=0.01)
    assert run.domain_list().centre.values[0] == pytest.approx([20, 4 * 12.3 / (3 * np.pi)], abs=0.05)


@pytest.mark.parametrize(("value", "count"), [(-1.0, 0), (1.0, 1)])
def test_a_box_of_one_phase(value, count, shared):
    run = measured(np.full((12, 10), value), shared / "run")
    with h5py.File(run.path / "domains.h5", locking=False) as file:
        assert [file[name][0] for name in ("count", "euler", "interface")] == [count, 0, 0]
        assert (file["volume"][()].tolist(), file["record"][()].tolist()) == ([120] * count, [0] * count)


@pytest.mark.parametrize("blur", [0, 1.5])
@pytest.mark.parametrize(("shape", "boundary"), GRIDS)
def test_grains_agree_with_a_serial_labelling(shape, boundary, blur, shared):
    noise = np.random.default_rng(sum(shape)).normal(size=(4, *shape))
    fields = {f"eta{i + 1}": ndimage.gaussian_filter(each, blur, mode="wrap") for i, each in enumerate(noise)}
    case = small(shape, model=GRAINS["model"], grid__boundary=boundary, output__domains={"field": "eta"}, stop__steps=0)
    found = hc.run(case, shared / "run", start=fields, quiet=True).domain_list()

    values, periodic = np.array(list(fields.values())), np.flatnonzero(np.equal(boundary, OPEN))
    largest = np.abs(values).argmax(axis=0)
    kinds = largest + 4 * (np.take_along_axis(values, largest[None], 0)[0] < 0)
    kinds[np.abs(values).sum(axis=0) <= np.abs(values).max() / 2] = -1
    labels = sum((labelled(kinds == i, periodic) + 1 + i * kinds.size) * (kinds == i) for i in range(8))
    names, first, volumes = np.unique(labels, return_index=True, return_counts=True)
    touching = set()
    for axis in range(len(shape)):
        pairs = np.moveaxis([labels, np.roll(labels, 1, axis)], axis + 1, 1)[:, int(axis not in periodic) :]
        touching |= {frozenset(pair) for pair in pairs.reshape(2, -1).T.tolist() if pair[0] != pair[1] and all(pair)}
    order = [each for each in np.argsort(first) if names[each]]
    assert found.volume.values.tolist() == volumes[order].tolist()
    assert (found.member + 4 * found.negative).values.tolist() == kinds.ravel()[first[order]].tolist()
    assert found.sides.values.tolist() == [sum(name in pair for pair in touching) for name in names[order].tolist()]


def staged(discs, directory, every=1, time=10, shape=(48, 40)):
    """A run whose quantity is above 0 in some discs, each an x, a y and a radius in terms of t."""
    heights = [f"({r}) - hypot(({x}) - x, ({y}) - y)" for x, y, r in discs]
    text = functools.reduce(lambda a, b: f"max({a}, {b})", heights)
    domains = {"every": every, "field": "height", "threshold": 0, "track": True}
    case = small(shape, output__quantities={"height": text}, output__domains=domains, stop__time=time)
    return hc.run(case, directory, quiet=True)


def test_each_kind_of_event_is_found_and_ids_last(shared):
    drifting, shrinking, born = ("6 + t", 6, 4.2), (30, 6, "3.5 - t"), (40, 6, "t - 5.5")
    merging, splitting = [(10, 20, 5.2), ("24 - t", 20, 3.2)], [(10, 33, 4.2), ("10 + 1.5*t", 33, 2.2)]
    run = staged([drifting, shrinking, born, *merging, *splitting], shared / "run")
    first = run.domain_list(0)
    ids = {tuple(np.rint(centre)): each for centre, each in zip(first.centre.values, first.id.values, strict=True)}
    events = list(zip(*(run.events[name].values.tolist() for name in ("time", "kind", "id", "other")), strict=True))
    assert [each[:2] for each in events[:5]] == [(0, "birth")] * 5
    assert sorted(events[5:]) == [
        (4, "death", ids[30, 6], -1),
        (5, "merge", ids[24, 20], ids[10, 20]),
        (5, "split", 5, ids[10, 33]),
        (6, "birth", 6, -1),
    ]
    track = run.track(ids[6, 6])
    assert track.centre.sel(axis="x").values == pytest.approx(6 + np.arange(11)) and np.ptp(track.volume.values) == 0
    assert run.info["warnings"] == []


def test_ids_last_across_a_resume_on_other_ranks(shared):
    discs = [("6 + t", 6, 4.2), (30, 6, "3.5 - t"), (40, 26, "t - 5.5")]
    staged(discs, shared / "whole")
    staged(discs, shared / "parts", time=2)
    if MPI.COMM_WORLD.rank == 0:
        hc.resume(shared / "parts", {"stop.time": 7}, comm=MPI.COMM_SELF, quiet=True)
    MPI.COMM_WORLD.Barrier()
    assert hc.resume(shared / "parts", {"stop.time": 10}, quiet=True).events.equals(
        hc.open_run(shared / "whole").events
    )


def test_records_that_are_too_far_apart_are_said_to_be(shared):
    (warning,) = staged([("6 + 3*t", 6, 3.2), ("6 + 3*t", 26, 3.2)], shared / "run", every=3).info["warnings"]
    assert "too far apart to follow" in warning
