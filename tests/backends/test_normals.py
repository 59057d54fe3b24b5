import numpy as np
from scipy import stats

from hpc_coarsen.backends.normals import normal_pair, philox


def test_philox_gives_its_authors_answer():
    """Random123's known answer for a counter and a key of zeros."""
    assert philox(*np.zeros(5, np.uint64)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)


def test_pairs_are_box_and_mullers_and_so_normal():
    words = np.random.default_rng(0).integers(-(2**31), 2**31, (5000, 2), np.int32)
    found = np.array([normal_pair(*pair) for pair in words])
    radius, angle = np.sqrt(-2 * np.log(((words[:, 0] & 0x7FFFFFFF) + 0.5) / 2**31)), np.pi * (words[:, 1] / 2**31)
    assert np.abs(found[:, 0] + 1j * found[:, 1] - radius * np.exp(1j * angle)).max() < 1e-4
    assert stats.kstest(found.ravel(), "norm").pvalue > 0.01
