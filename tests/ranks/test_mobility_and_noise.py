"""The second round trip and the noise, with every kind of axis, on any number of ranks."""

import numpy as np
import pytest
from helpers import OPEN, WALL, small, with_mirror_images
from mpi4py import MPI

import hpc_coarsen as hc

pytestmark = pytest.mark.mpi
BOXES = [
    ((13,), [WALL]),
    ((12,), [OPEN]),
    ((10, 12), [OPEN, OPEN]),
    ((9, 11), [WALL, OPEN]),
    ((20, 10), [OPEN, WALL]),
    ((6, 8, 10), [OPEN, OPEN, OPEN]),
    ((5, 19, 8), [OPEN, WALL, OPEN]),
    ((6, 10, 9), [WALL, OPEN, WALL]),
]


def shared_by(shape):
    return MPI.COMM_WORLD if len(shape) > 1 else MPI.COMM_SELF


def rate_of_change(phi):
    """∇·(M ∇μ) in a periodic box of spacing 1, where the Nyquist modes feel the largest M."""
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in phi.shape), indexing="ij")
    mu, mobility, rate = np.fft.fftn(phi**3 - phi) + sum(each**2 for each in k) * np.fft.fftn(phi), 1 + phi, 0
    for each in k:
        kept = np.where(np.abs(each) > 0.9999 * np.pi, 0, each)
        rate += (
            1j * kept * np.fft.fftn(mobility * np.fft.ifftn(1j * kept * mu)) - mobility.max() * (each - kept) ** 2 * mu
        )
    return np.fft.ifftn(rate).real


@pytest.mark.parametrize(("shape", "boundary"), BOXES)
def test_an_euler_step_is_numpys_in_the_mirrored_box(shape, boundary):
    start = np.random.default_rng(1).uniform(-0.5, 0.5, shape)
    mirrored = with_mirror_images(start, boundary)
    for _ in range(3):
        mirrored = mirrored + 1e-3 * rate_of_change(mirrored)
    case = small(shape, model__mobility="1 + phi", scheme={"name": "euler", "dt": 1e-3}, grid__boundary=boundary)
    with hc.Simulation(case, start=start, comm=shared_by(shape)) as simulation:
        assert simulation.advance_to(3e-3).local_field() == pytest.approx(mirrored[simulation.region], abs=1e-13)


@pytest.mark.parametrize(("shape", "boundary"), BOXES[2:])
def test_noise_does_not_depend_on_the_ranks_and_makes_real_fields(shape, boundary):
    fields = {"a": {"mobility": "1 + a^2"}, "b": {"conserved": False}}
    model = {"energy": "(a^2 + b^2) / 2", "temperature": 0.1, "fields": fields}
    case = small(shape, model=model, grid__boundary=boundary, scheme__dt=0.05)
    with hc.Simulation(case) as shared, hc.Simulation(case, comm=MPI.COMM_SELF) as alone:
        ours, theirs = shared.advance_to(0.5), alone.advance_to(0.5)
        for name in ours.fields:
            whole, factor = theirs.local_field(name), ours.structure_factor(name)
            assert ours.local_field(name) == pytest.approx(whole[shared.region], abs=1e-11)
            assert factor.modes @ factor.S / whole.size == pytest.approx(whole.var(), rel=1e-10)
        assert abs(theirs.local_field("a").mean()) < 1e-15
