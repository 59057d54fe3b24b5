"""Pictures, resampling and tiling, on any number of ranks."""

import numpy as np
import pytest
import tifffile
from helpers import OPEN, WALL, small
from mpi4py import MPI
from PIL import Image

import hpc_coarsen as hc

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def on_root(action, *arguments, **options):
    if WORLD.rank == 0:
        action(*arguments, **options)
    WORLD.Barrier()


def assert_starts_as(expected, initial, **keys):
    with hc.Simulation(small(expected.shape, initial=initial, **keys)) as simulation:
        assert simulation.state.local_field() == pytest.approx(expected[simulation.region], abs=1e-12)


def waves(shape, boundary):
    """The same function on any grid of the box. Points lie midway between walls."""
    axes = [
        (np.arange(n) + 0.5) / n if kind == WALL else np.arange(n) / n for n, kind in zip(shape, boundary, strict=True)
    ]
    factors = [
        0.5 + np.cos(np.pi * (axis + 1) * x) if kind == WALL else 0.5 + np.sin(2 * np.pi * x + axis)
        for axis, (x, kind) in enumerate(zip(np.meshgrid(*axes, indexing="ij"), boundary, strict=True))
    ]
    return 0.3 * np.prod(factors, axis=0)


@pytest.mark.parametrize("kind", ["array", "snapshot", "checkpoint", "run"])
@pytest.mark.parametrize(
    ("before", "after", "boundary"),
    [((3, 6), (17, 16), [OPEN, OPEN]), ((21, 12), (8, 19), [WALL, OPEN]), ((6, 14, 5), (9, 8, 12), [OPEN, WALL, WALL])],
)
def test_resampling_keeps_the_waves(kind, before, after, boundary, shared):
    before = before if kind == "array" else tuple(max(n, 4) for n in before)
    field = waves(before, boundary)
    on_root(np.save, shared / "a.npy", field)
    if kind != "array":
        case = small(before, grid__boundary=boundary, stop__steps=0)
        on_root(hc.run, case, shared / "run", start=field, comm=MPI.COMM_SELF, quiet=True)
    pattern = {"array": "a.npy", "snapshot": "run/fields/*.h5", "checkpoint": "run/checkpoints/*.h5", "run": "run"}[
        kind
    ]
    initial = {"file": str(next(shared.glob(pattern))), "resample": True}
    assert_starts_as(waves(after, boundary), initial, grid__boundary=boundary)


@pytest.mark.parametrize(("shape", "copies"), [((5, 6), (3, 2)), ((2, 7), (7, 1)), ((4, 3, 5), (2, 3, 2))])
def test_tiling_repeats_the_box(shape, copies, shared):
    field = np.random.default_rng(0).uniform(-1, 1, shape)
    on_root(np.save, shared / "a.npy", field)
    assert_starts_as(np.tile(field, copies), {"file": str(shared / "a.npy"), "tile": True})


def test_pictures_are_upright(shared):
    greys = np.random.default_rng(0).integers(0, 256, (9, 11, 14), np.uint8)  # page, row from the top, column
    field = greys[:, ::-1].T / 127.5 - 1
    on_root(Image.fromarray(greys[0]).save, shared / "a.png")
    on_root(tifffile.imwrite, shared / "stack.tif", greys, compression="zlib")
    assert_starts_as(field[..., 0], {"file": str(shared / "a.png")})
    assert_starts_as(field, {"file": str(shared / "stack.tif")})
    assert_starts_as(np.tile(field[..., 0], (2, 3)), {"file": str(shared / "a.png"), "tile": True})


def test_a_picture_that_ends_early_fails_on_every_rank(shared):
    def write():
        Image.fromarray(np.random.default_rng(0).integers(0, 256, (200, 200), np.uint8)).save(shared / "a.png")
        (shared / "a.png").write_bytes((shared / "a.png").read_bytes()[:30_000])

    on_root(write)
    with pytest.raises(hc.InputError, match="can't read the picture"):
        hc.Simulation(small((200, 200), initial={"file": str(shared / "a.png")}))
