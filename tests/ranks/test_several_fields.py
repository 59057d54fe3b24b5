"""The schemes on two coupled fields, whose linear equation has an exact solution."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm

from hpc_coarsen.compiled.workshop import Workshop
from hpc_coarsen.models.equation import Equation, Field, Scales, Stiffness
from hpc_coarsen.schemes.bdf2 import BDF2
from hpc_coarsen.schemes.control import ErrorControl, FixedStep
from hpc_coarsen.schemes.eyre import Eyre
from hpc_coarsen.schemes.stepper import Stepper
from hpc_coarsen.spectral.grid import Grid
from hpc_coarsen.spectral.pencils import Pencils
from hpc_coarsen.spectral.round_trip import RoundTrip

pytestmark = pytest.mark.mpi
K = 2 * np.pi / 8


class Bowl:
    """f = u² + u v + v² / 2."""

    scales = Scales(1.0, 1.0)

    def stiffnesses(self, summary):
        return [Stiffness(3.0, 3.0, True), Stiffness(2.0, 2.0, True)]


def local(values, x, y, z, t):
    u, v = values
    return (2 * u + v, u + v), (u * u + u * v + v * v / 2,), (-u, u, -v, v)


FIELDS = (Field(lambda k2, kx, ky, kz: (k2, k2)), Field(lambda k2, kx, ky, kz: (3.0, 2 * k2)))


def error_at_the_end(scheme, control):
    workshop = Workshop(np.dtype(float), MPI.COMM_WORLD)
    with closing(RoundTrip(Pencils(Grid((8, 12), (1.0, 1.0)), MPI.COMM_WORLD), 2, workshop)) as trip:
        stepper = Stepper(Equation(FIELDS, local, lambda start, k2: Bowl()), scheme, control, trip, workshop)
        workshop.finish()
        if trip.pencils.holds_mean:
            stepper.states[0][0, 0, [1, -1]] = 0.5  # u = cos K x, and v = −u/2
            stepper.states[0][1, 0, [1, -1]] = -0.25
        stepper.begin()
        while stepper.levels[0].time < 1 - 1e-9:
            stepper.advance()
    time, _, summary = stepper.levels[0]
    u, v = expm(-time * np.array([[K**2 * (2 + K**2), K**2], [3, 3 * (1 + 2 * K**2)]])) @ [1, -0.5]
    return max(abs(summary.ranges[0].high - u), abs(summary.ranges[1].low - v))


@pytest.mark.parametrize("scheme", [BDF2(), Eyre(None, 0.0)])
def test_a_scheme_keeps_its_order(scheme):
    coarse, fine = (error_at_the_end(scheme, FixedStep(dt)) for dt in (0.01, 0.005))
    assert np.log2(coarse / fine) == pytest.approx(scheme.order, abs=0.1)


def test_the_tolerance_holds_both_fields():
    assert error_at_the_end(BDF2(), ErrorControl(3e-4)) < 3e-4
