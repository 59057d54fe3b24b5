"""The strain of given fields, against exact solutions, and the three ways of solving for it against each other."""

import numpy as np
import pytest
from helpers import CUBIC, OPEN, WALL, with_mirror_images

import hpc_coarsen as hc
from hpc_coarsen.planning.program import program_of

ITERATED = {key: f"{value}*(1 + 1e-30*phi)" for key, value in CUBIC.items()}  # it varies, as far as anything can tell


def case(solid, shape, boundary=OPEN, **model):
    return hc.Case(model={"elasticity": solid, **model}, grid={"shape": shape, "boundary": boundary})


def simulation(solid, start, boundary=OPEN, **model):
    return hc.Simulation(case(solid, start.shape, boundary, **model), start=start)


def values(state, *names):
    return np.array([state.quantity(name) for name in names])


def noise(*shape):
    return np.random.default_rng(sum(shape)).uniform(-0.5, 0.7, shape)


def test_an_isotropic_solid_has_bitter_and_crums_stress():
    """Whatever the shapes, the pressure follows the misfit at each point, and the energy is E ε⁰²/(1 − ν)."""
    field = noise(5, 7, 9)
    with simulation({"young": 200, "poisson": 0.3, "misfit": "0.01*phi"}, field) as run:
        excess, modulus = 0.01 * (field - field.mean()), 200 / (1 - 0.3)
        assert values(run.state, "stress_xx + stress_yy + stress_zz")[0] == pytest.approx(-2 * modulus * excess)
        assert run.state.average("elastic_energy") == pytest.approx(modulus * np.mean(excess**2))


@pytest.mark.parametrize("precision", ["double", "single"])
def test_layers_under_load_are_springs_in_series_even_with_a_pore(precision):
    factor = "(0.01 + 0.99*sin(pi*y/Ly)^4)"
    solid = {**{key: f"{value}*{factor}" for key, value in CUBIC.items()}, "stress": {"yy": 0.02, "xy": 0.01}}
    with hc.Simulation(hc.Case(model={"elasticity": solid}, grid={"shape": (4, 63), "precision": precision})) as run:
        share, yy, xy, shear = values(run.state, factor, "stress_yy", "stress_xy", "strain_xy")
        assert yy == pytest.approx(0.02, rel=1e-3) and xy == pytest.approx(0.01, rel=1e-3)
        assert shear == pytest.approx(0.01 / (2 * 100 * share), rel=1e-3)
        assert abs(run.state.average("stress_xx")) < 1e-6 and run.warnings == []


@pytest.mark.parametrize("moduli", [CUBIC, ITERATED])
def test_a_uniform_box_obeys_hooke_in_plane_strain(moduli):
    misfit, ones = {"xx": "0.01*phi", "zz": "0.02*phi", "xy": "0.005*phi"}, np.ones((4, 4))
    with simulation({**moduli, "misfit": misfit, "strain": {"yy": "0.03 + t", "xy": 0.001}}, ones) as run:
        stress = [250 * -0.01 + 150 * (0.04 - 0.02), 250 * -0.02 + 150 * (0.04 - 0.01), 200 * -0.004]
        found = values(run.advance_to(0.01), "stress_xx", "stress_zz", "stress_xy", "strain_yy")
        assert found[:, 0, 0] == pytest.approx([*stress, 0.04], rel=1e-4)
    with simulation({**moduli, "misfit": misfit, "stress": {"xx": 2, "xy": 1}}, ones) as run:
        xx, yy = np.linalg.solve([[250, 150], [150, 250]], [2 + 3, 3])
        strains, zz = [xx + 0.01, yy, 0.01], 150 * (xx + yy) - 250 * 0.02
        assert values(run.state, "strain_xx", "strain_yy", "strain_xy")[:, 0, 0] == pytest.approx(strains)
        elastic = (2 * xx - 0.02 * zz + 0.01) / 2
        assert run.state.average("elastic_energy") == pytest.approx(elastic)
        assert run.state.energy == pytest.approx(elastic - 2 * strains[0] - 2 * strains[2])


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "load"), [((9, 11), {"strain": {"xy": "0.01*t"}}), ((5, 7, 9), {"stress": {"zz": 1, "yz": "t"}})]
)
def test_the_three_solutions_agree(shape, load):
    def solved(moduli, field):
        misfit = {"xx": f"0.03*{field} - 0.01", "zz": f"-0.01*{field}", "xy": f"0.02*{field}"}
        tables = case({**moduli, "misfit": misfit, **load}, shape, name="allen-cahn").given() | {"scheme": {"dt": 0.02}}
        with hc.Simulation(hc.Case(**tables), start=noise(*shape)) as run:
            state = run.advance_to(1)
            density, *others = values(state, "elastic_energy", "phi", "mu(phi)", "stress_xy", "strain_xx")
            assert density.mean() == pytest.approx(state.average("elastic_energy"), rel=1e-9)
            return program_of(run.case).transforms, state.energy, np.array(others)

    (fewest, energy, fields), *others = solved(CUBIC, "phi"), solved(CUBIC, "max(phi, -9)"), solved(ITERATED, "phi")
    assert [fewest, *(each[0] for each in others)] == [2, 4, {2: 11, 3: 20}[len(shape)]]
    for _, other_energy, other_fields in others:
        assert other_energy == pytest.approx(energy, rel=1e-3) and other_fields == pytest.approx(fields, abs=2e-3)


@pytest.mark.long
def test_the_force_is_the_slope_of_the_energy():
    """With two fields, moduli that vary unlike each other, and a load."""
    moduli = {"C11": "250 + 40*a*b", "C12": 150, "C44": "100*exp(b/2)"}
    misfit, start, change = {"xx": "0.03*a^2", "yy": "0.02*b", "xy": "0.01*a*b"}, noise(2, 7, 9), noise(3, 7, 9)[1:]
    for solid in ({**moduli, "misfit": misfit}, {**CUBIC, "misfit": misfit}):
        given = case({**solid, "stress": {"xx": 3, "xy": 1}}, (7, 9), energy="0", fields={"a": {}, "b": {}})
        energies = []
        for fields in (start + 1e-4 * change, start - 1e-4 * change, start):
            with hc.Simulation(given, start=dict(zip("ab", fields, strict=True))) as run:
                energies.append(run.state.energy)
                slope = 2 * np.mean(values(run.state, "mu(a)", "mu(b)") * change)
        assert (energies[0] - energies[1]) / 2e-4 == pytest.approx(slope, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "boundary", "solid"),
    [
        ((6, 7), [WALL, WALL], {**CUBIC, "misfit": {"xx": "0.03*phi^3"}, "stress": {"yy": 1}}),
        ((6, 7), [OPEN, WALL], {**CUBIC, "C44": "100*exp(phi)", "misfit": "0.03*phi", "stress": {"yy": 1}}),
        ((5, 4, 7), [OPEN, WALL, OPEN], {**CUBIC, "misfit": {"xz": "0.03*phi", "yy": "0.01*phi"}, "strain": 0.01}),
    ],
)
def test_walls_give_the_mirrored_box(shape, boundary, solid):
    start = noise(*shape)
    with simulation(solid, start, boundary) as walled, simulation(solid, with_mirror_images(start, boundary)) as whole:
        ours, theirs = (values(each.advance_to(1), "phi", "stress_xx", "stress_xy") for each in (walled, whole))
    assert ours == pytest.approx(theirs[(..., *map(slice, shape))], abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("shape", [(8, 8), (8, 9)])
@pytest.mark.parametrize(
    "model",
    [
        {"elasticity": {**CUBIC, "misfit": {"xx": "0.01*phi", "yy": "0.01*phi", "xy": "0.02*phi"}}},
        {"elasticity": {**CUBIC, "C44": "100*exp(phi)", "misfit": "0.03*phi"}},
        {"flow": {"viscosity": "0.1*exp(phi)", "density": 0.1}},
    ],
)
def test_x_and_y_are_alike(shape, model):
    found = []
    for start in (noise(*shape), noise(*shape).T):
        with hc.Simulation(hc.Case(model=model, grid={"shape": start.shape}, scheme={"dt": 0.01}), start=start) as run:
            found.append(np.array(run.advance_to(0.1).local_field()))
    assert found[0] == pytest.approx(found[1].T, abs=1e-10)


def test_a_misfit_of_zero_changes_nothing():
    plain = hc.Case(model={"energy": "(phi^2 - 1)^2/4"}, grid={"shape": (8, 8)})
    with (
        simulation({**CUBIC, "misfit": "0*phi"}, noise(8, 8)) as ours,
        hc.Simulation(plain, start=noise(8, 8)) as theirs,
    ):
        assert ours.advance_to(2).energy == pytest.approx(theirs.advance_to(2).energy, rel=1e-6)
