"""Quantities, profiles and S against the wavevector, against NumPy on the snapshots of the same run."""

import numpy as np
import pytest
from helpers import DERIVATIVES, EVERYTHING, NOISY, OPEN, WALL, contents, small, with_mirror_images
from mpi4py import MPI

import hpc_coarsen as hc

pytestmark = pytest.mark.mpi
GRIDS = [
    ((21, 27), [OPEN, OPEN]),
    ((20, 18), [WALL, WALL]),
    ((15, 18), [OPEN, WALL]),
    ((9, 11, 13), [OPEN, OPEN, OPEN]),
    ((10, 9, 12), [WALL, OPEN, WALL]),
]
QUANTITIES = {"potential": "mu(phi)", "steep": "dot(grad(phi), grad(phi))", "odd": "t*x*(phi - mean(phi^2))"}


def spectral(field, boundary, spacing):
    """The modes of the periodic field that it is part of, their wavevectors, and a way back."""
    whole = with_mirror_images(field, boundary)
    k = np.meshgrid(
        *(2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(whole.shape, spacing, strict=True)), indexing="ij"
    )
    return np.fft.fftn(whole), k, lambda modes: np.fft.ifftn(modes).real[tuple(map(slice, field.shape))]


@pytest.mark.parametrize(("shape", "boundary"), GRIDS)
def test_quantities_and_profiles_are_numpys(shape, boundary, shared):
    when, spacing = {"every": 0.37, "also": list(QUANTITIES)}, [0.9, 0.7, 1.1][: len(shape)]
    output = {"quantities": QUANTITIES, "fields": when, "profiles": {**when, "along": "y"}, "series": {"every": 0.37}}
    model = {"wells": [0.2, 0.8], "height": 5.0, "kappa": 0.7}
    grid = {"shape": shape, "boundary": boundary, "spacing": spacing, "refine": False}
    case = hc.Case(model=model, grid=grid, output={**output, "picture": False}, stop={"time": 1})
    run = hc.run(case, shared / "run", quiet=True)
    assert run.snapshots == pytest.approx([0, 0.37, 0.74, 1])
    for index, time in enumerate(run.snapshots):
        phi = run.field(index).values
        modes, k, back = spectral(phi, boundary, spacing)
        x = run.field(index).x.values.reshape(-1, *[1] * (len(shape) - 1))
        exact = {
            "phi": phi,
            "potential": 10 * (phi - 0.2) * (phi - 0.8) * (2 * phi - 1) + 0.7 * back(sum(np.square(k)) * modes),
            "steep": sum(back(1j * each * modes) ** 2 for each in k),
            "odd": time * x * (phi - np.mean(phi**2)),
        }
        for name, values in exact.items():
            near = {"abs": 1e-12 * max(np.abs(values).max(), 1)}
            assert run.field(index, name=name).values == pytest.approx(values, **near)
            assert run.series["mean" if name == "phi" else name][index].item() == pytest.approx(values.mean(), **near)
            others = tuple(axis for axis in range(len(shape)) if axis != 1)
            assert run.profiles[name][index].values == pytest.approx(values.mean(axis=others), **near)
    assert run.profiles.y.values == pytest.approx(run.field().y.values)


@pytest.mark.parametrize(("shape", "boundary"), GRIDS)
def test_the_spectrum_is_numpys(shape, boundary, shared):
    spacing = [0.9, 0.7, 1.1][: len(shape)]
    case = small(shape, grid__boundary=boundary, grid__spacing=spacing, output__spectrum={}, stop__time=1)
    run = hc.run(case, shared / "run", quiet=True)
    phi = run.field().values
    modes, k, _ = spectral(phi - phi.mean(), boundary, spacing)
    power, last = np.abs(modes) ** 2, run.spectrum.isel(time=-1)
    for letter, each in zip("xyz", k, strict=False):
        assert last[f"length_{letter}"].item() == pytest.approx(2 * np.pi * power.sum() / (power * np.abs(each)).sum())
    for a, b in [(0, 1), (0, 2), (1, 2)][: 2 * len(shape) - 3]:
        plane = tuple(slice(None) if axis in (a, b) else 0 for axis in range(len(shape)))
        found = last[f"S_{'xyz'[a]}{'xyz'[b]}"]
        for i, j in [(1, 2), (-2, 1), (3, -3), (0, 2), (-1, 0)]:
            at = {f"k{'xyz'[axis]}": k[axis][plane][i, j] for axis in (a, b)}
            # A standing wave has its power in two travelling ones.
            copies = np.prod([2 for axis, n in ((a, i), (b, j)) if n and boundary[axis] == WALL])
            exact = copies * power[plane][i, j] * np.prod(spacing) * phi.size / modes.size**2
            assert found.sel(at, method="nearest").item() == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    ("tables", "text"),
    [({}, "phi"), (NOISY, "phi"), (EVERYTHING, "c"), (DERIVATIVES, "a")],
    ids=["plain", "noise", "two fields", "derivatives"],
)
def test_they_never_change_the_trajectory_and_resume_can_add_one(tables, text, shared):
    def case(time, **more):
        return small((18, 20), output__series={"every": 0.13}, stop__time=time, grid__refine=False, **tables, **more)

    quantities = {"wide": f"lap(dot(grad(mu({text})), grad({text})))", "speed": f"rate({text})^2"}
    added = {"output.quantities": quantities, "output.profiles": {"every": 0.1, "also": ["wide"]}}
    hc.run(case(1), shared / "plain", quiet=True)
    whole = hc.run(case(1, **added), shared / "whole", quiet=True)
    hc.run(case(0.52), shared / "parts", quiet=True)
    parts = hc.resume(shared / "parts", {"stop.time": 1, **added}, quiet=True)
    plain, measured = contents(shared / "plain"), contents(shared / "whole")
    assert all(np.array_equal(values, measured[name], equal_nan=True) for name, values in plain.items())
    assert parts.field().equals(whole.field())
    assert np.isnan(parts.series.speed[:4]).all() and (parts.series.speed[-3:] == whole.series.speed[-3:]).all()
    assert (whole.series.speed > 0).all()


def test_one_that_is_not_finite_is_named_and_the_run_goes_on(shared):
    also = {"every": 1, "also": ["bad"]}
    output = {"quantities": {"bad": "log(phi)"}, "fields": also, "frames": also, "profiles": also, "picture": False}
    run = hc.run(small(output=output, output__domains={"field": "bad"}, stop__time=2), shared / "run", quiet=True)
    (warning,) = run.info["warnings"]
    assert run.status == "finished" and warning.startswith("the quantity bad is not finite")
    assert np.array_equal(np.isnan(run.field(name="bad")), run.field() < 0)


def test_a_state_gives_any_quantity():
    field = np.random.default_rng(0).uniform(-1, 1, (13, 15))
    modes, k, back = spectral(field, [OPEN] * 2, [1, 1])
    with hc.Simulation(small(field.shape, output__quantities={"slope": "dx(phi)"}), start=field) as simulation:
        array = simulation.state.quantity("slope")
        assert simulation.state.average("phi^3") == pytest.approx(np.mean(field**3))
        with pytest.raises(hc.InputError, match="psi"):
            simulation.state.average("psi")
    assert np.asarray(array) == pytest.approx(back(1j * k[0] * modes)[array.local_slice()], abs=1e-13)


def test_a_field_that_is_set_goes_on_as_a_new_start_would():
    def case():
        return small((18, 20), scheme__tolerance=1e-6, model={"name": "allen-cahn"})

    with hc.Simulation(case()) as simulation:
        halved = simulation.advance_to(2).local_field() / 2 + 0.1
        state = simulation.set_field(halved)
        assert state.time == 2 and state.local_field() == pytest.approx(halved, abs=1e-14)
        with pytest.raises(hc.InputError, match="nan"):
            simulation.set_field(lambda x, y: np.nan * x * y)
        continued = simulation.advance_to(5).local_field()
    with hc.Simulation(case(), start=halved) as simulation:
        assert continued == pytest.approx(simulation.advance_to(3).local_field(), abs=1e-4)


def test_a_step_of_the_users_own_splits_the_equation():
    """A decay at the rate 0.3 between steps of diffusion, in one of two fields."""
    fields = {name: {"conserved": False} for name in "ab"}
    case = small((16, 12), model={"energy": "0*a*b", "fields": fields}, initial={"expression": "cos(2*pi*x/Lx)"})
    with hc.Simulation(case) as simulation:
        for time in (0.5, 1.0, 1.5, 2.0):
            state = simulation.set_field(simulation.advance_to(time).local_field("a") * np.exp(-0.15), "a")
        left = np.exp(-2 * (2 * np.pi / 16) ** 2)
        assert state.maximum == pytest.approx({"a": left * np.exp(-0.6), "b": left}, rel=1e-3)


@pytest.mark.parametrize(
    "tables",
    [
        {"model": {"energy": "sum(c^4)", "fields": {"c": {"count": 3}}}, "initial": {"grains": 9, "seed": 4}},
        {"initial": {"droplets": {"count": 4, "radius": 2.5, "spread": 0.1}, "width": 1, "seed": 4}},
    ],
    ids=["grains", "droplets"],
)
@pytest.mark.parametrize("shape", [(30, 28), (18, 17, 16)])
def test_generated_starts_do_not_depend_on_the_ranks(tables, shape):
    case = small(shape, **tables)
    with hc.Simulation(case) as divided, hc.Simulation(case, comm=MPI.COMM_SELF) as alone:
        for name in alone.state.fields:
            whole = alone.state.local_field(name)
            assert np.ptp(whole) > 0.8
            assert divided.state.local_field(name) == pytest.approx(whole[divided.region], abs=1e-13)
