"""Comparing a back end with the NumPy one, which defines what each node means."""

import numpy as np
from helpers import assert_same_run, contents

import hpc_coarsen as hc
from benchmarks.small_examples import smaller


def fields_after(case, steps, backend):
    with hc.Simulation(case, backend=backend) as simulation:
        state = simulation.step(steps)
        return np.array([state.local_field(name) for name in state.fields])


def assert_agree(case, steps=45, tolerance=1e-12, backend="cpu"):
    ours, theirs = (fields_after(case, steps, each) for each in (backend, "numpy"))
    for our, their in zip(ours, theirs, strict=True):
        assert np.abs(our - their).max() <= tolerance * np.abs(their).max()


def small_example(path):
    """A step that chooses itself starts tiny, and takes about 35 steps to grow to its natural size."""
    every = {"steps": 20}
    changes = {"ensemble.members": 1, "stop": {"steps": 40}, "output.picture": False, "output.frames": False}
    changes["grid.refine"] = False  # a check would compile every kernel twice. tests/refinement tries each back end
    return hc.read_case(path, {**smaller(path), **changes, "output.fields": every, "output.series": every})


def assert_same_fields(first, second, tolerance=1e-10):
    """Two run directories hold the same records. A field may be far smaller than 1, so it is judged by its size."""
    assert_same_run(first, second, tolerance)
    ours, theirs = contents(first), contents(second)
    for name in (name for name in ours if name.startswith("field-")):
        assert np.abs(ours[name] - theirs[name]).max() <= tolerance * np.abs(ours[name]).max(), name
