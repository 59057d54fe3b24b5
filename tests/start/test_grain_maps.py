"""A counted field starts from a map of grain numbers."""

import h5py
import numpy as np
import pytest
import tifffile
from helpers import GRAINS, case_file, coarsen, small
from PIL import Image
from scipy.spatial import KDTree

import hpc_coarsen as hc


def voronoi(shape, count, seed=0):
    centres = np.random.default_rng(seed).random((count, len(shape))) * shape
    return KDTree(centres, boxsize=shape).query(np.moveaxis(np.indices(shape), 0, -1))[1]


def case_of(shape, count=8, **initial):
    return small(shape, model={**GRAINS["model"], "fields": {"eta": {"count": count}}}, initial=initial, stop__steps=0)


def members_of(*arguments, **initial):
    with hc.Simulation(case_of(*arguments, **initial)) as simulation:
        return np.array(list(simulation.state.local_field().values()))


def assert_has_the_grains(members, numbers):
    assert np.sort(members, axis=0)[-1] == pytest.approx(1) and np.abs(members).sum(axis=0) == pytest.approx(1)
    largest = members.argmax(axis=0)
    for axis in range(numbers.ndim):
        assert np.array_equal(largest != np.roll(largest, 1, axis), numbers != np.roll(numbers, 1, axis))


def write_hdf5(name, numbers, **others):
    with h5py.File(name, "w") as file:
        file.update(labels=numbers, **others)


COLOURS = np.random.default_rng(1).integers(0, 256, (400, 3), np.uint8)
WRITERS = {
    "a.npy": np.save,
    "a.h5": write_hdf5,
    "a.txt": lambda name, numbers: np.savetxt(name, numbers, "%.1f"),
    "a.tif": lambda name, numbers: tifffile.imwrite(name, numbers.T[::-1].astype("u2")),
    "a.png": lambda name, numbers: Image.fromarray(COLOURS[numbers.T[::-1]]).save(name),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_number_is_a_grain(name):
    WRITERS[name](name, numbers := 7 * voronoi((48, 40), 40) + 3)
    assert_has_the_grains(members_of(numbers.shape, file=name), numbers)
    assert_has_the_grains(members_of(numbers.shape, eta={"file": name}), numbers)


@pytest.mark.parametrize("seed", range(5))
def test_seven_members_are_enough_in_a_plane(seed):
    np.save("a.npy", numbers := voronoi((64, 64), 90, seed))
    assert_has_the_grains(members_of(numbers.shape, 7, file="a.npy"), numbers)


def test_grains_of_one_member_are_far_apart():
    np.save("a.npy", np.arange(96) // 4)
    largest = members_of([96], file="a.npy").argmax(axis=0)[::4]
    assert all((largest != np.roll(largest, distance)).all() for distance in range(1, 5))


def test_too_few_members_are_refused_and_a_negative_number_is_no_grain():
    numbers = voronoi((48, 40), 40)
    write_hdf5("a.h5", np.where(numbers == 5, -1, numbers), angles=np.cos(numbers))
    with pytest.raises(hc.InputError, match=r"raise model\.fields\.eta\.count"):
        members_of(numbers.shape, 2, file="a.h5", dataset="labels")
    assert members_of(numbers.shape, file="a.h5", dataset="labels").sum(axis=0) == pytest.approx(1.0 * (numbers != 5))


def test_an_array_of_fractions_is_no_map():
    np.save("a.npy", np.full((8, 8), 0.25))
    with pytest.raises(hc.InputError, match=r"no map of grain numbers; .* initial\.eta1\.file"):
        members_of((8, 8), file="a.npy")


def test_a_map_may_be_resampled():
    np.save("a.npy", numbers := voronoi((48, 40), 6))
    coarse, fine = members_of((48, 40), file="a.npy"), members_of((96, 80), file="a.npy", resample=True)
    assert_has_the_grains(fine[:, ::2, ::2], numbers)
    assert fine[:, ::2, ::2] == pytest.approx(coarse, abs=1e-12)


@pytest.mark.long
def test_the_members_do_not_depend_on_the_ranks():
    np.save("a.npy", numbers := voronoi((12, 10, 14), 9))
    coarsen(case_file(case_of(numbers.shape, 9, file="a.npy")), "-o", "run", ranks=3)
    on_ranks = hc.open_run("run").field().to_array().values
    assert_has_the_grains(on_ranks, numbers)
    assert on_ranks == pytest.approx(members_of(numbers.shape, 9, file="a.npy"), abs=1e-12)
